"""PETSc's options: ours are defaults, PETSC_OPTIONS overrides them, and the caller's override both."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from firedrake.petsc import PETSc

# The prefixes of solvers that only some levels use: for the estimate of the control's error, and for y and p together.
CONTROL_ERROR, COUPLED = "control_error_", "coupled_"


@contextmanager
def inserted(options: Mapping[str, Any], *, override: bool) -> Iterator[None]:
    """Put options into PETSc's database for a while."""
    database = PETSc.Options()
    before = database.getAll()
    changed = {name.lstrip("-"): value for name, value in options.items() if override or name not in before}
    for name, value in changed.items():
        database[name] = value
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


def count_as_used(name: str) -> None:
    PETSc.Options().hasName(name)


def warn_of_unused(options: Mapping[str, Any]) -> None:
    """Only PETSc knows its options, and it ignores a mistyped one."""
    names = [name.lstrip("-") for name in options if not name.lstrip("-").startswith((CONTROL_ERROR, COUPLED))]
    if unused := [name for name in names if not PETSc.Options().used(name)]:
        warnings.warn(f"PETSc did not use the option(s) {', '.join(unused)}. Check the spelling.", stacklevel=2)
