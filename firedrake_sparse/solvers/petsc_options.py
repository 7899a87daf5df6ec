"""PETSc's options: ours are defaults, PETSC_OPTIONS overrides them, and the caller's override both."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from firedrake.petsc import PETSc

from ..common.warning import warn
from ..inputs.options import OptionValue, PetscOptions

# The prefixes of solvers that only some levels use: for the estimate of the control's error, and for y and p together.
CONTROL_ERROR, COUPLED = "control_error_", "coupled_"
# These take a viewer's name or nothing, so "false" would name a file.
_VIEWERS = re.compile(r"(^|_)(monitor|view|converged_reason|converged_rate)(_|$)")


@contextmanager
def inserted(options: PetscOptions, *, override: bool) -> Iterator[None]:
    """Put options into PETSc's database for a while."""
    database = PETSc.Options()
    before = database.getAll()
    changed = {
        name.lstrip("-"): value for name, value in options.items() if override or name not in before
    }
    for name, value in changed.items():
        if _is_off(name, value):
            del database[name]
        else:
            database[name] = None if str(value).lower() in ("true", "") else value
    try:
        yield
    finally:
        for name in changed:
            was_used = database.used(name)
            del database[name]
            if name in before:
                database[name] = before[name] or None
                if was_used:
                    count_as_used(name)


def _is_off(name: str, value: OptionValue) -> bool:
    return str(value).lower() == "false" and bool(_VIEWERS.search(name))


def count_as_used(name: str) -> None:
    PETSc.Options().hasName(name)


def warn_of_unused(options: PetscOptions) -> None:
    """Only PETSc knows its options, and it ignores a mistyped one."""
    names = [
        name.lstrip("-") for name, value in options.items() if not _is_off(name.lstrip("-"), value)
    ]
    names = [name for name in names if not name.startswith((CONTROL_ERROR, COUPLED))]
    if unused := [name for name in names if not PETSc.Options().used(name)]:
        warn("solver", f"PETSc did not use the option(s) {', '.join(unused)}. Check the spelling.")
