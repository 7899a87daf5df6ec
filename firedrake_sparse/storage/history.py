"""history.csv: a row for each level."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import TypedDict, cast

from ..common.errors import InputError
from ..common.text import decode, read_bytes


class Row(TypedDict):
    """In the order of the columns. What does not apply is None."""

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
COUNTS = tuple(name for name, kind in Row.__annotations__.items() if kind in (int, int | None))
# Format 1 lacks these.
LATER = ("beta", "optimality_gap", "actuators")


def figure_in(row: Mapping[str, object], column: str) -> float | None:
    """For a column that is chosen as the program runs."""
    return cast(float | None, row.get(column))


def read_history(path: Path) -> list[Row]:
    rows = (
        dict.fromkeys(LATER, "") | row
        for row in csv.DictReader(decode(read_bytes(path, 10**9)).splitlines())
    )
    try:
        return [
            cast(
                Row,
                {
                    name: (int if name in COUNTS else float)(row[name]) if row[name] else None
                    for name in COLUMNS
                },
            )
            for row in rows
        ]
    except (KeyError, ValueError) as error:
        raise InputError(
            f"{path}: is not a history as firedrake-sparse writes it ({error!r})."
        ) from None
