"""A problem's sensors as one table: coordinates, target and weight."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..common.errors import InputError
from .tables import read_table


def sensor_table(given: Sequence[Sequence[float]] | str | Path, scale: float, dim: int) -> np.ndarray:
    return read_sensors(given, scale, dim)[0]


def read_sensors(
    given: Sequence[Sequence[float]] | str | Path, scale: float, dim: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return a row of coordinates, target and weight for each sensor, and notes on how a file was read."""
    try:
        rows = _from_file(Path(given).expanduser(), dim) if isinstance(given, str | Path) else given
    except InputError as error:
        raise InputError(f"sensors: {given}: {error}") from None
    for number, row in enumerate(rows, start=1):
        if len(row) not in (dim + 1, dim + 2):
            raise InputError(
                f"sensors: sensor {number} has {len(row)} numbers. In {dim}D it needs {dim} coordinates and its "
                "target, and may have a weight."
            )
    table = np.array([[*row, 1.0][: dim + 2] for row in rows], float) * [*[scale] * dim, 1, 1]
    if (table[:, -1] < 0).any() or not table[:, -1].any():
        raise InputError(
            f"sensors: the weights must be at least 0, and not all 0; see sensor {table[:, -1].argmin() + 1}."
        )
    return table, ()


def _from_file(path: Path, dim: int) -> list[list[float]]:
    table = read_table(path)
    if not table.names:
        return table.numbers(range(len(table.columns))).tolist()
    axes, weight = table.axes(dim), table.find("weight")
    if len(axes) > dim and np.ptp(table.numbers(axes[dim:])):
        raise InputError("its z varies, and the domain is 2D.")
    weights = [] if weight is None else [weight]
    if (target := table.find("target")) is None:
        target = table.the_values([*axes, *weights], "Call one target, and a column of weights weight.")
    return table.numbers([*axes[:dim], target, *weights]).tolist()
