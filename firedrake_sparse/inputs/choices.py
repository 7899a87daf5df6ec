"""The ways to choose faces and regions in [domain.boundaries] and [domain.regions].

They are checked here, without a mesh.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import TypeGuard

from ..common.errors import InputError, unknown
from .expressions import CONDITIONS, Operation, parse
from .primitives import PRIMITIVES, Point, Primitive, is_sequence, read_point, read_primitive
from .scope import Scope
from .values import DEFAULT, Tag


@dataclass(frozen=True)
class Listed:
    """The faces or regions with these names or numbers."""

    tags: tuple[str | int, ...]


@dataclass(frozen=True)
class Near:
    """The face that is nearest to a point."""

    point: Point


@dataclass(frozen=True)
class Colour:
    """The faces of one colour, which is written as "#rrggbb"."""

    code: str


@dataclass(frozen=True)
class FacePart:
    """What lies `on` some faces, `inside` a shape, and `outside` others.

    It also leaves out the boundaries that are listed in `without`.
    """

    on: Listed
    inside: Primitive | None = None
    outside: tuple[Primitive, ...] = ()
    without: Listed = Listed(())

    @property
    def shapes(self) -> tuple[Primitive, ...]:
        return self.outside if self.inside is None else (self.inside, *self.outside)


# An `Operation` is a condition on the coordinates.
Choice = Operation | Listed | Near | Colour | FacePart | Primitive

# The keys that a choice may have if it is a table, by what is chosen.
_WAYS = {"boundaries": ("near", "colour", "on"), "regions": tuple(PRIMITIVES)}
_KEYS_OF_PART = ("on", "inside", "outside")


def choices(kind: str, table: Mapping[str, object]) -> dict[str, Choice]:
    """Read a table of choices. `kind` is "boundaries" or "regions"."""
    for name in table:
        if not isinstance(name, str) or name.strip().isdigit() or name in ("", DEFAULT):
            raise InputError(
                f"domain.{kind}.{name}: a name cannot be empty, a number or {DEFAULT!r}. "
                "Choose another."
            )
    return {name: _choice(given, f"domain.{kind}.{name}", kind) for name, given in table.items()}


def with_values(given: object, scope: Scope) -> object:
    """Put the parameters' values into a choice's condition, points and lengths.

    Tags stay as they are.
    """
    if isinstance(given, str) and re.search("[<>=]", given):
        return scope.spelled_out(given)
    return _with_numbers(given, scope, is_place=False)


def _with_numbers(given: object, scope: Scope, is_place: bool) -> object:
    """`is_place` says that `given` is part of a point or a shape."""
    if isinstance(given, Mapping):
        return {
            key: _with_numbers(value, scope, is_place or key in ("near", *PRIMITIVES))
            for key, value in given.items()
        }
    if isinstance(given, list):
        return [_with_numbers(each, scope, is_place) for each in given]
    return scope.spelled_out(given) if is_place and isinstance(given, str) else given


def _choice(given: object, key: str, kind: str) -> Choice:
    ways = _WAYS[kind]
    if isinstance(given, str) and kind == "boundaries":
        return _condition(given, key)
    if not isinstance(given, Mapping):
        return _listed(given, key, f", or be a table with {' or '.join(ways)}")
    if kind == "regions":
        return read_primitive(given, key)
    if given.keys() & _KEYS_OF_PART:
        return _face_part(given, key)
    if given.keys() & PRIMITIVES:
        raise InputError(
            f"{key}: a shape needs the face that it lies on, "
            'as in { on = "top", inside = { box = ... } }.'
        )
    if len(given) != 1:
        raise InputError(f"{key}: must have just one key: {' or '.join(ways)}.")
    way, value = next(iter(given.items()))
    if way not in ways:
        raise InputError(f"{key}: {unknown('key', way, ways)}")
    if way == "near":
        return Near(read_point(value, f"{key}.near"))
    return _colour(value, f"{key}.colour")


def _listed(given: object, key: str, other_ways: str = "") -> Listed:
    tags = tuple(given) if is_sequence(given) else (given,)
    if not tags or not all(map(is_tag, tags)):
        raise InputError(f"{key}: must list numbers or names{other_ways}.")
    return Listed(tags)


def _face_part(given: Mapping[str, object], key: str) -> FacePart:
    for name in given:
        if name not in _KEYS_OF_PART:
            raise InputError(f"{key}: {unknown('key', name, _KEYS_OF_PART)}")
    if "on" not in given:
        raise InputError(f"{key}.on: is required. It names the faces that this is a part of.")
    inside = read_primitive(given["inside"], f"{key}.inside") if "inside" in given else None
    outside = given.get("outside", ())
    entries = list(outside) if is_sequence(outside) else [outside]
    if inside is None and not entries:
        raise InputError(f"{key}: needs inside or outside, or both.")
    shapes = [read_primitive(each, f"{key}.outside") for each in entries if not is_tag(each)]
    without = Listed(tuple(filter(is_tag, entries)))
    return FacePart(_listed(given["on"], f"{key}.on"), inside, tuple(shapes), without)


def _condition(text: str, key: str) -> Operation:
    formula = parse(text, key)
    if not isinstance(formula, Operation) or formula.name not in CONDITIONS:
        raise InputError(
            f"{key}: must be a condition on the coordinates, such as 'z > 0.5', not {text!r}."
        )
    return formula


def _colour(given: object, key: str) -> Colour:
    if not isinstance(given, str) or not re.fullmatch(r"#[\da-fA-F]{6}", given):
        raise InputError(f"{key}: must be written as '#rrggbb', not {given!r}.")
    return Colour(given.lower())


def is_tag(given: object) -> TypeGuard[Tag]:
    return isinstance(given, str | Integral) and not isinstance(given, bool)
