"""A table whose layout is known, and whose cells are still text."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .names import ColumnName
from .notes import Notes, listed, quoted


@dataclass(frozen=True)
class TextTable:
    """A table's columns, with the line number of each row in `lines`.

    A table without a header has no `names`. `length_unit` is the unit that the text above the
    header gives for the coordinates, if any.
    """

    names: Sequence[ColumnName]
    columns: Sequence[Sequence[str]]
    lines: np.ndarray
    delimiter: str
    length_unit: str
    notes: Notes

    def describe(self, columns: Sequence[int]) -> str:
        """List these columns for a message: by name, or else by their number from 1."""
        return listed([self._title(column) for column in columns])

    def _title(self, column: int) -> str:
        name = self.names[column].text if self.names else ""
        return quoted(name) if name else str(column + 1)
