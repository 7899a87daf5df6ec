"""A problem's conditions, loads and terms in words."""

from collections.abc import Mapping, Sequence
from typing import cast

from ..common.errors import InputError
from ..inputs.boundary import Convection, Radiation
from ..inputs.problem import Boundary, is_listed
from ..inputs.scope import Scope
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


def condition_in_words(condition: Boundary, scope: Scope) -> str:
    if condition.dirichlet is not None:
        return f"held at {datum_in_words(condition.dirichlet, scope)}"
    neumann = 0 if condition.neumann is None else condition.neumann
    flux = _number(neumann, scope)
    film = _number(0 if condition.robin is None else condition.robin, scope)
    parts = []
    if film and flux is not None:
        ambient = flux / film
        parts.append(f"loses {film:.6g} * (state {'+' if ambient < 0 else '-'} {abs(ambient):.6g})")
    else:
        if flux != 0:
            parts.append(f"gains {datum_in_words(neumann, scope)}")
        if film != 0:
            parts.append(f"loses {datum_in_words(condition.robin, scope)} per unit of state")
    if isinstance(condition.convection, Convection):
        h = datum_in_words(condition.convection.h, scope)
        air = datum_in_words(condition.convection.ambient, scope)
        parts.append(f"convects to {air} with h = {h}")
    if isinstance(condition.radiation, Radiation):
        emissivity = datum_in_words(condition.radiation.emissivity, scope)
        walls = datum_in_words(condition.radiation.ambient, scope)
        parts.append(f"radiates to {walls} with emissivity {emissivity}")
    if condition.nonlinearity is not None:
        parts.append(f"loses {datum_in_words(condition.nonlinearity, scope)}")
    return " and ".join(parts) or "insulated"


def _number(datum: object, scope: Scope) -> float | None:
    try:
        return constant_value(datum, "", scope)
    except InputError:  # It is a formula in the state.
        return None
