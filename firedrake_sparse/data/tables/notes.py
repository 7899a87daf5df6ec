"""What a reader understood and skipped, as sentences for the user."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...common.warning import warn

# A sentence lists this many things, so that it stays readable.
_MOST_LISTED = 12
_LONGEST_QUOTE = 60


class Notes:
    """Sentences about one file.

    Those that are doubts also become warnings, once it has been read.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._sentences: list[str] = []
        self._doubts: list[str] = []

    def add(self, sentence: str) -> None:
        self._sentences.append(sentence)

    def doubt(self, sentence: str) -> None:
        self._sentences.append(sentence)
        self._doubts.append(sentence)

    def publish(self) -> tuple[str, ...]:
        """Warn of the doubts, and return all sentences."""
        for sentence in self._doubts:
            warn("data", f"{self._path.name}: {sentence}")
        return tuple(self._sentences)


def listed(items: Sequence[str]) -> str:
    """Join the items with commas. Of a long list, give both ends and its length."""
    if len(items) <= _MOST_LISTED:
        return ", ".join(items)
    first = ", ".join(items[: _MOST_LISTED - 1])
    return f"{first}, ..., {items[-1]} ({len(items):,} in all)"


def line_ranges(numbers: Sequence[int] | np.ndarray) -> str:
    """Describe ascending line numbers, as in "line 3" or "lines 1 to 6, 9"."""
    lines = np.asarray(numbers)
    breaks = np.flatnonzero(np.diff(lines) > 1)
    firsts = lines[np.append(0, breaks + 1)]
    lasts = lines[np.append(breaks, -1)]
    ranges = [
        f"{first} to {last}" if last > first else str(first)
        for first, last in zip(firsts[:_MOST_LISTED], lasts[:_MOST_LISTED], strict=True)
    ]
    rest = np.count_nonzero(lines > lasts[len(ranges) - 1])
    text = ", ".join(ranges) + (f" and {rest:,} more" if rest else "")
    return f"lines {text}" if len(lines) > 1 else f"line {text}"


def quoted(text: str) -> str:
    """Quote a piece of the file, shortened if it is long."""
    text = text.strip()
    return repr(text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "...")
