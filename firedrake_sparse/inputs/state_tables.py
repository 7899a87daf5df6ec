"""A conductivity that is given by its values at some states."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..common.errors import InputError
from .expressions import STATE
from .scope import Scope, as_written
from .values import as_number

_VALUE = "value"
# Each row becomes a term of a kernel.
_MOST_ROWS = 50


@dataclass(frozen=True)
class StateTable:
    """It is linear between its rows, and keeps its first and last `value` beyond them."""

    state: tuple[float, ...]
    value: tuple[float, ...]


def with_state_tables(datum: object, key: str, scope: Scope) -> object:
    """Read the tables of states in a datum, which may be one, or have one for some regions."""
    if isinstance(datum, StateTable):
        datum = {STATE: datum.state, _VALUE: datum.value}
    if not isinstance(datum, Mapping):
        return datum
    if _is_state_table(datum):
        return _state_table(datum, key, scope)
    return {tag: with_state_tables(entry, f"{key}.{tag}", scope) for tag, entry in datum.items()}


def _is_state_table(table: Mapping) -> bool:
    is_listed = isinstance(table.get(STATE), list | tuple | np.ndarray)
    return is_listed and table.keys() == {STATE, _VALUE}


def _state_table(table: Mapping, key: str, scope: Scope) -> StateTable:
    count = len(table[STATE])
    is_listed = isinstance(table[_VALUE], list | tuple | np.ndarray)
    if not is_listed or len(table[_VALUE]) != count or not 2 <= count <= _MOST_ROWS:
        raise InputError(f"{key}: needs one value for each state, and 2 to {_MOST_ROWS} of them.")

    def column(name: str) -> tuple[float, ...]:
        return tuple(as_number(as_written(each), f"{key}.{name}", scope) for each in table[name])

    states = column(STATE)
    values = column(_VALUE)
    for before, after in pairwise(states):
        if after <= before:
            raise InputError(f"{key}.{STATE}: must rise, but {after:g} follows {before:g}.")
    if min(values) <= 0:
        raise InputError(f"{key}.{_VALUE}: must be greater than 0, not {min(values):g}.")
    return StateTable(states, values)
