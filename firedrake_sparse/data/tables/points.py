"""What holds for every table of points, be they a field's or sensors."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ...common.errors import InputError
from .cells import read_numbers
from .notes import quoted
from .roles import Content, Roles
from .stated_units import coordinate_factors, note_units

_STATISTIC = (
    r"average|avg|mean|median|total|sum|subtotal|std|stdev|std\.? ?dev|standard deviation"
    r"|mittelwert|durchschnitt|summe|gesamt|moyenne|somme|promedio"
)
# The label of a row that a spreadsheet's user computed from the others.
_SUMMARY = re.compile(
    r"(?:grand |overall )?"
    rf"(?:(?:{_STATISTIC})s?(?: of .*| \(.*\))?|(?P<least>min|minimum)|(?P<largest>max|maximum))"
    r"(?: values?)?[.:]?",
    re.IGNORECASE,
)


class PointRows(NamedTuple):
    """A table's `points`, and its other `numbers`, of which the first are in `value_unit`."""

    points: np.ndarray
    numbers: np.ndarray
    value_unit: str


def read_points(
    roles: Roles,
    coordinates: Sequence[int],
    others: Sequence[int],
    may_be_nan: Collection[int] = (),
    length: str | None = None,
) -> PointRows:
    """Return the numbers in the columns of the `coordinates`, and those in the `others`.

    The first of the others is the value. Coordinates that state their unit are converted to the
    unit `length`, if that is given.
    """
    table = roles.table
    count = len(coordinates)
    numbers = read_numbers(table, [*coordinates, *others], may_be_nan)
    stated = numbers.units[:count]
    value_unit = numbers.units[count]
    factors = coordinate_factors(table, coordinates, stated, length)
    note_units(table, stated, value_unit, length)
    _refuse_summary_rows(roles, numbers.values[:, : count + 1])
    return PointRows(factors * numbers.values[:, :count], numbers.values[:, count:], value_unit)


def _refuse_summary_rows(roles: Roles, values: np.ndarray) -> None:
    """Refuse a row that sums up the others, such as one labelled "Average".

    One labelled "Max" may be a point, unless it has the others' largest numbers.
    """
    table = roles.table
    # A column that numbers the rows may have a label in the last.
    with_labels = roles.free(Content.LABELS, Content.TEXT) + roles.free(Content.NUMBERS)[:1]
    for column in sorted(with_labels):
        labels = list(map(str.strip, table.columns[column]))
        summaries = list(filter(None, map(_SUMMARY.fullmatch, labels)))
        if len(summaries) == len(labels):
            continue  # The column says what kind of reading each row is.
        by_label = {found[0]: found for found in summaries}
        for label, found in by_label.items():
            row = labels.index(label)
            others = np.delete(values, row, axis=0)
            if found["least"] and (values[row] != others.min(axis=0)).any():
                continue
            if found["largest"] and (values[row] != others.max(axis=0)).any():
                continue
            raise InputError(
                f"line {table.lines[row]} is labelled {quoted(label)}, so it seems to sum up "
                "the other rows. Remove it, or give it another label if it is a point."
            )
