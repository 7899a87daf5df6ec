"""With cold caches, half of the tests' time goes to compiling kernels. This shortens that, and changes no kernel."""

import os
import shlex
import subprocess
from pathlib import Path

# GCC passes over a precompiled header whose flags are not the kernel's. These are PyOP2's.
FLAGS = "-fPIC", "-std=gnu11", "-march=native", "-O3", "-ffast-math"


def precompile_petscs_header():
    """Reading it is most of GCC's work on a usual kernel."""
    import petsctools

    compiler = shlex.split(petsctools.get_petscvariables()["CC"])
    if "Free Software Foundation" not in subprocess.check_output([*compiler, "--version"], text=True):
        return
    header = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "firedrake-sparse-tests", "kernel.h")
    header.parent.mkdir(parents=True, exist_ok=True)
    # Another test run's compiler may have both files mapped, and crashes if they are rewritten in place.
    fresh = header.with_name(f"{os.getpid()}.partial")
    if not header.exists():
        fresh.write_text("#include <complex.h>\n#include <math.h>\n#include <petsc.h>\n")
        fresh.replace(header)
    folders = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
    subprocess.run([*compiler, *FLAGS, *folders, "-c", header, "-o", fresh], check=True)
    fresh.replace(f"{header}.gch")
    os.environ["PYOP2_CFLAGS"] = f"-include {shlex.quote(str(header))} {os.environ.get('PYOP2_CFLAGS', '')}"


def compile_quickly():
    os.environ.setdefault("LOOPY_NO_CACHE", "1")  # PyOP2 caches what loopy makes, so loopy's cache only costs.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # The tests start Python hundreds of times.
    precompile_petscs_header()
