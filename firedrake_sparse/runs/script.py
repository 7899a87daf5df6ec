"""`run`: what `solve` does on the command line, for a Python program."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, cast

from ..common.errors import InputError, require_type
from ..common.parallel import on_every_rank
from ..common.progress import progress_shown
from ..inputs.settings import key_path, locate, read_settings
from ..inputs.values import Value, as_positive
from ..storage.directory import default_directory
from .interruption import Interruption
from .startup import launched, load_firedrake, world

if TYPE_CHECKING:
    from .restore import Run


def run(
    problem: str | Path,
    out: str | Path | None = None,
    *,
    set: Mapping[str, object] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    max_time: float | None = None,
) -> "Run":
    """Solve a problem file, or a built-in problem, into a directory.

    `set` overrides keys such as "problem.alpha".
    """
    return run_file("solve", problem, out, set, resume, overwrite, max_time)


def run_file(
    command: str,
    problem: str | Path,
    out: str | Path | None,
    set: Mapping[str, object] | None,
    resume: bool,
    overwrite: bool,
    max_time: float | None,
) -> "Run":
    """Do what the `command`, "solve" or "simulate", does on the command line."""
    if set is None:
        set = {}
    require_type("set", set, Mapping)
    if resume and overwrite:
        raise InputError("overwrite: cannot be given with resume.")
    overrides = []
    for key, value in set.items():
        if isinstance(value, os.PathLike):
            value = os.fspath(value)
        overrides.append((key_path(key), cast(Value, value)))
    seconds = None if max_time is None else as_positive(max_time, "max_time")
    with Interruption(seconds).listening() as interruption, progress_shown(not launched()):
        settings = on_every_rank(
            world(), lambda: read_settings(locate(problem), overrides, command)
        )
        load_firedrake()
        from .run import run_into

        found: list[Run] = []
        directory = default_directory(Path(problem), command) if out is None else Path(out)
        run_into(
            settings, directory, interruption, resume=resume, overwrite=overwrite, keep=found.append
        )
        return found[0]
