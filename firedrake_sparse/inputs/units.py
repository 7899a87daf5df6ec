"""The units that a problem's numbers are in: labels for figures, and factors for files."""

from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Annotated

from ..common.errors import InputError
from .keys import Key

if TYPE_CHECKING:
    import pint

CELSIUS = "°C"
KELVIN = "K"
_ZERO_CELSIUS = 273.15
# The usual ways to write a temperature's unit. To pint, "C" is the coulomb.
_TEMPERATURES = dict.fromkeys(["°C", "C", "degC", "deg C", "ºC", "℃"], CELSIUS) | {"K": KELVIN}
# To pint, this is a 96th of an inch. In a table it is a camera's pixel, which has no known size.
_PIXEL = "px"
# Each key's SI unit, and examples for a message.
_SI = {"length": "m", "power": "W", "time": "s"}
_EXAMPLES = {
    "length": '"m", "mm" or "in"',
    "state": '"°C" or "K"',
    "power": '"W", "kW" or "Btu/h"',
    "time": '"s", "min" or "h"',
}
_LONGEST_UNIT = 40
_EXPONENTS = {1: "", 2: "²", 3: "³"}


@dataclass(frozen=True, kw_only=True)
class Units:
    """The units of a problem's numbers. Any of them may be left out.

    They label the results, and convert no number in the problem. Only the lengths in files that
    state their own unit are converted. A label is "" where its unit is not known.
    """

    length: Annotated[str | None, Key("the unit of lengths")] = None
    state: Annotated[str | None, Key("the unit of the state")] = None
    power: Annotated[str | None, Key("the unit of a source's total")] = None
    time: Annotated[str | None, Key("the unit of time")] = None

    def __post_init__(self) -> None:
        for key, examples in _EXAMPLES.items():
            unit = getattr(self, key)
            if unit is None:
                continue
            if not _is_short_text(unit):
                raise InputError(
                    f"units.{key}: must be a text of 1 to {_LONGEST_UNIT} characters, "
                    f"such as {examples}, not {unit!r:.60}."
                )
            if key in _SI and conversion_factor(unit, _SI[key]) is None:
                raise InputError(f"units.{key}: {unit!r} is no unit of {key}, such as {examples}.")

    @property
    def is_temperature(self) -> bool:
        """Whether the state is a temperature. It may be one without a `kelvin_offset`, as in °F."""
        return self.state is not None and temperature_unit(self.state) is not None

    @property
    def state_name(self) -> str:
        """What to call the state."""
        return "temperature" if self.is_temperature else "state"

    @property
    def kelvin_offset(self) -> float | None:
        """What to add to the state to get kelvins. None unless it is in °C or K."""
        return {CELSIUS: _ZERO_CELSIUS, KELVIN: 0.0}.get(self.of_state)

    @property
    def is_in_metres_and_watts(self) -> bool:
        """Whether physical constants hold with their values in SI."""
        if self.length is None or self.power is None:
            return False
        return conversion_factor(self.length, "m") == conversion_factor(self.power, "W") == 1

    @property
    def of_length(self) -> str:
        """The label of a length or a coordinate."""
        return self.length or ""

    @property
    def of_state(self) -> str:
        """The label of the state, of a target and of a misfit."""
        if self.state is None:
            return ""
        return temperature_unit(self.state) or self.state

    @property
    def of_time(self) -> str:
        """The label of a time."""
        return self.time or ""

    @property
    def of_flux(self) -> str:
        """The label of what passes through a unit of a side."""
        return self._of_power_per_size(2)

    def of_size(self, dim: int) -> str:
        """Return the label of a length, an area or a volume."""
        if self.length is None or dim not in _EXPONENTS:
            return ""
        return self.length + _EXPONENTS[dim]

    def of_total(self, domain_dim: int) -> str:
        """Return the label of a source's total, or of a flow. In 2D it is per unit of depth."""
        return (self.power or "") if domain_dim == 3 else self._of_power_per_size(1)

    def of_energy(self, domain_dim: int) -> str:
        """Return the label of a total's integral over time."""
        if self.power is None or self.time is None or not self.of_total(domain_dim):
            return ""
        energy = "J" if (self.power, self.time) == ("W", "s") else f"{self.power}·{self.time}"
        return energy if domain_dim == 3 else f"{energy}/{self.length}"

    def of_density(self, domain_dim: int, is_distributed: bool) -> str:
        """Return the label of a source in a region, or else on a boundary.

        A 2D domain is a cross-section, so its densities have the units of those in 3D.
        """
        return self._of_power_per_size(3 if is_distributed else 2)

    def of_transfer(self, is_distributed: bool) -> str:
        """Return the label of a loss for each unit of the state, such as a film coefficient."""
        if self.power is None or self.length is None or self.state is None:
            return ""
        # A difference of one degree Celsius is one kelvin.
        step = self.of_state if self.kelvin_offset is None else KELVIN
        return f"{self.power}/({self.of_size(3 if is_distributed else 2)} {step})"

    def length_factor(self, from_unit: str) -> float | None:
        """Return what multiplies a length in `from_unit` to give it in these units.

        It is None if there is no unit of length here, or if `from_unit` is none.
        """
        return None if self.length is None else conversion_factor(from_unit, self.length)

    def _of_power_per_size(self, dim: int) -> str:
        if self.power is None or self.length is None:
            return ""
        return f"{self.power}/{self.of_size(dim)}"


NO_UNITS = Units()


def with_unit(text: str, label: str) -> str:
    """Return a figure's text with its unit's label after it, if it has one."""
    return f"{text} {label}" if label else text


def heading(text: str, label: str) -> str:
    """Return a column's heading with its unit's label in brackets, if it has one."""
    return f"{text} ({label})" if label else text


def conversion_factor(from_unit: str, to_unit: str) -> float | None:
    """Return how many of `to_unit` make one `from_unit`, or None if they are not of one kind."""
    if from_unit == to_unit:
        return 1.0
    source = _parsed(from_unit)
    goal = _parsed(to_unit)
    if source is None or goal is None or source.dimensionality != goal.dimensionality:
        return None
    factor = _registry().Quantity(1.0, source).m_as(goal)
    # pint's products of prefixes are off in the last digit, and 1 mm should be 0.001 m exactly.
    return float(f"{factor:.15g}")


def temperature_unit(text: str) -> str | None:
    """Return the symbol of the temperature's unit that a text names, or None if it names none."""
    if text in _TEMPERATURES:
        return _TEMPERATURES[text]
    unit = _parsed(text)
    if unit is None and text.istitle():
        unit = _parsed(text.lower())  # People write Celsius and Kelvin.
    if unit is None or unit.dimensionality != "[temperature]":
        return None
    return f"{unit:~P}"


def _is_short_text(text: object) -> bool:
    if not isinstance(text, str):
        return False
    return text.isprintable() and bool(text.strip()) and len(text) <= _LONGEST_UNIT


@cache
def _parsed(text: str) -> "pint.Unit | None":
    """Return the unit that a text names, or None."""
    # pint evaluates arithmetic, and would never finish 9**9**9. It gets names and quotients only.
    has_only_names = all(letter.isalpha() or letter in "°_/ " for letter in text)
    if text == _PIXEL or not has_only_names or not _is_short_text(text):
        return None
    registry = _registry()
    try:
        return registry.parse_units(text)
    except Exception:  # Its parser raises errors of many kinds, down to AssertionError.
        return None


@cache
def _registry() -> "pint.UnitRegistry":
    import pint  # It is slow to load, and a problem in m, W, s and °C or K has no need of it.

    return pint.UnitRegistry()
