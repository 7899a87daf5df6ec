"""The field that a table holds: values at points, or a plain matrix."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..common.errors import InputError
from ..geometry.arrays import extent_of, is_level
from ..inputs.field import Field
from ..inputs.units import NO_UNITS, Units
from .base import Interpolant
from .grids import grid_of
from .interpolants import from_points
from .tables.layout import read_table
from .tables.matrix import LEAST_WIDTH, read_matrix
from .tables.notes import line_ranges
from .tables.points import read_points
from .tables.roles import Content, Roles
from .tables.steps import columns_at, rows_at, time_column
from .tables.table import TextTable

# ParaView's column that is 0 where a probe missed the mesh.
_MASK = "vtkValidPointMask"
_ADVICE_ON_GAPS = 'If it marks a place without data, give outside = "nearest", or a number.'


@dataclass(frozen=True)
class _FieldColumns:
    """The indices of a table's columns, by their roles."""

    coordinates: list[int]
    value: int
    time: int | None = None
    mask: int | None = None


def read_table_field(
    field: Field, path: Path, box: np.ndarray, units: Units = NO_UNITS
) -> tuple[Interpolant, tuple[str, ...]]:
    """Return a table's field, and notes on what was understood and what was skipped.

    `box` has two corners of the domain.
    """
    table = read_table(path, field.coordinates)
    roles = Roles(table)
    if not table.names:
        for key in ("coordinates", "value", "time"):
            if getattr(field, key) is not None:
                raise InputError(f"it has no header, so {key} cannot choose among its columns.")
    is_wide_matrix = not table.names and len(roles.free(Content.NUMBERS)) >= LEAST_WIDTH
    if field.extent is not None or is_wide_matrix:
        interpolant = _matrix_field(field, table, box)
    else:
        interpolant = _point_field(field, roles, box.shape[1], units)
    return interpolant, table.notes.publish()


def _matrix_field(field: Field, table: TextTable, box: np.ndarray) -> Interpolant:
    """Return the field of a table that is a plain matrix."""
    values, value_unit = read_matrix(table, is_asked_for=field.extent is not None)
    if field.extent is not None:
        extent = np.array(field.extent, float) * (field.scale or 1.0)
    elif field.scale is not None:
        raise InputError("it is a matrix, and scale multiplies its extent, so it needs one.")
    else:
        extent = box.T
    if len(extent) != 2:
        raise InputError(
            "it is a matrix, so it needs an extent for just x and y. It is constant along z."
        )
    # The values' y runs against the file's lines.
    gaps = np.isnan(values).any(axis=0)[::-1]
    if gaps.any() and field.outside is None:
        raise InputError(f"line {table.lines[gaps][0]} has NaN. {_ADVICE_ON_GAPS}")
    interpolant = grid_of(values, extent, are_pixels=True)
    interpolant.value_unit = value_unit
    return interpolant


def _point_field(field: Field, roles: Roles, dim: int, units: Units) -> Interpolant:
    """Return the field of a table that has a row for each point."""
    table = roles.table
    columns = _named_columns(field, roles, dim) if table.names else _columns_in_order(roles, dim)
    roles.report()
    others = [
        column for column in (columns.value, columns.time, columns.mask) if column is not None
    ]
    may_be_nan = {columns.value} - set(columns.coordinates)
    length = units.length if field.scale is None else None
    points, numbers, unit = read_points(roles, columns.coordinates, others, may_be_nan, length)
    values = numbers[:, 0]
    lines = table.lines
    if columns.mask is not None:
        values = np.where(numbers[:, -1] == 0, np.nan, values)
    if columns.time is not None:
        rows = rows_at(table, numbers[:, 1], points, field.time)
        points = points[rows]
        values = values[rows]
        lines = lines[rows]
    _check_gaps(field, table, columns, lines, np.isnan(values))
    points = points * (field.scale or 1.0)
    if points.shape[1] > dim and is_level(points[:, 2], extent_of(points)):
        table.notes.add("Its z is the same in all rows, and is not used.")
        points = points[:, :2]
    interpolant = from_points(points, values, lines, "line")
    interpolant.value_unit = unit
    return interpolant


