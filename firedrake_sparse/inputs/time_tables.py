"""A value that is given at some times."""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from ..common.errors import InputError

TIME = "t"
# A schedule's table has these columns before those of the actuators.
STEP_COLUMNS = ("start", "end")
_TIME_COLUMNS = (TIME, "time")
_VALUE = "value"


class TimeTable(float):
    """It is linear between its rows, and jumps at a time that stands twice.

    As a number it is its value at time 0, so that it passes wherever a number does.
    """

    key: str
    written: dict[str, list]
    times: np.ndarray
    values: np.ndarray

    def at(self, time: Any) -> Any:
        """Return the value at a time, or at each of an array. At a jump it is the earlier one."""
        return _interpolated(self.times, self.values, time)


def is_time_table(given: object) -> bool:
    """Return whether a value is written as a table of times and values."""
    if not isinstance(given, Mapping):
        return False
    return any(
        given.keys() == {name, _VALUE} and isinstance(given[name], list | tuple | np.ndarray)
        for name in _TIME_COLUMNS
    )


def time_table(given: Mapping, key: str, number: Callable[[object, str], float]) -> TimeTable:
    """Read a table. `number` evaluates an entry, and refuses it under a key."""
    (name,) = given.keys() - {_VALUE}
    is_listed = isinstance(given[_VALUE], list | tuple | np.ndarray)
    if not is_listed or len(given[_VALUE]) != len(given[name]) or len(given[name]) < 2:
        raise InputError(f"{key}: needs one value for each time, and at least two of them.")
    times, values = (
        np.array([number(entry, f"{key}.{column}") for entry in given[column]], float)
        for column in (name, _VALUE)
    )
    for before, after in pairwise(times):
        if after < before:
            raise InputError(f"{key}.{name}: must rise, but {after:g} follows {before:g}.")
    thrice = times[2:][times[2:] == times[:-2]]
    if len(thrice):
        raise InputError(f"{key}.{name}: has {thrice[0]:g} three times. A jump needs it twice.")
    table = TimeTable(_interpolated(times, values, 0.0))
    table.key = key
    table.written = {column: list(entries) for column, entries in given.items()}
    table.times = times
    table.values = values
    return table


def _interpolated(times: np.ndarray, values: np.ndarray, time: Any) -> Any:
    after = np.searchsorted(times, time).clip(1, len(times) - 1)
    gap = times[after] - times[after - 1]
    share = np.clip((time - times[after - 1]) / np.where(gap > 0, gap, np.inf), 0, 1)
    return values[after - 1] + share * (values[after] - values[after - 1])
