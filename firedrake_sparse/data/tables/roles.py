"""The third step: which columns are coordinates and values, and why the others are skipped.

A role follows from the user's keys, or from a column's own name and cells. It never follows from
another column's having failed.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from enum import Enum
from functools import cached_property

from ...common.errors import InputError, unknown
from ...inputs.expressions import COORDINATES
from .names import matching
from .notes import quoted
from .numbers import LONGEST_NUMBER, is_missing, is_number
from .table import TextTable

# A column's content is told from about this many of its cells.
_SAMPLE_SIZE = 200

_THING = r"(?:node|cell|element|point|row|sensor|probe|channel)"
_COUNT = r"(?:#|id|ids|index|no\.?|nr\.?|number)"
_COUNTER_NAME = re.compile(rf"|{_COUNT}|{_THING}(?:[-_ ]?{_COUNT})?|name|label|tag|unnamed: 0")
_LABEL_NAME = re.compile(r"(?:comment|note|remark)s?|description|date|status")
# A column of such a name was meant to have numbers, whatever its cells are.
_VALUE_NAME = re.compile(r"t|temp|temperature?|value|target", re.IGNORECASE)
# What ParaView adds of its own accord.
_BOOKKEEPING_NAME = re.compile(r"vtk[A-Z]\w+|arc_length|Points_Magnitude|TimeStep")

_WHOLE_NUMBER = re.compile(r"\s*\d+(?:[.,]0*)?\s*")
_DATE_OR_CLOCK = re.compile(r"\d+[-./]\d+[-./]\d|\d:\d\d")
_DECIMALS_OR_TOLERANCE = re.compile(r"\d[.,]\d|\d ?(?:±|\+/?-)")
_NUMBERED_LABEL = re.compile(r"[^\W\d]+[-_ ]?\d")
_DECORATED_NUMBER = re.compile(r"([^\w#]*|ca\. ?|\w+ ?= ?)\d+(\D*)")


class Content(Enum):
    """What a column holds. The value says why such a column is skipped."""

    EMPTY = "as empty"
    LABELS = "as labels"
    TEXT = "as text"
    COUNTER = "as numbering the rows"
    BOOKKEEPING = "as ParaView's bookkeeping"
    COPY = "as a copy of a coordinate"
    NUMBERS = "as numbers that were not asked for"


class Roles:
    """Hands out a table's columns. Those that nothing takes are reported as skipped."""

    def __init__(self, table: TextTable) -> None:
        self.table = table
        self._taken: dict[int, str] = {}
        self._contents: dict[int, Content] = {}

    def take(self, column: int, role: str) -> int:
        """Give a column a role, unless it has one, and return the column."""
        self._taken.setdefault(column, role)
        return column

    def free(self, *contents: Content) -> list[int]:
        """Return the columns that have no role yet, and one of these contents."""
        columns = range(len(self.table.columns))
        return [
            column
            for column in columns
            if column not in self._taken and self.content(column) in contents
        ]

    def content(self, column: int) -> Content:
        if column not in self._contents:
            name = self.table.names[column].quantity if self.table.names else None
            self._contents[column] = _content_of(name, self.table.columns[column])
        return self._contents[column]

    def named(self, name: str, key: str) -> list[int]:
        """Return the columns that the user's `key` may mean by this name. There is at least one."""
        if not self.table.names:
            raise InputError(f"its key {key} names the column {name!r}, but it has no header.")
        found = matching(self.table.names, name)
        if not found:
            known = [each.text for each in self.table.names if each.text]
            raise InputError(f"its key {key} names an {unknown('column', name, known)}")
        return found

    def only(self, columns: Sequence[int], name: str) -> int:
        """Return the one column that this name means, or refuse several."""
        if len(columns) > 1:
            raise InputError(
                f"it has several columns that could be {name!r}: {self.table.describe(columns)}."
            )
        return columns[0]

    def coordinates(self, dim: int, given: Sequence[str] | None = None) -> list[int]:
        """Find the columns of x, y and perhaps z in a table with a header."""
        if given is not None:
            found = [
                self.only(self._without_copies(self.named(name, "coordinates")), name)
                for name in given
            ]
            if len(set(found)) < len(found):
                raise InputError(
                    f"its key coordinates names one column twice: {self.table.describe(found)}."
                )
            return found
        found = []
        for axis in COORDINATES:
            columns = self._without_copies(self._columns_by_axis[axis])
            if len(columns) > 1:
                raise InputError(
                    f"it has several columns for one coordinate: {self.table.describe(columns)}. "
                    "Give coordinates."
                )
            if not columns and axis in COORDINATES[:dim]:
                raise InputError(
                    f"the domain is {dim}D, and it has no column {axis}, "
                    f"only {self.table.describe(range(len(self.table.names)))}. Name the columns "
                    "with coordinates. The field is constant along an axis that they leave out."
                )
            found += columns
        return found

    @cached_property
    def _columns_by_axis(self) -> dict[str | None, list[int]]:
        columns = defaultdict(list)
        for column, name in enumerate(self.table.names):
            columns[name.axis].append(column)
        return columns

    def _without_copies(self, columns: list[int]) -> list[int]:
        """Leave out the columns that repeat the first, as ANSYS CFD-Post's coordinates may."""
        for column in columns[1:]:
            is_same_name = self.table.names[column] == self.table.names[columns[0]]
            if is_same_name and self._stripped(column) == self._stripped(columns[0]):
                self._contents[column] = Content.COPY
        return [column for column in columns if self._contents.get(column) is not Content.COPY]

    def _stripped(self, column: int) -> list[str]:
        return [cell.strip() for cell in self.table.columns[column]]

    def take_coordinates(self, columns: Sequence[int]) -> None:
        for column, axis in zip(columns, COORDINATES, strict=False):
            self.take(column, axis)

    def could_be_values(self) -> list[int]:
        """Return the free columns of numbers. There is at least one."""
        found = self.free(Content.NUMBERS)
        if found:
            return found
        message = "it has no column of numbers beside the coordinates."
        unread = self.free(Content.TEXT, Content.EMPTY)
        if unread:
            cell = quoted(self.table.columns[unread[-1]][0])
            column = self.table.describe(unread[-1:])
            message += f" In the column {column}, line {self.table.lines[0]} has {cell}."
        counters = self.free(Content.COUNTER)
        if counters:
            message += f" The column {self.table.describe(counters[:1])} numbers the rows."
        raise InputError(message)

    def the_value(self, candidates: Sequence[int], advice: str) -> int:
        """Return the one candidate for the value, or refuse several with this advice."""
        if len(candidates) > 1:
            raise InputError(
                f"several columns could be the value: {self.table.describe(candidates)}. {advice}"
            )
        return candidates[0]

    def report(self, doubt_numbers: str | None = None) -> None:
        """Note each column's role.

        With the advice `doubt_numbers`, skipped numbers give a warning.
        """
        table = self.table
        roles = [f"{table.describe([column])} is {role}" for column, role in self._taken.items()]
        table.notes.add(f"Of the columns, {', '.join(roles)}.")
        for content in Content:
            columns = self.free(content)
            if not columns:
                continue
            noun = "column" if len(columns) == 1 else "columns"
            sentence = f"Skipped the {noun} {table.describe(columns)} {content.value}."
            if content is Content.NUMBERS and doubt_numbers:
                table.notes.doubt(f"{sentence} {doubt_numbers}")
            else:
                table.notes.add(sentence)


