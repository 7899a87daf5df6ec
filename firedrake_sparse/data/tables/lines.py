"""A table's lines: which are comments, and how they split into cells."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

from ...common.errors import InputError
from ...common.text import decode, read_bytes
from .numbers import SPREADSHEET_ERROR, is_numeric

MAX_ROWS = 5_000_000
MAX_BYTES = 1_000_000_000
# The header and the first row are among this many lines.
HEAD_LINES = 500

# This delimiter stands for any run of spaces and tabs.
SPACES = " "
DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", SPACES: "spaces"}

_MARK = r"(?:[%!#]|//)"
_COMMENT = re.compile(
    rf"\s*(?!(?:{SPREADSHEET_ERROR})[,;\t|]|#N/[AV]|#DIV/0!|#[A-Z]+[!?]){_MARK}"
    rf'|"{_MARK}[^"]*"[,;\t]*$'  # A spreadsheet quotes a comment that has a comma.
)
_OPEN_QUOTE = re.compile(r'(?:^|[,;|\s])"[^"]*$')
_STARTS_WITH_DIGIT = re.compile(r"\s*[-+\u2212]?[.,]?\d")
# A quoted cell may run over this many lines.
_MOST_LINES_IN_CELL = 20
# So many characters of a line are enough to tell its delimiter.
_SAMPLED_CHARACTERS = 2000


def read_lines(path: Path) -> list[str]:
    """Return the file's lines.

    A cell that runs over several is put on the first, and leaves the others empty.
    """
    text = decode(read_bytes(path, MAX_BYTES))
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    count = text.count("\n")
    if count > MAX_ROWS + HEAD_LINES:
        raise InputError(f"it has {count:,} lines; the limit is {MAX_ROWS:,}.")
    if "\0" in text:
        raise InputError("it is not text. Save it as CSV.")
    lines = text.removesuffix("\n").split("\n")
    if '"' in text:
        for index, line in enumerate(lines):
            if _opens_quote(line) and not is_comment(line):
                _join_quoted_lines(lines, index)
    return lines


def _opens_quote(line: str) -> bool:
    return line.count('"') % 2 == 1 and bool(_OPEN_QUOTE.search(line.replace('""', "")))


def _join_quoted_lines(lines: list[str], first: int) -> None:
    """Close the quote that a line opens, unless it is a stray one that would swallow rows."""
    stop = min(first + _MOST_LINES_IN_CELL, len(lines))
    for last in range(first + 1, stop):
        pieces = "\n".join(lines[first : last + 1]).split('"')
        if len(pieces) % 2 == 0:
            continue
        long_cells = [cell for cell in pieces[1::2] if "\n" in cell]
        if not any(map(_has_row, "\n".join(long_cells).split("\n"))):
            lines[first] = " ".join(lines[first : last + 1])
            lines[first + 1 : last + 1] = [""] * (last - first)
        return


def _has_row(text: str) -> bool:
    """Whether the text has as many numbers as a row."""
    cells = re.split(r"[,;\t|]", text)
    return sum(map(starts_with_digit, cells)) >= 2 or sum(map(starts_with_digit, text.split())) >= 3


def starts_with_digit(text: str) -> bool:
    """Whether the text starts as a number does, perhaps with a sign."""
    return bool(_STARTS_WITH_DIGIT.match(text))


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def uncommented(line: str) -> str:
    return line.lstrip(" #%!/") if is_comment(line) else line


def split_lines(lines: Sequence[str], delimiter: str) -> list[list[str]]:
    """Split each line into its cells. A quote that is left open makes one row of several lines."""
    if delimiter == SPACES:
        lines = [line.strip().replace("\t", " ") for line in lines]
    try:
        return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"it is not a table ({error}). A quote may not be closed.") from None


def split_line(line: str, delimiter: str) -> list[str]:
    """Split one line into cells, with no spaces around them."""
    return [cell.strip() for cell in split_lines([line], delimiter)[0]]


def trimmed(cells: list[str]) -> list[str]:
    """Return the cells up to the last that is not empty."""
    stop = len(cells)
    while stop and not cells[stop - 1].strip():
        stop -= 1
    return cells[:stop]


def find_delimiter(sample: Sequence[str]) -> str:
    """Return the delimiter that splits these lines into rows of numbers."""
    shortened = [line[:_SAMPLED_CHARACTERS] for line in sample]
    rows = {each: [split_line(line, each) for line in shortened] for each in DELIMITERS}
    counts = {
        each: sum(_count_numbers(row, each) >= 2 for row in rows[each]) for each in DELIMITERS
    }
    plausible = [each for each in DELIMITERS if 2 * counts[each] >= max(counts.values())]
    if "\t" in plausible and SPACES in plausible and _is_aligned_by_tabs(rows["\t"], rows[SPACES]):
        return SPACES
    # Commas and spaces also occur inside numbers and labels, and the other delimiters do not.
    if plausible == [",", SPACES]:
        return max(plausible, key=lambda each: _share_of_numbers(rows[each], each))
    return plausible[0]


def _count_numbers(cells: list[str], delimiter: str) -> int:
    """Count the numbers, but for those that only a wrong delimiter would leave.

    Those are "5," between spaces, and "5 100" from "0,5 100,5" between commas.
    """
    whole_cells = (cell for cell in cells if not cell.endswith(","))
    if delimiter == ",":
        whole_cells = (cell for cell in whole_cells if not re.search(r"\d \d", cell))
    return sum(map(is_numeric, whole_cells))


def _share_of_numbers(rows: list[list[str]], delimiter: str) -> float:
    """Return the share of numbers among the cells that have a digit."""
    cells = [cell for row in rows for cell in row if re.search(r"\d", cell)]
    return _count_numbers(cells, delimiter) / max(len(cells), 1)


def _is_aligned_by_tabs(by_tabs: list[list[str]], by_spaces: list[list[str]]) -> bool:
    """Whether runs of tabs align the columns: rows are equally long only if a run counts once."""
    has_runs = any("" in trimmed(row) for row in by_tabs)
    return has_runs and len(set(map(len, by_tabs))) > 1 and len(set(map(len, by_spaces))) == 1
