"""history.csv: a row for each level."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import TypedDict, cast

from ..common.errors import InputError
from ..common.text import decode, read_bytes


class Row(TypedDict):
    """A row of history.csv, in the order of the columns. What does not apply is None."""

    level: int
    cells: int
    ndof: int
    newton_iterations: int
    krylov_iterations: int
    objective: float
    support: float
    estimator: float
    estimator_state: float
    estimator_adjoint: float
    estimator_control: float | None
    estimator_subgradient: float | None
    error: float | None
    error_state: float | None
    error_adjoint: float | None
    error_control: float | None
    error_subgradient: float | None
    effectivity: float | None
    control_error_estimate: float | None
    seconds: float
    cost_misfit: float
    cost_l2: float
    cost_l1: float
    control_l2: float
    control_l1: float
    beta: float | None
    optimality_gap: float | None
    actuators: int | None


COLUMNS = tuple(Row.__annotations__)
# The columns that hold whole numbers.
COUNTS = tuple(name for name, kind in Row.__annotations__.items() if kind in (int, int | None))
ADDED_IN_FORMAT_2 = ("beta", "optimality_gap", "actuators")
# No history comes near this size, so a larger file is something else.
_MOST_BYTES = 10**9


def figure_in(row: Mapping[str, object], column: str) -> float | None:
    """Return a row's figure in a column whose name is only known as the program runs."""
    return cast(float | None, row.get(column))


def read_history(path: Path) -> list[Row]:
    lines = decode(read_bytes(path, _MOST_BYTES)).splitlines()
    blanks = dict.fromkeys(ADDED_IN_FORMAT_2, "")
    try:
        return [_parsed(blanks | cells) for cells in csv.DictReader(lines)]
    except (KeyError, ValueError) as error:
        raise InputError(
            f"{path}: is not a history as firedrake-sparse writes it ({error!r})."
        ) from None


def _parsed(cells: Mapping[str, str]) -> Row:
    row: dict[str, float | None] = {}
    for name in COLUMNS:
        if not cells[name]:
            row[name] = None
        elif name in COUNTS:
            row[name] = int(cells[name])
        else:
            row[name] = float(cells[name])
    return cast(Row, row)
