"""A table that is a plain matrix of values, as a thermal camera saves it."""

import numpy as np

from ...common.errors import InputError
from .cells import read_numbers
from .roles import Content, Roles
from .table import TextTable

# A row of points may hold a number, three coordinates and a value. Only wider tables are matrices
# unasked.
LEAST_WIDTH = 6
# Neighbouring columns of a picture differ by less than this share of its range, on average.
# A ramp over LEAST_WIDTH columns reaches 1/5, and two independent coordinates 1/3.
_LARGEST_STEP = 0.25


def read_matrix(table: TextTable, is_asked_for: bool) -> tuple[np.ndarray, str]:
    """Return the values with indices along x and y, and the unit that the cells state, or "".

    The top row has the largest y, as in a picture.
    """
    if table.names:
        raise InputError(
            "extent is for a plain matrix, and it has a header: "
            f"{table.describe(range(len(table.names)))}."
        )
    columns = _columns_of_values(table)
    numbers = read_numbers(table, columns, may_be_nan=set(columns))
    values = numbers.values
    if len(set(numbers.units)) > 1:
        raise InputError(
            f"line {table.lines[0]} has several units, so it is no matrix. Give it a header."
        )
    if min(values.shape) < 2 or np.isnan(values).all():
        raise InputError("a matrix needs numbers in at least two rows and two columns.")
    _refuse_several_frames(table)
    if _starts_with_counter(values) or _starts_with_counter(values.T):
        raise InputError(
            f"its first row or column, from line {table.lines[0]}, seems to number the others. "
            "Remove it from a matrix, or give a table of points a header."
        )
    sentence = (
        f"It is read as a matrix of {len(values):,} rows and {len(columns):,} columns, "
        "whose top row has the largest y."
    )
    if is_asked_for:
        table.notes.add(sentence)
    elif _has_unlike_columns(values) or _has_unlike_columns(values[:, :LEAST_WIDTH]):
        raise InputError(
            f"it has no header, and line {table.lines[0]} has {len(columns)} numbers. "
            "If its rows are points, give it a header. If it is a matrix of values, give extent."
        )
    else:
        table.notes.doubt(
            f"{sentence} It is stretched over the domain's bounding box. "
            "Give extent to say where it lies, or a header if its rows are points."
        )
    return values[::-1].T, numbers.units[0]


def _columns_of_values(table: TextTable) -> list[int]:
    """Return all columns, but for a first one that is empty below a label such as "Frame 1"."""
    columns = list(range(len(table.columns)))
    is_margin = not "".join(table.columns[0][1:]).strip()
    if is_margin and len(columns) > 1 and Roles(table).content(0) is not Content.NUMBERS:
        table.notes.add("Skipped the column 1, which has no numbers.")
        return columns[1:]
    return columns


def _refuse_several_frames(table: TextTable) -> None:
    steps = np.diff(table.lines)
    if steps.min() < steps.max():
        line = table.lines[np.argmax(steps > steps.min()) + 1]
        raise InputError(
            f"its matrix is interrupted above line {line}. Save one frame to a file, in one block."
        )


def _starts_with_counter(values: np.ndarray) -> bool:
    """Whether the first row counts from 0 or 1, and the next does not rise likewise."""
    first_counts = values[0, 0] in (0, 1) and (np.diff(values[0]) == 1).all()
    return bool(first_counts and values.shape[1] > 2 and not np.allclose(np.diff(values[1]), 1))


def _has_unlike_columns(values: np.ndarray) -> bool:
    """Whether some neighbouring columns differ as different quantities do."""
    if np.isnan(values).all():
        return False
    steps = np.ma.masked_invalid(np.abs(np.diff(values, axis=1))).mean(axis=0).filled(0)
    return bool(steps.max() > _LARGEST_STEP * (np.nanmax(values) - np.nanmin(values)))
