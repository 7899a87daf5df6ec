"""Warnings as data. Each has a code, so that scripts can test for it in `summary.json`."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

CODES = {
    "limit": "The state does not keep a limit.",
    "unlisted_sides": "Sides that the problem does not list are held at 0.",
    "default_skipped": "[boundary.default] does not apply to the controlled side.",
    "inflow": "The flow enters through a side that does not fix the state.",
    "on_sensors": "Actuators sit on the sensors.",
    "not_unique": "The target is met, so other controls do as well.",
    "unsettled": "The result still changes with the mesh, or a tolerance was not reached.",
    "shape": "The mesh differs from the geometry.",
    "thin_wall": "A layout's bore leaves a thin wall.",
    "data": "A part of a data file or of a formula was left out, or is in doubt.",
    "domain": "A part of the domain's file was left out or changed.",
    "problem": "The problem's keys probably do not say what was meant.",
    "solver": "The solver changed its method, or did not use an option.",
    "memory": "The run may not fit in memory.",
    "storage": "The directory could not be locked.",
    "stack": "The installed Firedrake has not been tested.",
}


class SparseWarning(UserWarning):
    """A result stands, but may not be what its user wants. `code` is one of `CODES`."""

    def __init__(self, message: str, code: str) -> None:
        super().__init__(message, code)
        self.message = message
        self.code = code

    def __str__(self) -> str:
        return self.message


# The lists that `recorded` is filling.
_records: list[list[SparseWarning]] = []
# The warnings with the code "stack". Each is issued once in a process, and holds for all its runs.
_about_stack: list[SparseWarning] = []


def warn(code: str, message: str) -> None:
    """Issue a Python warning. A run also keeps it, for its summary and its report."""
    assert code in CODES, code
    warning = SparseWarning(message, code)
    if code == "stack":
        _add_if_new(_about_stack, warning)
    for record in _records:
        _add_if_new(record, warning)
    warnings.warn(warning, stacklevel=3)


def issue(found: Iterable[SparseWarning], rank: int) -> None:
    """Issue warnings that every rank has found, on rank 0 alone."""
    if rank != 0:
        return
    for warning in found:
        warn(warning.code, warning.message)


@contextmanager
def recorded(record: list[SparseWarning]) -> Iterator[None]:
    """Add the warnings of this process to a list, whatever Python's filters do with them.

    Earlier warnings about the stack are added too, without being issued again.
    """
    for warning in _about_stack:
        _add_if_new(record, warning)
    _records.append(record)
    try:
        yield
    finally:
        _records.pop()


@contextmanager
def muted() -> Iterator[None]:
    """Neither issue nor record warnings, for work that will be done again in earnest."""
    paused = _records.copy()
    _records.clear()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SparseWarning)
            yield
    finally:
        _records.extend(paused)


def _add_if_new(record: list[SparseWarning], warning: SparseWarning) -> None:
    if all(each.message != warning.message for each in record):
        record.append(warning)
