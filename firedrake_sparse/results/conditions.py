"""A problem's conditions, loads and terms in words."""

from collections.abc import Mapping, Sequence
from typing import cast

from ..common.errors import InputError
from ..inputs.boundary import Convection, Radiation
from ..inputs.entries import is_listed
from ..inputs.problem import Boundary
from ..inputs.scope import Scope
from ..inputs.units import NO_UNITS, Units
from ..inputs.values import constant_value

# A longer formula is cut short.
_LONGEST = 70


def datum_in_words(datum: object, scope: Scope) -> str:
    """A number's value, or a formula's text."""
    if isinstance(datum, Mapping):
        return ", ".join(f"{datum_in_words(entry, scope)} in {tag}" for tag, entry in datum.items())
    if is_listed(datum):
        entries = [datum_in_words(entry, scope) for entry in cast(Sequence, datum)]
        return f"[{', '.join(entries)}]"
    number = _number(datum, scope)
    if number is not None:
        return f"{number:.6g}"
    if not isinstance(datum, str):
        return "a function" if callable(datum) else "a field"
    text = " ".join(datum.split())
    return text if len(text) <= _LONGEST else text[: _LONGEST - 3] + "..."


def quantity_in_words(datum: object, scope: Scope, label: str) -> str:
    """A datum with the `label` of its unit. A formula is put in brackets before that."""
    words = datum_in_words(datum, scope)
    if not label:
        return words
    if isinstance(datum, Mapping):
        return ", ".join(
            f"{quantity_in_words(entry, scope, label)} in {tag}" for tag, entry in datum.items()
        )
    if _number(datum, scope) is not None or (isinstance(datum, str) and datum.isidentifier()):
        return f"{words} {label}"
    return f"({words}) {label}" if isinstance(datum, str) else words


def loss_in_words(coefficient: object, scope: Scope, units: Units, is_distributed: bool) -> str:
    """A loss in proportion to the state, in a region or else on a side."""
    label = units.of_transfer(is_distributed)
    words = quantity_in_words(coefficient, scope, label)
    if label:
        return f"loses {words} times the {units.state_name}"
    return f"loses {words} per unit of {units.state_name}"


def condition_in_words(condition: Boundary, scope: Scope, units: Units = NO_UNITS) -> str:
    if condition.dirichlet is not None:
        return f"held at {quantity_in_words(condition.dirichlet, scope, units.of_state)}"
    parts = _neumann_and_robin(condition, scope, units)
    if isinstance(condition.convection, Convection):
        h = quantity_in_words(condition.convection.h, scope, units.of_transfer(False))
        air = quantity_in_words(condition.convection.ambient, scope, units.of_state)
        parts.append(f"convects to {air} with h = {h}")
    if isinstance(condition.radiation, Radiation):
        emissivity = datum_in_words(condition.radiation.emissivity, scope)
        walls = quantity_in_words(condition.radiation.ambient, scope, units.of_state)
        parts.append(f"radiates to {walls} with emissivity {emissivity}")
    if condition.nonlinearity is not None:
        parts.append(f"loses {quantity_in_words(condition.nonlinearity, scope, units.of_flux)}")
    return " and ".join(parts) or "insulated"


def _neumann_and_robin(condition: Boundary, scope: Scope, units: Units) -> list[str]:
    neumann = 0 if condition.neumann is None else condition.neumann
    flux = _number(neumann, scope)
    film = _number(0 if condition.robin is None else condition.robin, scope)
    if film and flux is not None:
        sign = "+" if flux / film < 0 else "-"
        ambient = quantity_in_words(abs(flux / film), scope, units.of_state)
        factor = quantity_in_words(film, scope, units.of_transfer(False))
        return [f"loses {factor} * ({units.state_name} {sign} {ambient})"]
    parts = []
    if flux != 0:
        parts.append(f"gains {quantity_in_words(neumann, scope, units.of_flux)}")
    if film != 0:
        parts.append(loss_in_words(condition.robin, scope, units, is_distributed=False))
    return parts


def _number(datum: object, scope: Scope) -> float | None:
    try:
        return constant_value(datum, "", scope)
    except InputError:  # It is a formula in the state.
        return None