def _content_of(name: str | None, cells: Sequence[str]) -> Content:
    """Tell what a column holds.

    Numbers that cannot be read still count as numbers, and are refused if used.
    """
    sample = _sample_of(cells)
    has_values_name = name is not None and _VALUE_NAME.fullmatch(name)
    if has_values_name and not any(map(_DATE_OR_CLOCK.search, sample)):
        return Content.NUMBERS
    if not sample:
        return Content.EMPTY
    has_numbers = any(map(is_number, sample))
    if name is not None:
        if _BOOKKEEPING_NAME.fullmatch(name):
            return Content.BOOKKEEPING
        has_counters_name = bool(_COUNTER_NAME.fullmatch(name.casefold()))
        if has_counters_name and _are_distinct_whole_numbers(cells):
            return Content.COUNTER
        has_labels_name = (has_counters_name and name) or _LABEL_NAME.fullmatch(name.casefold())
        if has_labels_name and not has_numbers:
            return Content.LABELS
    if has_numbers or all(map(is_missing, sample)) or _are_garbled_numbers(sample):
        return Content.NUMBERS
    return Content.TEXT


def _are_distinct_whole_numbers(cells: Sequence[str]) -> bool:
    return all(map(_WHOLE_NUMBER.fullmatch, cells)) and len(set(cells)) == len(cells)


def _sample_of(cells: Sequence[str]) -> list[str]:
    """Return cells from all over the column that are not empty."""
    filled = list(filter(None, map(str.strip, cells)))
    return [cell[:LONGEST_NUMBER] for cell in filled[:: len(filled) // _SAMPLE_SIZE + 1]]


def _are_garbled_numbers(cells: Sequence[str]) -> bool:
    """Whether the cells are like "~60", "60 Grad" or "20.5±0.1", and not like "TC1" or a date."""
    if any(map(_DATE_OR_CLOCK.search, cells)):
        return False
    unlike_labels = [cell for cell in cells if not _NUMBERED_LABEL.match(cell)]
    if any(map(_DECIMALS_OR_TOLERANCE.search, unlike_labels)):
        return True
    matches = [_DECORATED_NUMBER.fullmatch(cell) for cell in cells]
    return all(matches) and len({found.groups() for found in matches if found}) == 1
