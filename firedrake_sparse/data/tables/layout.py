"""The first step: sort a file's lines into a header, rows, and those skipped for a reason."""

import re
from collections import defaultdict
from collections.abc import Sequence
from enum import Enum
from itertools import compress
from pathlib import Path

import numpy as np

from ...common.errors import InputError
from .headers import FirstLines, Header, headers_with_coordinates
from .lines import (
    DELIMITERS,
    SPACES,
    find_delimiter,
    is_comment,
    read_lines,
    split_line,
    split_lines,
    starts_with_digit,
    trimmed,
    uncommented,
)
from .names import ColumnName, header_readings, with_unit
from .notes import Notes, line_ranges, quoted
from .numbers import is_missing, is_numeric
from .rows import columns_of, row_lengths, usual_width
from .table import TextTable

# The delimiter is told from about this many lines.
_SAMPLE_SIZE = 50

_PLAIN_ROW = re.compile(r" *-?\d")
_BLANK = re.compile(r'[-=_+:|,;"\s]*')
_HASH_AND_DIGIT = re.compile(r"\s*#\d")
# ANSYS CFD-Post may list the cells after the points.
_CONNECTIVITY = ("[Faces]", "[Lines]")
# COMSOL's other two formats have their coordinates and their values in separate sections.
_COMSOL_SECTION = re.compile(r"% (?:Grid|Coordinates)\s*")
_COMSOL_PROPERTY = re.compile(r'% (Nodes|Length unit)[:,]\s*"?([^\s,"]+)')


class _Skipped(Enum):
    """Why a line is not a row."""

    BLANK = "as blank"
    COMMENT = "as comment"
    TITLE = "as text above the rows"
    FOOTER = "as text below the rows"
    REPEATED = "as the header again"
    CONNECTIVITY = "as the list of the mesh's cells"


def read_table(path: Path, coordinates: Sequence[str] | None = None) -> TextTable:
    """Find a file's header and rows.

    The names of the `coordinates`, if given, help to find the header.
    """
    return _Layout(read_lines(path), coordinates, Notes(path)).table()


