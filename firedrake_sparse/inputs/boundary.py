"""The conditions on the boundary."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated

from .keys import Datum, Key, OfState, Sign, read_by, read_table_of_data
from .records import as_record


@dataclass(frozen=True, kw_only=True)
class Convection:
    """A side loses h (state − ambient)."""

    h: Annotated[Datum, Key("the film coefficient", sign=Sign.NOT_NEGATIVE)]
    ambient: Annotated[Datum, Key("the fluid's temperature")]


@dataclass(frozen=True, kw_only=True)
class Radiation:
    """A side loses emissivity σ (T⁴ − ambient⁴), with both temperatures taken in kelvins."""

    emissivity: Annotated[Datum, Key("from 0 to 1", sign=Sign.NOT_NEGATIVE)]
    ambient: Annotated[Datum, Key("the surroundings' temperature")]


_Convection = Annotated[Convection | Mapping[str, Datum] | None, read_by(read_table_of_data)]
_Radiation = Annotated[Radiation | Mapping[str, Datum] | None, read_by(read_table_of_data)]


@dataclass(frozen=True, kw_only=True)
class Boundary:
    """The condition on one part of the boundary.

    Either state = dirichlet, or diffusion ∂state/∂n + robin state + nonlinearity = neumann.
    `convection` and `radiation` are further losses, which add to the second kind.
    """

    dirichlet: Annotated[Datum, Key("the state's value")] = None
    neumann: Annotated[Datum, Key("the flux into the domain")] = None
    robin: Annotated[
        Datum, Key("the flux out, for each unit of the state", sign=Sign.NOT_NEGATIVE)
    ] = None
    nonlinearity: Annotated[OfState, Key("the flux out, as an expression in the state")] = None
    convection: Annotated[_Convection, Key("h and ambient", sign=Sign.NOT_NEGATIVE)] = None
    radiation: Annotated[_Radiation, Key("emissivity and ambient")] = None


def as_boundary(value: object, key: str) -> Boundary:
    """Read a condition, so that its convection and its radiation are records too."""
    side = as_record(Boundary, value, key)
    if side.convection is not None:
        side = replace(side, convection=as_record(Convection, side.convection, f"{key}.convection"))
    if side.radiation is not None:
        side = replace(side, radiation=as_record(Radiation, side.radiation, f"{key}.radiation"))
    return side


def exchanges_of(side: Boundary) -> dict[str, Convection | Radiation]:
    """Return the convection and the radiation of a problem's side, if it has them, by key."""
    given = {"convection": side.convection, "radiation": side.radiation}
    return {key: each for key, each in given.items() if isinstance(each, Convection | Radiation)}
