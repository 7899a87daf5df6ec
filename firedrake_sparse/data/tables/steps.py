"""One time step of a table that has several, in a column each or by a column of times."""

from collections.abc import Sequence

import numpy as np

from ...common.errors import InputError
from .names import ColumnName
from .notes import listed
from .roles import Content, Roles
from .table import TextTable

# A time is the one asked for if they agree to single precision, in which some programs keep it.
_SAME_TIME = 1e-7


def columns_at(table: TextTable, columns: Sequence[int], time: float | None) -> list[int]:
    """Keep those of the columns that have this time, and those whose names give none."""
    times = {column: table.names[column].time for column in columns}
    known = sorted({each for each in times.values() if each is not None})
    if not known:
        return list(columns)
    chosen = _choose(known, time)
    return [column for column in columns if times[column] in (chosen, None)]


def time_column(roles: Roles, is_asked_for: bool) -> int | None:
    """Return the free column that has each row's time.

    A plain t may be a temperature, so it counts only if a time is asked for.
    """
    names = roles.table.names

    def is_time(name: ColumnName) -> bool:
        if name.quantity == "t":
            return is_asked_for or name.unit == "s"
        return name.quantity.casefold() == "time"

    found = [column for column in roles.free(Content.NUMBERS) if is_time(names[column])]
    return roles.only(found, "time") if found else None


def rows_at(
    table: TextTable, times: np.ndarray, points: np.ndarray, time: float | None
) -> np.ndarray:
    """Return a mask of the rows of this time."""
    known, counts = np.unique(times, return_counts=True)
    if time is None and len(known) > 1:
        has_equal_steps = counts.min() == counts.max() > 1
        if not has_equal_steps and len(np.unique(points, axis=0)) == len(points):
            table.notes.add("Its points were each taken at one time, and are all used together.")
            return np.ones(len(times), bool)
    chosen = _choose(known.tolist(), time)
    if len(known) > 1:
        table.notes.add(
            f"Used the rows of the time {chosen:.10g}, and skipped those of the other times."
        )
    return times == chosen


def _choose(known: list[float], time: float | None) -> float:
    """Return the known time that the key time means, or without that key the only one."""
    if time is None and len(known) == 1:
        return known[0]
    choices = listed([f"{each:.10g}" for each in known])
    if time is None:
        raise InputError(f"it has several time steps: {choices}. Choose one with time.")
    nearest = min(known, key=lambda each: abs(each - time))
    if abs(nearest - time) > _SAME_TIME * abs(time):
        raise InputError(f"it has no step at the time {time:.10g}, only at {choices}.")
    return nearest
