"""Users' numbers, data and tags, wherever they stand."""

import math
from collections.abc import Iterator, Sequence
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
# A number this large counts as infinite, since arithmetic on it would overflow.
_HUGE = 1e300


class OfCoordinates(Protocol):
    """A function from SpatialCoordinate to UFL.

    A UFL expression on the mesh can be called too, and so counts as one.
    """

    def __call__(self, x: "Expr", /) -> "Expr | float": ...


class Sampled:
    """The base class of `Field`, which stands for data that are known by their values."""


def constant_value(datum: object, key: str, scope: Scope = NO_NAMES) -> float | None:
    """Return the datum's value if it is a plain number, and None if it may vary."""
    if isinstance(datum, str):
        return scope.number(datum, key)
    if isinstance(datum, Derived) and scope.parameters:
        return scope.number(datum.text, key)
    if isinstance(datum, Real) and not isinstance(datum, bool):
        if not -_HUGE < cast(float, datum) < _HUGE:
            raise InputError(f"{key}: must be finite, not {datum}.")
        return float(datum)
    if callable(datum) or isinstance(datum, Sampled):  # UFL expressions are callable too.
        return None
    raise InputError(f"{key}: must be a number or an expression, not {datum!r}.")


def as_number(value: object, key: str, scope: Scope = NO_NAMES) -> float:
    """Return the value as a finite number, or refuse it under the name `key`."""
    number = constant_value(value, key, scope)
    if number is not None:
        return number
    try:
        # It may be a Firedrake Constant.
        return as_number(float(cast(float, value)), key)
    except (TypeError, ValueError):
        raise InputError(f"{key}: must be a number, not {value!r}.") from None


def as_positive(value: object, key: str) -> float:
    """Return the value as a number greater than 0, or refuse it."""
    number = as_number(value, key)
    if number <= 0:
        raise InputError(f"{key}: must be greater than 0, not {number:g}.")
    return number


def as_count(value: object, key: str) -> int:
    """Return the value as a whole number of at least 1, or refuse it."""
    number = as_number(value, key)
    if number < 1 or not number.is_integer():
        raise InputError(f"{key}: must be a whole number of at least 1, not {number:g}.")
    return int(number)


def as_tags(tags: Tag | Sequence[Tag]) -> list[Tag]:
    """Return one tag or several as a list."""
    if isinstance(tags, list | tuple | set):
        return list(tags)
    return [cast(Tag, tags)]


def faults_of_place(
    key: str, region: Tag | Sequence[Tag] | None, boundary: Tag | Sequence[Tag] | None
) -> Iterator[str]:
    """Yield a message for each fault of a table that may name a region or a boundary."""
    places = [tags for tags in (region, boundary) if tags is not None]
    if len(places) > 1:
        yield f"{key}: give either region or boundary."
    if not all(map(as_tags, places)):
        yield f"{key}: its list is empty."


def as_limit(value: object, key: str, scope: Scope = NO_NAMES) -> float:
    """Return the value as a whole number of at least 1, or as inf for no limit."""
    if value in (math.inf, "inf"):
        return math.inf
    return as_count(as_number(value, key, scope), key)