def _columns_in_order(roles: Roles, dim: int) -> _FieldColumns:
    """Take the columns of numbers for the coordinates and the value, if there is no header."""
    numeric = roles.free(Content.NUMBERS)
    if len(numeric) != dim + 1:
        raise InputError(
            f"it has no header, and line {roles.table.lines[0]} has {len(numeric)} numbers, "
            f"where a point in {dim}D has {dim} coordinates and a value. Give it a header. "
            "If it is a matrix of values, give extent."
        )
    roles.take_coordinates(numeric[:-1])
    return _FieldColumns(numeric[:-1], roles.take(numeric[-1], "the value"))


def _named_columns(field: Field, roles: Roles, dim: int) -> _FieldColumns:
    """Give the columns their roles by their names, and by the user's keys."""
    table = roles.table
    coordinates = roles.coordinates(dim, field.coordinates)
    candidates = [] if field.value is None else roles.named(field.value, "value")
    if len(coordinates) > dim and _is_height(field, roles, coordinates, candidates):
        candidates = [coordinates.pop()]
    roles.take_coordinates(coordinates)
    candidates = candidates or roles.could_be_values()

    time = time_column(roles, is_asked_for=field.time is not None)
    if candidates == [time] and _is_last_quantity(field, roles):
        time = None
    if time is not None:
        roles.take(time, "the time")
        candidates = [column for column in candidates if column != time] or roles.could_be_values()

    candidates = columns_at(table, candidates, field.time)
    value = roles.take(roles.the_value(candidates, "Choose one with value."), "the value")
    if field.time is not None and time is None and table.names[value].time is None:
        raise InputError(
            f"time is given, but the column {table.describe([value])} has no time steps."
        )
    masks = [
        column for column in roles.free(Content.BOOKKEEPING) if table.names[column].text == _MASK
    ]
    mask = roles.take(masks[0], "0 where there are no data") if masks else None
    return _FieldColumns(coordinates, value, time, mask)


def _is_height(field: Field, roles: Roles, coordinates: list[int], candidates: list[int]) -> bool:
    """Whether z is the value over a plane: the user says so, or there are just x, y and z."""
    z = coordinates[-1]
    if field.value is not None:
        return candidates == [z]
    others = set(range(len(roles.table.columns))) - set(coordinates)
    has_others = any(
        roles.table.names[column].text or roles.content(column) is not Content.EMPTY
        for column in others
    )
    is_plain_z = roles.table.names[z].quantity.casefold() == "z"
    return not has_others and (is_plain_z or field.coordinates is not None)


def _is_last_quantity(field: Field, roles: Roles) -> bool:
    """Whether a column of times is itself the value: the user says so, or no other could be."""
    unread = roles.free(Content.EMPTY, Content.TEXT)
    return field.value is not None or not any(roles.table.names[column].text for column in unread)


def _check_gaps(
    field: Field, table: TextTable, columns: _FieldColumns, lines: np.ndarray, gaps: np.ndarray
) -> None:
    """Refuse NaN, which marks a place without data, unless `outside` says what holds there."""
    if not gaps.any():
        return
    column = table.describe([columns.value])
    if gaps.all():
        raise InputError(f"the column {column} has no data, from line {lines[0]} on.")
    if field.outside is None:
        row = np.searchsorted(table.lines, lines[gaps][0])
        cell = table.columns[columns.value][row].strip()
        mark = f"{cell!r} in the column {column}"
        if columns.mask is not None:
            mark = f"NaN, or 0 in the column {_MASK!r}"
        raise InputError(f"line {lines[gaps][0]} has {mark}. {_ADVICE_ON_GAPS}")
    table.notes.add(
        f"There are no data at the points in {line_ranges(lines[gaps])}, so outside holds there."
    )
