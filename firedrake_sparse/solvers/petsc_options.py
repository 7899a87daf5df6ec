"""PETSc's options. Ours are defaults, PETSC_OPTIONS overrides them, and a caller both."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from firedrake.petsc import PETSc

from ..common.warning import warn
from ..inputs.options import OptionValue, PetscOptions

# The prefixes of solvers that only some levels use.
CONTROL_ERROR = "control_error_"
COUPLED = "coupled_"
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
    """Asking for an option is what marks it as used."""
    PETSc.Options().hasName(name)


def warn_of_unused(options: PetscOptions) -> None:
    """Warn of the options that no solver has read. PETSc itself ignores a mistyped one."""
    unused = []
    for given, value in options.items():
        name = given.lstrip("-")
        may_be_unused = _is_off(name, value) or name.startswith((CONTROL_ERROR, COUPLED))
        if not (may_be_unused or PETSc.Options().used(name)):
            unused.append(name)
    if unused:
        warn("solver", f"PETSc did not use the option(s) {', '.join(unused)}. Check the spelling.")
