"""The last step: the cells of the chosen columns, as numbers."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...common.errors import InputError
from .names import plain_unit
from .notes import quoted
from .numbers import COMMA, NUMBER, POINT, TO_PYTHON, cleaned, is_nan, split_unit
from .table import TextTable

# The squares of larger numbers overflow.
_LARGEST = 1e150
_OTHER_MARK = {POINT: COMMA, COMMA: POINT}
# A number that has a point or a comma between its thousands beyond doubt, such as 1.234,5.
_TWO_MARKS = re.compile(r"[.,]\d{3}[.,]")


@dataclass(frozen=True)
class Numbers:
    """Some of a table's columns, as `values` of the shape (rows, columns).

    `units` has each column's unit, from its cells or its name.
    """

    values: np.ndarray
    units: list[str]


def read_numbers(
    table: TextTable, columns: Sequence[int], may_be_nan: Collection[int] = ()
) -> Numbers:
    """Read these columns, or refuse with the first faulty line.

    Only those in `may_be_nan` can have NaN.
    """
    values = _read_plain(table, columns)
    cell_units = [""] * len(columns)
    if values is None:
        spelled = [_SpelledColumn(table.columns[column]) for column in columns]
        values = _read_spelled(table, columns, spelled)
        cell_units = [each.unit for each in spelled]
    _refuse_faults(table, columns, values, may_be_nan)
    units = [
        _unit_of(table, column, unit) for column, unit in zip(columns, cell_units, strict=True)
    ]
    return Numbers(values, units)


def _read_plain(table: TextTable, columns: Sequence[int]) -> np.ndarray | None:
    """Read the columns quickly, if all their numbers are spelled as Python spells them."""
    texts = ["\n".join(table.columns[column]) for column in columns]
    if any("_" in text for text in texts):  # Python reads 1_0 as 10.
        return None
    # Semicolons go with decimal commas, so there a point must prove that it marks decimals.
    if table.delimiter == ";" and any("." in text for text in texts):
        cells = (cell.strip() for column in columns for cell in table.columns[column])
        if not any("." in cell and not NUMBER[COMMA].fullmatch(cell) for cell in cells):
            return None
    with suppress(ValueError):
        return np.array([table.columns[column] for column in columns], float).T
    return None


class _SpelledColumn:
    """A column's numbers without their units, and the decimal marks with which each can be read."""

    def __init__(self, cells: Sequence[str]) -> None:
        self.texts = [cleaned(cell) for cell in cells]
        self.units: list[str | None] = []
        self.unit = ""
        self.fits = self._fits()
        if not (self.fits[POINT] | self.fits[COMMA]).all():
            self._remove_units()
            self.fits = self._fits()
        self.proven_marks = {
            mark for mark in NUMBER if (self.fits[mark] & ~self.fits[_OTHER_MARK[mark]]).any()
        }
        # A whole number fits both marks and means the same with each. 1,234 does not.
        fit_both = np.flatnonzero(self.fits[POINT] & self.fits[COMMA]).tolist()
        self.ambiguous: list[int] = [
            row for row in fit_both if POINT in self.texts[row] or COMMA in self.texts[row]
        ]

    def _fits(self) -> dict[str, np.ndarray]:
        return {
            mark: np.fromiter(map(bool, map(pattern.fullmatch, self.texts)), bool, len(self.texts))
            for mark, pattern in NUMBER.items()
        }

    def _remove_units(self) -> None:
        parts = [split_unit(text) for text in self.texts]
        self.texts = [
            part[0] if part else text for part, text in zip(parts, self.texts, strict=True)
        ]
        self.units = [part[1] if part else None for part in parts]
        counts = Counter(unit for unit in self.units if unit is not None)
        if counts:
            self.unit = counts.most_common(1)[0][0]

    def row_with_other_unit(self) -> int | None:
        others = {unit for unit in set(self.units) if unit is not None and unit != self.unit}
        return min(map(self.units.index, others), default=None)

    def values(self, mark: str) -> np.ndarray:
        """Read the cells with this decimal mark where they allow it.

        What is no number becomes NaN.
        """
        values = np.full(len(self.texts), np.nan)
        texts = np.array(self.texts, object)
        other = _OTHER_MARK[mark]
        rows_by_mark = {mark: self.fits[mark], other: self.fits[other] & ~self.fits[mark]}
        for each, rows in rows_by_mark.items():
            if rows.any():
                # One translation of all cells is much faster than one of each.
                plain = "\n".join(texts[rows]).translate(TO_PYTHON[each])
                values[rows] = np.array(plain.split("\n"), float)
        return values


