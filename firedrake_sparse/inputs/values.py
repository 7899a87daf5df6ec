"""Users' numbers, data and tags, wherever they stand."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Protocol, TypeAlias, cast

from ..common.errors import InputError
from .scope import NO_NAMES, Derived, Scope

if TYPE_CHECKING:
    from ufl.core.expr import Expr

# The name or number of a region or a boundary.
Tag = str | int
# What TOML can hold.
Value: TypeAlias = bool | int | float | str | list["Value"] | dict[str, "Value"]
Tables = dict[str, dict[str, Value]]
# The key for whatever a table by region or by boundary does not list.
DEFAULT = "default"


class OfCoordinates(Protocol):
    """A function from SpatialCoordinate to UFL. UFL on the mesh can be called too, and so counts as one."""

    def __call__(self, x: "Expr", /) -> "Expr | float": ...


class Sampled:
    """Data that are known by their values. `Field` has the keys."""


def constant_value(datum: object, key: str, scope: Scope = NO_NAMES) -> float | None:
    """The datum's value if it is a plain number, and None if it may vary."""
    if isinstance(datum, str):
        return scope.number(datum, key)
    if isinstance(datum, Derived) and scope.parameters:
        return scope.number(datum.text, key)
    if isinstance(datum, Real) and not isinstance(datum, bool):
        if not -1e300 < cast(float, datum) < 1e300:
            raise InputError(f"{key}: must be finite, not {datum}.")
        return float(datum)
    if callable(datum) or isinstance(datum, Sampled):  # UFL expressions are callable too.
        return None
    raise InputError(f"{key}: must be a number or an expression, not {datum!r}.")


def as_number(value: object, key: str, scope: Scope = NO_NAMES) -> float:
    number = constant_value(value, key, scope)
    if number is None:
        try:
            return as_number(float(cast(float, value)), key)  # A Firedrake Constant.
        except (TypeError, ValueError):
            raise InputError(f"{key}: must be a number, not {value!r}.") from None
    return number


def as_positive(value: object, key: str) -> float:
    if (number := as_number(value, key)) <= 0:
        raise InputError(f"{key}: must be greater than 0, not {number:g}.")
    return number


def as_count(value: object, key: str) -> int:
    if (number := as_number(value, key)) < 1 or not number.is_integer():
        raise InputError(f"{key}: must be a whole number of at least 1, not {number:g}.")
    return int(number)


def as_tags(tags: Tag | Sequence[Tag]) -> list[Tag]:
    return list(tags) if isinstance(tags, list | tuple | set) else [tags]  # type: ignore[list-item]


def as_limit(value: object, key: str, scope: Scope = NO_NAMES) -> float:
    """A whole number, or inf for no limit."""
    return math.inf if value in (math.inf, "inf") else as_count(as_number(value, key, scope), key)
