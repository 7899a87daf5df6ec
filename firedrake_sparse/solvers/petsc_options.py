"""PETSc's options: ours are defaults, PETSC_OPTIONS overrides them, and the caller's override both."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from firedrake.petsc import PETSc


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
            del database[name]
            if name in before:
                database[name] = before[name] or None