def _read_spelled(
    table: TextTable, columns: Sequence[int], spelled: list[_SpelledColumn]
) -> np.ndarray:
    """Read columns whose numbers have units, decimal commas or separators for thousands."""
    proven = set().union(*(each.proven_marks for each in spelled))
    groups_thousands = any(_TWO_MARKS.search("\n".join(each.texts)) for each in spelled)
    marks = set(proven)
    values = []
    for column, each in zip(columns, spelled, strict=True):
        row = each.row_with_other_unit()
        if row is not None:
            usual = f"the unit {each.unit}" if each.unit else "no unit"
            raise InputError(
                f"{_place(table, row, column)}, where other cells have {usual}. "
                "Give every cell of a column the same unit, or none."
            )
        mark = _decimal_mark(each, proven, groups_thousands, table.delimiter)
        if mark is None:
            row = each.ambiguous[0]
            raise InputError(
                f"line {table.lines[row]} has {quoted(table.columns[column][row])}, "
                f"which may mean decimals or thousands, in the column {table.describe([column])}. "
                "Save it with one decimal mark and without separators for thousands, "
                "or with another number of decimals."
            )
        values.append(each.values(mark))
        marks.add(mark)
    if COMMA in marks:
        table.notes.add("Commas are read as decimal marks.")
    return np.column_stack(values)


def _decimal_mark(
    column: _SpelledColumn, proven: set[str], groups_thousands: bool, delimiter: str
) -> str | None:
    """Decide how to read a column's cells such as 1,234 and 1.234.

    None means that the table does not tell. `proven` has the decimal marks that cells of any column
    show beyond doubt.
    """
    used = {POINT if POINT in column.texts[row] else COMMA for row in column.ambiguous}
    if not used:
        return POINT
    known = column.proven_marks or proven
    if not known:
        customary = COMMA if delimiter == ";" else POINT
        return customary if used == {customary} else None
    if len(known) > 1:
        return None
    (mark,) = known
    if used == {mark}:
        return mark
    # The other mark parts thousands only if the table shows that habit, or had to quote the cell
    # for it.
    is_quoted = delimiter == "," and mark == POINT
    return mark if proven == known and (groups_thousands or is_quoted) else None


def _refuse_faults(
    table: TextTable, columns: Sequence[int], values: np.ndarray, may_be_nan: Collection[int]
) -> None:
    """Refuse the first cell that did not give a number of a usable size."""
    for row, position in np.argwhere(~(np.abs(values) < _LARGEST)):
        column = columns[position]
        cell = table.columns[column][row]
        if column in may_be_nan and is_nan(cell):
            continue
        if not cell.strip():
            fault = "has a gap"
        elif split_unit(cell):
            fault = f"has {quoted(cell)}, which is too large,"
        else:
            fault = f"has {quoted(cell)}, which is not a number,"
        raise InputError(
            f"line {table.lines[row]} {fault} in the column {table.describe([column])}. "
            "Mend or remove that line."
        )


def _unit_of(table: TextTable, column: int, cell_unit: str) -> str:
    named = table.names[column].unit if table.names else ""
    if named and cell_unit and plain_unit(named) != plain_unit(cell_unit):
        raise InputError(f"{_place(table, 0, column)}, whose name gives another unit.")
    return cell_unit or named


def _place(table: TextTable, row: int, column: int) -> str:
    cell = quoted(table.columns[column][row])
    return f"line {table.lines[row]} has {cell} in the column {table.describe([column])}"
