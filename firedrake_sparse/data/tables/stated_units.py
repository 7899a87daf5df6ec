"""The units that a table states, against those of the problem."""

from collections.abc import Sequence

import numpy as np

from ...common.errors import InputError
from ...inputs.units import Units, conversion_factor, temperature_unit
from .names import plain_unit
from .notes import quoted
from .table import TextTable

# Temperatures, by the spelling that `plain_unit` gives them.
_TEMPERATURES = {"c": "°C", "k": "K", "f": "°F", "℉": "°F"}


def temperature_in(stated: str) -> str | None:
    """Return the symbol of a column's unit if it is a temperature's, and otherwise None."""
    return _TEMPERATURES.get(plain_unit(stated)) or temperature_unit(stated)


def temperature_conflict(stated: str, units: Units) -> str | None:
    """Say so, if values in the `stated` unit are temperatures on another scale than the state."""
    if not stated or not units.is_temperature:
        return None
    symbol = temperature_in(stated)
    if symbol in (None, units.of_state):
        return None
    return f"its values are in {symbol}, and units.state is {units.of_state}"


def coordinate_factors(
    table: TextTable, columns: Sequence[int], stated: Sequence[str], length: str | None
) -> np.ndarray:
    """Return what multiplies each column of coordinates, to give it in the unit `length`.

    `stated` has each column's own unit, or "". Without a `length`, nothing is converted.
    """
    if length is None:
        _require_one_unit(table, columns, stated)
        return np.ones(len(columns))
    units = [unit or table.length_unit for unit in stated]
    factors = np.array(
        [_factor(table, column, unit, length) for column, unit in zip(columns, units, strict=True)]
    )
    unstated = [column for column, unit in zip(columns, units, strict=True) if not unit]
    if unstated and (factors != 1).any():
        raise InputError(
            f"its coordinates are converted to {length}, but {table.describe(unstated)} states no "
            "unit, as the others do. Add it to the header, or give a scale."
        )
    return factors


def note_units(table: TextTable, stated: Sequence[str], of_values: str, length: str | None) -> None:
    """Say which units the table states for its coordinates and values, and what is converted."""
    own = [unit or table.length_unit for unit in stated]
    distinct = {plain_unit(unit): unit for unit in reversed(own) if unit}
    of_coordinates = ", ".join(filter(None, own) if len(distinct) > 1 else distinct.values())
    units = {"the coordinates": of_coordinates, "the values": of_values}
    given = " and ".join(f"{what} in {unit}" for what, unit in units.items() if unit)
    if length is None:
        if given:
            table.notes.add(f"It gives {given}. Units are not converted.")
        return
    if given:
        table.notes.add(f"It gives {given}.")
    if not of_coordinates:
        table.notes.add(f"Its coordinates state no unit, and are taken to be in {length}.")
    elif of_coordinates != length:
        table.notes.add(f"The coordinates are converted to {length}.")


def _require_one_unit(table: TextTable, columns: Sequence[int], stated: Sequence[str]) -> None:
    units = [unit for unit in stated if unit]
    if len(set(map(plain_unit, units))) > 1:
        raise InputError(
            f"its coordinates have different units: {', '.join(units)}, in "
            f"{table.describe(columns)}. With units.length and no scale, each is converted."
        )


def _factor(table: TextTable, column: int, unit: str, length: str) -> float:
    if not unit:
        return 1.0
    # Some programs write a whole header in capitals, and no length's symbol is all capitals.
    factor = conversion_factor(unit.lower() if unit.isupper() else unit, length)
    if factor is None:
        raise InputError(
            f"the column {table.describe([column])} is in {quoted(unit)}, which is no known unit "
            f"of length, so it cannot be converted to {length}. Mend the header, or give a scale."
        )
    return factor
