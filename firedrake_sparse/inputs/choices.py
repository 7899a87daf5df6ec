"""The ways to choose faces and regions in [domain.boundaries] and [domain.regions].

They are checked here, without a mesh.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TypeGuard

import numpy as np

from ..common.errors import InputError, unknown
from .expressions import CONDITIONS, Operation, parse
from .scope import Scope
from .values import DEFAULT, as_number

Point = tuple[float, ...]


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
class Box:
    """What lies in a box, which has this lowest and this highest corner."""

    low: Point
    high: Point


# An `Operation` is a condition on the coordinates.
Choice = Operation | Listed | Near | Colour | Box

# The keys that a choice may have if it is a table, by what is chosen.
_WAYS = {"boundaries": ("near", "colour"), "regions": ("box",)}


def choices(kind: str, table: Mapping[str, object]) -> dict[str, Choice]:
    """Read a table of choices. `kind` is "boundaries" or "regions"."""
    for name in table:
        if not isinstance(name, str) or name.strip().isdigit() or name in ("", DEFAULT):
            raise InputError(
                f"domain.{kind}.{name}: a name cannot be empty, a number or {DEFAULT!r}. "
                "Choose another."
            )
    return {name: _choice(given, f"domain.{kind}.{name}", kind) for name, given in table.items()}


def with_values(given: object, scope: Scope, is_place: bool = False) -> object:
    """Put the parameters' values into a choice's condition or coordinates.

    Tags stay as they are. `is_place` says that `given` is part of a point or a box.
    """
    if isinstance(given, Mapping):
        table = dict(given)
        for way in table.keys() & {"near", "box"}:
            table[way] = with_values(table[way], scope, is_place=True)
        return table
    if isinstance(given, list) and is_place:
        return [with_values(each, scope, is_place=True) for each in given]
    if isinstance(given, str):
        is_condition = re.search("[<>=]", given) is not None
        if is_place or is_condition:
            return scope.spelled_out(given)
    return given


def _choice(given: object, key: str, kind: str) -> Choice:
    ways = _WAYS[kind]
    if isinstance(given, str) and kind == "boundaries":
        return _condition(given, key)
    if not isinstance(given, Mapping):
        tags = tuple(given) if _is_sequence(given) else (given,)
        if not tags or not all(map(_is_tag, tags)):
            raise InputError(
                f"{key}: must list numbers or names, or be a table with {' or '.join(ways)}."
            )
        return Listed(tags)
    if len(given) != 1:
        raise InputError(f"{key}: must have just one key: {' or '.join(ways)}.")
    way, value = next(iter(given.items()))
    if way not in ways:
        raise InputError(f"{key}: {unknown('key', way, ways)}")
    if way == "near":
        return Near(_point(value, f"{key}.near"))
    if way == "colour":
        return _colour(value, f"{key}.colour")
    return _box(value, f"{key}.box")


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


def _box(given: object, key: str) -> Box:
    corners = []
    if isinstance(given, Sequence | np.ndarray):
        corners = [_point(corner, key) for corner in given]
    is_pair = len(corners) == 2 and len(corners[0]) == len(corners[1])
    if not is_pair or np.equal(corners[0], corners[1]).any():
        raise InputError(f"{key}: must be two opposite corners, which differ in every coordinate.")
    low = np.min(corners, axis=0).tolist()
    high = np.max(corners, axis=0).tolist()
    return Box(tuple(low), tuple(high))


def _point(given: object, key: str) -> Point:
    if not _is_sequence(given) or len(given) not in (2, 3):
        raise InputError(f"{key}: a point is [x, y] or [x, y, z], not {given!r:.60}.")
    return tuple(as_number(value, key) for value in given)


def _is_sequence(given: object) -> TypeGuard[Sequence]:
    return isinstance(given, Sequence | np.ndarray) and not isinstance(given, str)


def _is_tag(given: object) -> bool:
    return isinstance(given, str | Integral) and not isinstance(given, bool)
