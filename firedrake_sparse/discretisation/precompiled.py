"""PETSc's header, precompiled. Reading it is most of GCC's work on a usual kernel.

Every kernel begins by including complex.h, math.h and petsc.h. In each folder of its search path,
GCC looks for complex.h.gch before complex.h, and takes it if it was made with the same flags. So a
file of that name which holds all three changes no kernel and no flag. If it is missing or does not
suit, GCC reads the headers as usual.
"""

import os
import shlex
import subprocess
import threading
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import petsctools

_HEADER = "#include <complex.h>\n#include <math.h>\n#include <petsc.h>\n"
# The flags that PyOP2 gives GCC, before the user's own.
_FLAGS = ("-fPIC", "-std=gnu11", "-march=native", "-O3", "-ffast-math")
_SEARCH_PATH = "C_INCLUDE_PATH"


def use_precompiled_header(folder: Path, compiler: str, flags: str, may_make: bool) -> None:
    """Let this process's kernels use the header in a folder that is only for these flags.

    If it is missing and this rank `may_make` it, that is done beside the work on the first kernels.
    """
    others = [each for each in os.environ.get(_SEARCH_PATH, "").split(os.pathsep) if each]
    if str(folder) not in others:
        os.environ[_SEARCH_PATH] = os.pathsep.join([str(folder), *others])
    target = folder / "complex.h.gch"
    if may_make and not target.exists():
        includes = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
        command = [*shlex.split(compiler), *_FLAGS, *shlex.split(flags), *includes]
        threading.Thread(target=_precompile, args=(command, target)).start()


def _precompile(command: list[str], target: Path) -> None:
    """A failure costs only time, so it is ignored."""
    with suppress(OSError, subprocess.CalledProcessError):
        target.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=target.parent) as scratch:
            header = Path(scratch, "kernel.h")
            header.write_text(_HEADER)
            made = Path(scratch, "kernel.h.gch")
            subprocess.run(
                [*command, "-c", header, "-o", made],
                check=True,
                capture_output=True,
                stdin=subprocess.DEVNULL,
            )
            # Another process's compiler must never see it half written.
            made.replace(target)
