"""The ways to choose faces and regions in [domain.boundaries] and [domain.regions], checked without a mesh."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from ..common.errors import InputError, unknown
from .expressions import CONDITIONS, Operation, parse
from .scope import Scope
from .values import DEFAULT, as_number

Point = tuple[float, ...]


@dataclass(frozen=True)
class Listed:
    tags: tuple[str | int, ...]


@dataclass(frozen=True)
class Near:
    point: Point


@dataclass(frozen=True)
class Colour:
    code: str


@dataclass(frozen=True)
class Box:
    low: Point
    high: Point


Choice = Operation | Listed | Near | Colour | Box


def choices(kind: str, table: Mapping[str, object]) -> dict[str, Choice]:
    """`kind` is "boundaries" or "regions"."""
    for name in table:
        if not isinstance(name, str) or name.strip().isdigit() or name in ("", DEFAULT):
            raise InputError(
                f"domain.{kind}.{name}: a name cannot be empty, a number or {DEFAULT!r}. Choose another."
            )
    return {name: _choice(given, f"domain.{kind}.{name}", kind) for name, given in table.items()}


def with_values(given: object, scope: Scope, is_place: bool = False) -> object:
    """A choice, with the values of the parameters in its condition or its coordinates. Tags stay as they are."""
    if isinstance(given, Mapping):
        return {
            way: with_values(value, scope, True) if way in ("near", "box") else value
            for way, value in given.items()
        }
    if isinstance(given, list):
        return [with_values(each, scope, True) for each in given] if is_place else given
    return (
        scope.spelled_out(given)
        if isinstance(given, str) and (is_place or re.search("[<>=]", given))
        else given
    )


def _choice(given: object, key: str, kind: str) -> Choice:
    ways = ("near", "colour") if kind == "boundaries" else ("box",)
    if isinstance(given, str) and kind == "boundaries":
        formula = parse(given, key)
        if not isinstance(formula, Operation) or formula.name not in CONDITIONS:
            raise InputError(
                f"{key}: must be a condition on the coordinates, such as 'z > 0.5', not {given!r}."
            )
        return formula
    if not isinstance(given, Mapping):
        tags = (
            tuple(given)
            if isinstance(given, Sequence | np.ndarray) and not isinstance(given, str)
            else (given,)
        )
        if not tags or not all(
            isinstance(tag, str | Integral) and not isinstance(tag, bool) for tag in tags
        ):
            raise InputError(
                f"{key}: must list numbers or names, or be a table with {' or '.join(ways)}."
            )
        return Listed(tags)
    if len(given) != 1:
        raise InputError(f"{key}: must have just one key: {' or '.join(ways)}.")
    ((way, value),) = given.items()
    if way not in ways:
        raise InputError(f"{key}: {unknown('key', way, ways)}")
    if way == "near":
        return Near(_point(value, f"{key}.near"))
    if way == "colour":
        if not isinstance(value, str) or not re.fullmatch(r"#[\da-fA-F]{6}", value):
            raise InputError(f"{key}.colour: must be written as '#rrggbb', not {value!r}.")
        return Colour(value.lower())
    corners = (
        [_point(corner, f"{key}.box") for corner in value]
        if isinstance(value, Sequence | np.ndarray)
        else []
    )
    if (
        len(corners) != 2
        or len(corners[0]) != len(corners[1])
        or np.equal(corners[0], corners[1]).any()
    ):
        raise InputError(
            f"{key}.box: must be two opposite corners, which differ in every coordinate."
        )
    return Box(tuple(np.min(corners, axis=0).tolist()), tuple(np.max(corners, axis=0).tolist()))


def _point(given: object, key: str) -> Point:
    if (
        isinstance(given, str)
        or not isinstance(given, Sequence | np.ndarray)
        or len(given) not in (2, 3)
    ):
        raise InputError(f"{key}: a point is [x, y] or [x, y, z], not {given!r:.60}.")
    return tuple(as_number(value, key) for value in given)
