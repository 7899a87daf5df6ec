"""Tables of points, as people and spreadsheets save them."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress, zip_longest
from pathlib import Path

import numpy as np

from ..common.errors import InputError, unknown
from ..common.text import decode, read_bytes
from ..inputs.expressions import COORDINATES
from .numbers import are_ambiguous_at, is_number, numbers_in

MAX_ROWS, MAX_BYTES = 5_000_000, 1_000_000_000
# None stands for runs of spaces.
_DELIMITERS = ("\t", ";", "|", ",", None)
# A spreadsheet's error, such as #N/A, is no comment, nor is a label such as #3.
_COMMENT = re.compile(r"\s*(?:%|!|//|#(?!N/[AV]|NV|\w+[!?]|DIV/0!|(?:#+|\d+)[,;\t]))")
# The header is among this many lines.
_HEAD = 200
_UNIT = re.compile(r"\s*[(\[]([^)\]]*)[)\]]\s*$|(?:\s*/\s*|\s+in\s+)(\S+)$|[_ ]([µμunmckd]?m|in|inch|ft)$", re.I)
_AXIS = re.compile(r"(?:(?:pos|position|coord|coordinate)[-_ .]?)?([xyz])(?:[-_ .]?(?:pos|position|[ck]oord\w*))?")
_COUNTERS = ("", "#", "id", "index", "no", "no.", "nr", "nr.", "number", "node", "nodenumber", "sensor", "point", "row")


@dataclass(frozen=True)
class Table:
    """Its cells are text. A table without a header has no `names`."""

    names: list[str]
    columns: list[Sequence[str]]
    lines: np.ndarray
    delimiter: str | None

    def find(self, name: str) -> int | None:
        """The column of this name; or else in any letter case; or else without its unit."""
        for form in (str, _plain, lambda each: _split(each)[0]):
            if len(found := [index for index, own in enumerate(self.names) if form(own) == form(name)]) > 1:
                raise InputError(f"it has several columns that could be {name!r}: {self._listed(found)}.")
            if found:
                return found[0]
        return None

    def column(self, name: str, key: str) -> int:
        if (found := self.find(name)) is None:
            raise InputError(f"its {key} names an {unknown('column', name, self.names)}")
        return found

    def axes(self, dim: int, given: Sequence[str] | None = None) -> list[int]:
        """The columns of the coordinates."""
        if given is not None:
            found = [self.column(name, "key coordinates") for name in given]
        elif not self.names:
            found = list(range(min(dim, len(self.columns) - 1)))
        else:
            axes = [_axis(name) for name in self.names]
            if twice := [index for index, axis in enumerate(axes) if axis and axes.count(axis) > 1]:
                raise InputError(f"it has several columns for one coordinate: {self._listed(twice)}. Give coordinates.")
            if missing := [axis for axis in COORDINATES[:dim] if axis not in axes]:
                raise InputError(
                    f"the domain is {dim}D, and it has no column {missing[0]}, only {', '.join(self.names)}. Name the "
                    "columns with coordinates. The field is constant along an axis that they leave out."
                )
            found = [axes.index(axis) for axis in COORDINATES if axis in axes]
        if self.names and len({_split(self.names[index])[1] for index in found} - {""}) > 1:
            raise InputError(f"its coordinates have different units: {self._listed(found)}.")
        return found

    def could_be_values(self, taken: Sequence[int]) -> list[int]:
        """The other columns, but for labels and for those that count the rows."""
        others = [index for index in range(len(self.columns)) if index not in taken]
        spread = slice(None, None, len(self.lines) // 100 + 1)
        found = [index for index in others if any(map(is_number, self.columns[index][spread]))]
        found = [index for index in found if not self._counts_rows(index)] or found
        return found or [index for index in others if len(others) == 1]

    def the_values(self, taken: Sequence[int], advice: str) -> int:
        if len(found := self.could_be_values(taken)) != 1:
            which = f"several columns could be the value: {self._listed(found)}. {advice}"
            raise InputError(which if found else "it has no column of numbers beside the coordinates.")
        return found[0]

    def numbers(self, wanted: Sequence[int]) -> np.ndarray:
        """In shape (rows, columns)."""
        cells = [cell for index in wanted for cell in self.columns[index]]
        values = numbers_in(cells)
        if (faults := np.flatnonzero(~np.isfinite(values))).size:
            at = int(faults[np.argmin(faults % len(self.lines))])
            what = f"has {cells[at].strip()!r:.40}, which is not a number," if cells[at].strip() else "has a gap"
            advice = "Mend or remove that line."
        elif (unsure := are_ambiguous_at(cells, self.delimiter)) is not None:
            at, what = unsure, f"has {cells[unsure].strip()!r}, which may mean decimals or thousands,"
            advice = "Save it without separators for thousands, or with another number of decimals."
        else:
            return values.reshape(len(wanted), -1).T
        column, row = divmod(at, len(self.lines))
        raise InputError(f"line {self.lines[row]} {what} in the column {self._listed([wanted[column]])}. {advice}")

    def _counts_rows(self, index: int) -> bool:
        cells = self.columns[index]
        is_named_so = bool(self.names) and _plain(self.names[index]) in _COUNTERS
        return is_named_so and all(cell.strip().isdigit() for cell in cells) and len(set(cells)) == len(cells)

    def _listed(self, indices: Sequence[int]) -> str:
        return ", ".join(repr(self.names[index]) if self.names else str(index + 1) for index in indices)


def read_table(path: Path) -> Table:
    text = decode(read_bytes(path, MAX_BYTES)).replace("\ufeff", "").rstrip("\x1a\0")
    if (count := text.count("\n")) > MAX_ROWS + _HEAD:
        raise InputError(f"it has {count:,} lines; the limit is {MAX_ROWS:,}.")
    if "\0" in text:
        raise InputError("it is not text. Save it as CSV.")
    lines = text.split("\n")
    sample = [line for line in lines[:: len(lines) // 100 + 1] + lines[:20] if not _COMMENT.match(line)]
    delimiter = max(_DELIMITERS, key=lambda each: _fit(sample, each))
    head = [
        [cell.strip() for cell in _cells([line.lstrip(" #%!/") if _COMMENT.match(line) else line], delimiter)[0]]
        for line in lines[:_HEAD]
    ]
    start, names = _header(lines, head)
    rows, numbers = _cells(lines[start:], delimiter), np.arange(start, len(lines)) + 1
    if len(rows) != len(numbers):  # A cell in quotes has several lines.
        reader = csv.reader(lines[start:], delimiter=delimiter or " ", skipinitialspace=True)
        numbers = start + np.array([reader.line_num for _ in reader])
    header = head[names[0]] if names else None
    kept = [bool("".join(row).strip()) and not _COMMENT.match(f"{row[0]},") and row != header for row in rows]
    rows, numbers = list(compress(rows, kept)), numbers[kept]
    labels = _with_units(*(head[index] for index in names)) if names else []
    width = len(labels) or len(_trimmed(rows[0]))
    for index in np.flatnonzero(np.fromiter(map(len, rows), int) > width):
        if len(_trimmed(rows[index])) > width:
            comma = " A decimal comma needs semicolons or tabs between the columns." * (delimiter == ",")
            raise InputError(f"line {numbers[index]} has {len(_trimmed(rows[index]))} cells, and not {width}.{comma}")
    columns: list[Sequence[str]] = [*zip_longest(*rows, fillvalue="")]
    return Table(labels, [*columns, *[[""] * len(rows)] * width][:width], numbers, delimiter)


def _cells(lines: Sequence[str], delimiter: str | None) -> list[list[str]]:
    spaced = lines if delimiter else [line.strip().replace("\t", " ") for line in lines]
    try:
        rows = list(csv.reader(spaced, delimiter=delimiter or " ", skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"it is not a table ({error}). A quote may not be closed.") from None
    # A unit stands apart from its name.
    return (
        rows
        if delimiter or len(rows) > 1
        else [re.findall(r"[^\0]+(?:\0[(\[][^\0]*)?", "\0".join(rows[0]))]
        if rows
        else [[]]
    )


def _fit(lines: Sequence[str], delimiter: str | None) -> int:
    """How many numbers this delimiter sets apart."""
    rows = (_cells([line], delimiter)[0] for line in lines)
    return sum(2 * sum(map(is_number, row)) - len(_trimmed(row)) for row in rows if sum(map(is_number, row)) > 1)


def _header(lines: Sequence[str], head: list[list[str]]) -> tuple[int, list[int]]:
    """The index of the first line of numbers, and those of the lines with the names and perhaps their units."""
    named = next((i for i, row in enumerate(head) if {"x", "y"} <= set(map(_axis, row))), -1)
    filled = [index for index, row in enumerate(head) if any(row) and index > named]
    data = [index for index in filled if not _COMMENT.match(lines[index])]
    least = 1 if named >= 0 else 2
    if (start := next((index for index in data if sum(map(is_number, head[index])) >= least), None)) is None:
        raise InputError("it has no rows of numbers. It may be empty or truncated.")
    width = len(_trimmed(head[start]))
    before = [index for index in filled if index < start and re.search(r"[^-=_+\s]", "".join(head[index]))]
    if named >= 0:
        return start, [named, *[index for index in before if index in data][:1]]
    return start, [index for index in before if len(_trimmed(head[index])) == width][-1:]


def _with_units(names: list[str], units: Sequence[str] = ()) -> list[str]:
    pairs = zip_longest(_trimmed(names), units[: len(_trimmed(names))], fillvalue="")
    return [(f"{name} ({unit.strip('[]()')})" if unit else name).replace("\0", " ") for name, unit in pairs]


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((index + 1 for index, cell in enumerate(row) if cell.strip()), default=0)]


def _plain(name: str) -> str:
    return " ".join(name.replace("\0", " ").split()).casefold()


def _split(name: str) -> tuple[str, str]:
    """Into the bare name and the unit."""
    unit = _UNIT.search(plain := _plain(name))
    return (plain[: unit.start()], "".join(unit.groups(""))) if unit and unit.start() else (plain, "")


def _axis(name: str) -> str | None:
    bare = _split(name)[0].strip("'")
    if paraview := re.fullmatch(r"points[:_]([012])", bare):
        return COORDINATES[int(paraview[1])]
    return found[1] if (found := _AXIS.fullmatch(bare)) else None
