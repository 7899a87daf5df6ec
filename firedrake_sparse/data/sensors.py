"""A problem's sensors as one table: coordinates, target and weight."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..common.errors import InputError
from ..geometry.arrays import extent_of
from ..inputs.units import NO_UNITS, Units
from .tables.layout import read_table
from .tables.names import matching
from .tables.points import read_points
from .tables.roles import Content, Roles
from .tables.stated_units import temperature_conflict

_WEIGHT_NAME = re.compile(r"weight(?:s|ings?)?", re.IGNORECASE)
_ADVICE_ON_NAMES = "Call the targets target, and a column of weights weight."


def read_sensors(
    given: Sequence[Sequence[float]] | str | Path,
    scale: float | None,
    dim: int,
    units: Units = NO_UNITS,
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return each sensor's coordinates, target and weight, and notes on how a file was read.

    Without a `scale`, coordinates that state their unit are converted to that of the `units`.
    """
    rows = given
    notes: tuple[str, ...] = ()
    if isinstance(rows, str | Path):
        try:
            rows, notes = _from_file(Path(rows).expanduser(), dim, units, converts=scale is None)
        except InputError as error:
            raise InputError(f"sensors: {given}: {error}") from None
    for number, row in enumerate(rows, start=1):
        if len(row) not in (dim + 1, dim + 2):
            raise InputError(f"sensors: sensor {number} has {len(row)} numbers. {_needs(dim)}")
    # A row without a weight gets 1.
    sensors = np.array([[*row, 1.0][: dim + 2] for row in rows], float)
    sensors[:, :dim] *= scale or 1.0
    weights = sensors[:, -1]
    if (weights < 0).any() or not weights.any():
        raise InputError(
            "sensors: "
            f"the weights must be at least 0, and not all 0; see sensor {weights.argmin() + 1}."
        )
    return sensors, notes


def _needs(dim: int) -> str:
    return f"In {dim}D it needs {dim} coordinates and its target, and may have a weight."


def _from_file(
    path: Path, dim: int, units: Units, converts: bool
) -> tuple[list[list[float]], tuple[str, ...]]:
    """Return the rows of a table of sensors, and notes on how it was read."""
    table = read_table(path)
    roles = Roles(table)
    if table.names:
        coordinates, others = _named_columns(roles, dim)
    else:
        coordinates, others = _columns_in_order(roles, dim)
    roles.report(doubt_numbers=_ADVICE_ON_NAMES)
    length = units.length if converts else None
    points, numbers, target_unit = read_points(roles, coordinates, others, length=length)
    conflict = temperature_conflict(target_unit, units)
    if conflict:
        raise InputError(
            f"{conflict}. Temperatures are not converted, so give the targets in {units.of_state}."
        )
    if len(coordinates) > dim:
        if np.ptp(points[:, dim]):
            raise InputError("its z varies, and the domain is 2D.")
        table.notes.add("Its z is the same in all rows, and is not used.")
    if not table.names and len(others) == 2:
        _check_unnamed_weights(roles, points, numbers[:, 0])
    return np.column_stack([points[:, :dim], numbers]).tolist(), table.notes.publish()


def _named_columns(roles: Roles, dim: int) -> tuple[list[int], list[int]]:
    """Return the columns of the coordinates, and those of the target and perhaps the weight."""
    names = roles.table.names
    coordinates = roles.coordinates(dim)
    roles.take_coordinates(coordinates)
    weights = [column for column, name in enumerate(names) if _WEIGHT_NAME.fullmatch(name.quantity)]
    if weights:
        roles.take(roles.only(weights, "weight"), "the weight")
    targets = matching(names, "target") or matching(names, "targets") or roles.could_be_values()
    target = roles.take(roles.the_value(targets, _ADVICE_ON_NAMES), "the target")
    return coordinates, [target, *weights]


def _columns_in_order(roles: Roles, dim: int) -> tuple[list[int], list[int]]:
    """Take the columns of numbers for the coordinates, the target and perhaps the weight.

    That is their order in a table without a header.
    """
    numeric = roles.free(Content.NUMBERS)
    if len(numeric) not in (dim + 1, dim + 2):
        raise InputError(
            f"the sensor in line {roles.table.lines[0]} has {len(numeric)} numbers. {_needs(dim)}"
        )
    roles.take_coordinates(numeric[:dim])
    for column, role in zip(numeric[dim:], ("the target", "the weight"), strict=False):
        roles.take(column, role)
    return numeric[:dim], numeric[dim:]


def _check_unnamed_weights(roles: Roles, points: np.ndarray, targets: np.ndarray) -> None:
    """Refuse or doubt a last column without a name.

    One more number in each row may be a weight, but the rows could also have a z, or start with the
    sensor's number.
    """
    table = roles.table
    dim = points.shape[1]
    first = points[:, 0]
    could_be_z = dim == 2 and not np.ptp(targets) and abs(targets[0]) <= extent_of(points)
    counts_rows = len(first) > 1 and first[0] in (0, 1) and (np.diff(first) == 1).all()
    other = None
    if could_be_z:
        other = "x, y, z and target"
    elif counts_rows:
        other = "a number, the coordinates and the target"
    if other:
        raise InputError(
            f"it has no header, and its rows from line {table.lines[0]} on may hold {other}, "
            "or the coordinates, the target and a weight. Give it a header."
        )
    table.notes.doubt("Its last column is taken for the weights. Give it a header to say so.")
