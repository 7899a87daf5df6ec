"""Rows of cells, and the check that each cell stands in its own column."""

from collections import Counter
from collections.abc import Sequence
from operator import itemgetter

import numpy as np

from ...common.errors import InputError
from .lines import SPACES, trimmed
from .numbers import is_numeric

# Short rows are filled with empty cells, up to this many times the cells that the file has.
_MOST_PADDING = 10

# How many rows have each pair of lengths: without their empty cells at the end, and with them.
RowLengths = Counter[tuple[int, int]]


def row_lengths(rows: Sequence[list[str]]) -> RowLengths:
    """Count the rows of each length."""
    return Counter((_filled_length(row), len(row)) for row in rows)


def _filled_length(row: list[str]) -> int:
    """Return the row's length without its empty cells at the end, which few rows have."""
    return len(row) if row and row[-1].strip() else len(trimmed(row))


def usual_width(lengths: RowLengths) -> int:
    """Return the number of cells that most rows fill."""
    rows_by_width: Counter[int] = Counter()
    for (filled, _), count in lengths.items():
        rows_by_width[filled] += count
    return max(rows_by_width, key=lambda width: (rows_by_width[width], width))


def columns_of(
    rows: list[list[str]], lines: np.ndarray, width: int, delimiter: str
) -> list[Sequence[str]]:
    """Turn rows into `width` columns, which at least one row has.

    `lines` has each row's line number. A row of another length is refused, since its numbers may
    have shifted. It is kept only if it differs in text or empty cells at its end, and its last
    number stands where the other rows have theirs.
    """
    lengths = np.fromiter(map(len, rows), int, len(rows))

    def misfit(row: int) -> InputError:
        if lengths[row] < width:
            return InputError(
                f"line {lines[row]} has a gap: it has {lengths[row]} cells, and not {width}."
            )
        return InputError(
            f"line {lines[row]} has {lengths[row]} cells, "
            f"and not {width}.{advice_on_width(delimiter)}"
        )

    for row in np.flatnonzero(lengths > width):
        if len(trimmed(rows[row])) > width:
            raise misfit(int(row))
    if width * len(rows) > _MOST_PADDING * lengths.sum():
        raise misfit(int(lengths.argmin()))
    if lengths.min() < lengths.max():
        regular = np.bincount(lengths[lengths >= width]).argmax()
        last = np.fromiter(map(_last_number, rows), int, len(rows))
        usual_last = last[lengths == regular].max()
        shifted = np.flatnonzero((lengths != regular) & (last != usual_last))
        if shifted.size:
            raise misfit(shifted[0])
    for row in np.flatnonzero(lengths < width):
        rows[row] = rows[row] + [""] * (width - lengths[row])
    return [list(map(itemgetter(column), rows)) for column in range(width)]


def _last_number(row: list[str]) -> int:
    """Return the index of the row's last number, or -1."""
    return next((index for index in reversed(range(len(row))) if is_numeric(row[index])), -1)


def advice_on_width(delimiter: str) -> str:
    """Return a sentence on the likely cause of a row that has too many cells."""
    if delimiter == ",":
        return " A decimal comma needs semicolons or tabs between the columns."
    if delimiter == SPACES:
        return " Labels and units with spaces need tabs, commas or semicolons between the columns."
    return ""
