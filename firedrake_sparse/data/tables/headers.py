"""Which line of a table is its header, and where its rows start."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from ...common.errors import InputError
from .lines import (
    DELIMITERS,
    HEAD_LINES,
    is_comment,
    split_line,
    starts_with_digit,
    trimmed,
    uncommented,
)
from .names import ColumnName, header_readings, matching
from .numbers import is_numeric
from .rows import RowLengths, advice_on_width, row_lengths

# A line with one of these as a name is a title, such as "x vs y".
_TITLE_WORDS = {"and", "vs", "vs.", "versus", "over", "of", "the"}
# Units that start with a digit, such as 1/s.
_UNIT_WITH_DIGIT = re.compile(r"1/\D|10\^")
# A header is first compared with this many of the rows below it.
_ROWS_COMPARED = 20


@dataclass(frozen=True)
class Header:
    """One reading of the line with this `index`, which is split at this `delimiter`."""

    index: int
    delimiter: str
    names: list[ColumnName]

    def count_fitting(self, lengths: RowLengths) -> int:
        """Count the rows that have a cell for each name, and nothing beyond."""
        width = len(self.names)
        return sum(count for (filled, whole), count in lengths.items() if filled <= width <= whole)


def headers_with_coordinates(
    lines: Sequence[str], coordinates: Sequence[str] | None
) -> list[Header]:
    """Return each reading of the first lines that names the `coordinates`, or else x and y."""
    found = []
    for index, line in enumerate(lines[:HEAD_LINES]):
        if not _may_name_coordinates(line, coordinates):
            continue
        for delimiter in DELIMITERS:
            for names in header_readings(uncommented(line), delimiter):
                if _names_coordinates(names, coordinates):
                    found.append(Header(index, delimiter, names))
    return found


def _may_name_coordinates(line: str, coordinates: Sequence[str] | None) -> bool:
    """Whether the line has the coordinates' letters. This spares most rows the slow test."""
    text = line.casefold()
    if coordinates is not None:
        return all(name.strip()[:1].casefold() in text for name in coordinates)
    return ("x" in text and "y" in text) or "points" in text


def _names_coordinates(names: list[ColumnName], coordinates: Sequence[str] | None) -> bool:
    if any(name.text in _TITLE_WORDS for name in names):
        return False
    if coordinates is not None:
        return len(names) > 1 and all(matching(names, given) for given in coordinates)
    return {"x", "y"} <= {name.axis for name in names}


class FirstLines:
    """The first lines of a table. `candidates` are those that name the coordinates."""

    def __init__(
        self, lines: Sequence[str], comments: set[int], delimiter: str, candidates: list[Header]
    ) -> None:
        self._lines = lines[:HEAD_LINES]
        self._comments = comments
        self._delimiter = delimiter
        self._candidates = candidates

    @cached_property
    def _cells(self) -> dict[int, list[str]]:
        """The cells of each line that is not a comment."""
        return {
            index: split_line(line, self._delimiter)
            for index, line in enumerate(self._lines)
            if index not in self._comments
        }

    @cached_property
    def _with_numbers(self) -> list[int]:
        """The lines that would be rows if they stood below a header, sound or not."""
        headers = {
            header.index for header in self._candidates if header.delimiter == self._delimiter
        }
        return [
            index
            for index, cells in self._cells.items()
            if index not in headers and any(map(_is_datum, cells))
        ]

    def first_row(self) -> int:
        """Return the index of the line on which the rows start."""
        own = [header for header in self._candidates if header.delimiter == self._delimiter]
        for header in [*own, *self._candidates]:
            below = self._rows_below(header)
            if header.count_fitting(row_lengths([self._cells[index] for index in below])):
                return below[0]
        rows = self._rows_below(own[-1]) if own else self._rows_without_header()
        if not rows:
            raise InputError("it has no rows of numbers. It may be empty or truncated.")
        return rows[0]

    def _rows_below(self, header: Header) -> list[int]:
        return [index for index in self._with_numbers if index > header.index][:_ROWS_COMPARED]

    def _rows_without_header(self) -> list[int]:
        """Return the lines that are rows, in a table without a header.

        If rows start with a number, a title such as "Size, 640, 480" is not among them.
        """
        rows = {index: trimmed(self._cells[index]) for index in self._with_numbers}
        counts = {index: sum(map(is_numeric, cells)) for index, cells in rows.items()}
        widths: Counter[int] = Counter()
        for index, cells in rows.items():
            if counts[index] >= 2:
                widths[len(cells)] += counts[index]
        if not widths:
            return []
        usual = widths.most_common(1)[0][0]
        regular = [
            index for index, cells in rows.items() if counts[index] >= 1 and len(cells) == usual
        ]
        last_start = rows[regular[-1]][0]
        have_labels = bool(last_start) and not is_numeric(last_start)
        faulty = [
            index
            for index, cells in rows.items()
            if counts[index] >= 2 and (have_labels or is_numeric(cells[0]))
        ]
        return sorted({*regular, *faulty})

    def header(self, start: int, lengths: RowLengths) -> Header | None:
        """Return the header of the rows that begin at the index `start`, if they have one."""
        above = [header for header in self._candidates if header.index < start]
        own = [header for header in above if header.delimiter == self._delimiter]
        for candidates in (own, above):
            fitting = [header for header in candidates if header.count_fitting(lengths)]
            if fitting:
                return self._best(fitting, lengths)
        if own:
            raise InputError(self._misfit(own, start))
        return self._header_without_coordinates(start, lengths)

    def _best(self, fitting: list[Header], lengths: RowLengths) -> Header:
        """Return the header that fits the most rows, or refuse two that disagree."""
        most = max(header.count_fitting(lengths) for header in fitting)
        best = [header for header in fitting if header.count_fitting(lengths) == most]
        # A line that is no comment is preferred, and then the last one.
        uncommented_best = [each for each in best if not is_comment(self._lines[each.index])]
        chosen = max(uncommented_best or best, key=lambda header: header.index)
        for other in best:
            if [name.axis for name in other.names] != [name.axis for name in chosen.names]:
                raise InputError(
                    f"line {other.index + 1} and line {chosen.index + 1} could each be the header, "
                    "and they disagree. Remove one."
                )
        return chosen

    def _misfit(self, own: list[Header], start: int) -> str:
        """Describe how the last of these headers differs from the first row."""
        header = max(own, key=lambda each: each.index)
        cells = len(trimmed(self._cells[start]))
        advice = advice_on_width(self._delimiter) if cells > len(header.names) else ""
        return (
            f"line {start + 1} has {cells} cells, and not {len(header.names)}.{advice} "
            f"The header, in line {header.index + 1}, must have a name for each cell."
        )

    def _header_without_coordinates(self, start: int, lengths: RowLengths) -> Header | None:
        """Return the last line above the rows that has a word for each column."""
        for index in reversed(range(start)):
            for names in header_readings(uncommented(self._lines[index]), self._delimiter):
                header = Header(index, self._delimiter, names)
                words = [name.text for name in names if re.search(r"[^\W\d_]", name.text)]
                has_numbers = any(is_numeric(name.text) for name in names)
                if len(words) >= 2 and not has_numbers and header.count_fitting(lengths):
                    return header
        return None


def _is_datum(cell: str) -> bool:
    """Whether the cell is a number, or a faulty one, and so neither a name nor a unit."""
    if _UNIT_WITH_DIGIT.match(cell):
        return False
    return starts_with_digit(cell) or is_numeric(cell) or bool(re.search(r"\d[.,]\d", cell))