class _Layout:
    """Sorts the lines of one file.

    Lines are known by their index, and messages count them from 1.
    """

    def __init__(self, lines: list[str], coordinates: Sequence[str] | None, notes: Notes) -> None:
        self._lines = lines
        self._coordinates = coordinates
        self._notes = notes
        self._skipped: dict[int, _Skipped] = {}
        # Most lines start with a digit. Only the others need a closer look.
        self._unusual = [index for index, line in enumerate(lines) if not _PLAIN_ROW.match(line)]
        self._skip_comments_and_blanks()
        self._refuse_comsol_sections()
        self._skip_connectivity()
        candidates = headers_with_coordinates(lines, coordinates)
        sample = self._sample(candidates)
        self._delimiter = find_delimiter(sample)
        self._restore_hash_labels(sample)
        self._first_lines = FirstLines(lines, set(self._skipped), self._delimiter, candidates)

    def table(self) -> TextTable:
        start = self._first_lines.first_row()
        self._skip_repeated_headers(start)
        self._skip_footer(start)
        rows, numbers = self._rows(start)
        lengths = row_lengths(rows)
        header = self._first_lines.header(start, lengths)
        if header:
            self._refuse_second_header(header, start)
        self._note_rows(header, numbers)
        names = self._names(header, start)
        width = len(names) or usual_width(lengths)
        columns = columns_of(rows, numbers, width, self._delimiter)
        self._check_skipped_rows(rows[0])
        properties = self._comsol_properties(start, len(rows))
        self._note_skipped_lines()
        length_unit = properties.get("Length unit", "")
        return TextTable(names, columns, numbers, self._delimiter, length_unit, self._notes)

    def _skip_comments_and_blanks(self) -> None:
        for index in self._unusual:
            line = self._lines[index]
            if _BLANK.fullmatch(line):
                self._skipped[index] = _Skipped.BLANK
            elif is_comment(line):
                self._skipped[index] = _Skipped.COMMENT

    def _refuse_comsol_sections(self) -> None:
        comments = [(index, self._lines[index]) for index in self._skipped]
        sections = [index for index, line in comments if _COMSOL_SECTION.fullmatch(line)]
        if sections and any(line.startswith("% Data") for _, line in comments):
            raise InputError(
                f"line {sections[0] + 1} starts a section of COMSOL's format Grid or Sectionwise. "
                "Export the data in the format Spreadsheet."
            )

    def _skip_connectivity(self) -> None:
        sections = [index for index in self._unusual if self._lines[index].startswith("[")]
        if sections and self._lines[sections[-1]].strip() in _CONNECTIVITY:
            section = range(sections[-1], len(self._lines))
            self._skipped |= dict.fromkeys(section, _Skipped.CONNECTIVITY)

    def _sample(self, candidates: list[Header]) -> list[str]:
        """Return lines from all over the file that are probably rows."""
        first = candidates[0].index + 1 if candidates else 0
        headers = {header.index for header in candidates}
        indices = [
            index
            for index in range(first, len(self._lines))
            if index not in self._skipped or _HASH_AND_DIGIT.match(self._lines[index])
        ]
        spread = indices[:: len(indices) // _SAMPLE_SIZE + 1]
        lines = [self._lines[index] for index in spread if index not in headers]
        return [line for line in lines if re.search(r"\d", line)] or self._lines[:_SAMPLE_SIZE]

    def _restore_hash_labels(self, sample: list[str]) -> None:
        """Take a line such as "#1 inlet,0.1,0.1,60" for a row, if rows start with a label."""
        rows = [split_line(line, self._delimiter) for line in sample if not is_comment(line)]
        labels = [row[0] for row in rows if sum(map(is_numeric, row)) >= 2]
        if any(map(is_numeric, labels)):
            return
        for index in self._unusual:
            line = self._lines[index]
            if not _HASH_AND_DIGIT.match(line):
                continue
            if sum(map(is_numeric, split_line(line, self._delimiter))) < 2:
                continue
            if any(map(starts_with_digit, labels)):
                raise InputError(
                    f"line {index + 1} may be a comment, or have a label with #. "
                    "Remove it, or its #."
                )
            del self._skipped[index]

    def _skip_repeated_headers(self, start: int) -> None:
        """Skip repeats of the lines above the rows, which tables that were joined have."""
        above = {line.strip() for line in self._lines[:start]}
        for index in self._unusual:
            if index > start and self._lines[index].strip() in above:
                self._skipped.setdefault(index, _Skipped.REPEATED)

    def _skip_footer(self, start: int) -> None:
        """Skip the last lines, if they are plain text with no digit."""
        for index in range(len(self._lines) - 1, start, -1):
            if index in self._skipped:
                continue
            line = self._lines[index]
            cells = trimmed(split_line(line, self._delimiter))
            has_columns = len(cells) > 1 and self._delimiter != SPACES
            if has_columns or re.search(r"\d", line) or any(map(is_missing, cells)):
                return
            self._skipped[index] = _Skipped.FOOTER

    def _rows(self, start: int) -> tuple[list[list[str]], np.ndarray]:
        """Return the cells of each row, and its line number."""
        is_row = np.arange(len(self._lines)) >= start
        is_row[list(self._skipped)] = False
        lines = list(compress(self._lines, is_row.tolist()))
        numbers = np.flatnonzero(is_row) + 1
        # An open quote swallows the line after it, so the last line gets one too.
        rows = split_lines([*lines, ""], self._delimiter)[:-1]
        if len(rows) < len(lines):
            for number, line in zip(numbers, lines, strict=True):
                if len(split_lines([line, ""], self._delimiter)) == 1:
                    raise InputError(f"line {number} has a quote that is not closed.")
        return rows, numbers

    def _names(self, header: Header | None, start: int) -> list[ColumnName]:
        """Return the header's names, with their units.

        The other lines above the rows are titles.
        """
        names = header.names if header else []
        has_units = False
        for index in range(start):
            if header and index == header.index:
                self._skipped.pop(index, None)
            elif index not in self._skipped:
                units = self._units(index, header) if header and not has_units else []
                if units:
                    names = [with_unit(name, unit) for name, unit in zip(names, units, strict=True)]
                    self._notes.add(f"Line {index + 1} gives the units.")
                    has_units = True
                else:
                    self._skipped[index] = _Skipped.TITLE
        return names

    def _units(self, index: int, header: Header) -> list[str]:
        """Return the cells of this line, if it is a row of units."""
        if index < header.index:
            return []
        cells = split_line(self._lines[index], self._delimiter)
        width = len(header.names)
        return cells[:width] if len(trimmed(cells)) <= width <= len(cells) else []

    def _refuse_second_header(self, header: Header, start: int) -> None:
        """Refuse a comment among the rows that names the columns differently."""
        below = [
            index
            for index, reason in self._skipped.items()
            if index > start and reason is _Skipped.COMMENT
        ]
        comments = [self._lines[index] for index in below]
        for other in headers_with_coordinates(comments, self._coordinates):
            is_rival = other.delimiter == header.delimiter and len(other.names) == len(header.names)
            if is_rival and other.names != header.names:
                raise InputError(
                    f"line {below[other.index] + 1} is another header. Save one table to a file."
                )

    def _check_skipped_rows(self, row: list[str]) -> None:
        """Refuse or doubt the skipped lines that have their numbers where this row has."""
        pattern = [is_numeric(cell) for cell in trimmed(row)]
        doubtful = []
        for index, reason in sorted(self._skipped.items()):
            if reason not in (_Skipped.COMMENT, _Skipped.TITLE):
                continue
            cells = trimmed(split_line(uncommented(self._lines[index]), self._delimiter))
            own = [is_numeric(cell) for cell in cells]
            if sum(own) < 2 or own[1:] != pattern[1:]:  # The first cell may be a label or a number.
                continue
            is_whole_row = reason is _Skipped.TITLE and own == pattern
            if is_whole_row and not self._has_own_header(index, len(pattern)):
                raise InputError(
                    f"line {index + 1} looks like a row, but is above the header. "
                    "Move or remove it."
                )
            doubtful.append(index + 1)
        if doubtful:
            self._notes.doubt(f"What looks like a row was skipped, in {line_ranges(doubtful)}.")

    def _has_own_header(self, index: int, width: int) -> bool:
        """Whether the line above names this line's numbers, as in a block of settings."""
        above = header_readings(self._lines[index - 1], self._delimiter)[0] if index else []
        return len(above) == width and not any(is_numeric(name.text) for name in above)

    def _comsol_properties(self, start: int, row_count: int) -> dict[str, str]:
        """Read what COMSOL says above its header, and compare its count of nodes with the rows."""
        matches = map(_COMSOL_PROPERTY.match, self._lines[:start])
        properties = {found[1]: found[2] for found in matches if found}
        nodes = properties.get("Nodes", "")
        if nodes.isdecimal() and nodes != str(row_count):
            self._notes.doubt(
                f"It announces {nodes} nodes, and has {row_count} rows. It may be truncated."
            )
        return properties

    def _note_rows(self, header: Header | None, numbers: np.ndarray) -> None:
        heading = f"Line {header.index + 1} is the header" if header else "There is no header"
        span = line_ranges(np.arange(numbers[0], numbers[-1] + 1))
        count = "1 row" if len(numbers) == 1 else f"{len(numbers):,} rows"
        self._notes.add(
            f"{heading}. Read {count} from {span}, split at {DELIMITERS[self._delimiter]}."
        )

    def _note_skipped_lines(self) -> None:
        by_reason = defaultdict(list)
        for index, reason in sorted(self._skipped.items()):
            by_reason[reason].append(index + 1)
        for reason, lines in by_reason.items():
            example = ""
            if reason is not _Skipped.BLANK:
                first = quoted(self._lines[lines[0] - 1])
                example = f", from {first}" if len(lines) > 1 else f": {first}"
            self._notes.add(f"Skipped {line_ranges(lines)} {reason.value}{example}.")
