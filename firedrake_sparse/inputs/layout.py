"""`[layout]`: actuators whose places are sought too, as catalogue shapes or as zones."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated

from ..common.errors import InputError, unknown
from .choices import is_tag
from .keys import Key, Number, Sign, Table
from .primitives import is_sequence, with_keys
from .scope import Scope
from .values import Tag, as_count, as_number, as_positive

_SHAPES = ("disc", "rectangle", "cylinder")
_KEYS_OF_SHAPES = ("count", "shape", "lower", "upper", "clearance", "spacing")


@dataclass(frozen=True, kw_only=True)
class Layout:
    """At most `count` actuators of one `shape`, or else at most so many `zones` of one density."""

    count: Annotated[Number | None, Key("the most actuators", sign=Sign.POSITIVE)] = None
    shape: Annotated[Table, Key("a disc, a rectangle or a cylinder")] = None
    lower: Annotated[Number | None, Key("each one's least total")] = None
    upper: Annotated[Number | None, Key("each one's largest total")] = None
    clearance: Annotated[Table, Key("the least distance from named boundaries or regions")] = None
    spacing: Annotated[
        Number | None, Key("the least distance between two", sign=Sign.NOT_NEGATIVE)
    ] = None
    zones: Annotated[Number | None, Key("the most zones", sign=Sign.POSITIVE)] = None


@dataclass(frozen=True)
class Footprint:
    """A catalogue shape as its plane has it: a rectangle with these `sides`, or else a disc.

    A cylinder is a disc that is drilled to a `length` from a `face`.
    """

    sides: tuple[float, float] = (0.0, 0.0)
    diameter: float = 0.0
    length: float = 0.0
    face: Tag | list[Tag] | None = None

    @property
    def width(self) -> float:
        """The least width across it."""
        return self.diameter or min(self.sides)

    @property
    def size(self) -> float:
        """Its area, or a cylinder's volume."""
        area = math.pi / 4 * self.diameter**2 or math.prod(self.sides)
        return area * (self.length or 1)


@dataclass(frozen=True)
class Order:
    """A layout of shapes, with its keys as numbers. Its bounds may be infinite."""

    count: int
    footprint: Footprint
    lower: float
    upper: float
    clearance: dict[Tag, float]
    spacing: float

    @property
    def least_spending(self) -> float:
        """The least magnitude that one actuator's total can have."""
        return max(self.lower, -self.upper, 0)


def order_of(layout: Layout, scope: Scope) -> Order:
    """Read a layout that has a count and a shape."""

    def number(name: str, otherwise: float) -> float:
        given = getattr(layout, name)
        return otherwise if given is None else float(as_number(given, f"layout.{name}", scope))

    return Order(
        count=as_count(number("count", 0), "layout.count"),
        footprint=_footprint(layout.shape, scope),
        lower=number("lower", -math.inf),
        upper=number("upper", math.inf),
        clearance=_clearances({} if layout.clearance is None else layout.clearance, scope),
        spacing=number("spacing", 0.0),
    )


def zone_count(layout: Layout, scope: Scope) -> int:
    return as_count(as_number(layout.zones, "layout.zones", scope), "layout.zones")


def faults_of_layout(layout: Layout, budget: float | None, scope: Scope) -> Iterator[str]:
    """Yield a message for each fault that can be seen without a mesh."""
    try:
        if layout.zones is None:
            yield from _faults_of_shapes(layout, budget, scope)
            return
        zone_count(layout, scope)
    except InputError as error:
        yield str(error)
        return
    for name in _KEYS_OF_SHAPES:
        if getattr(layout, name) is not None:
            yield (
                f"layout.{name}: cannot be given beside zones, which take any outline, "
                "and a density within problem.lower and problem.upper."
            )


def _faults_of_shapes(layout: Layout, budget: float | None, scope: Scope) -> Iterator[str]:
    if layout.count is None or layout.shape is None:
        yield "layout: give either count and shape, or zones."
        return
    order = order_of(layout, scope)
    if order.lower > order.upper:
        yield f"layout.lower: {order.lower:g} is greater than upper, {order.upper:g}."
    elif budget is not None and order.least_spending > budget:
        yield f"budget: is {budget:g}, but one actuator needs at least {order.least_spending:g}."


def _footprint(given: object, scope: Scope) -> Footprint:
    if not isinstance(given, Mapping) or len(given) != 1:
        raise InputError(f"layout.shape: must be a table with one key: {' or '.join(_SHAPES)}.")
    kind, value = next(iter(given.items()))
    key = f"layout.shape.{kind}"

    def length(given: object, key: str) -> float:
        return float(as_positive(as_number(given, key, scope), key))

    if kind == "disc":
        return Footprint(diameter=length(value, key))
    if kind == "rectangle":
        if not is_sequence(value) or len(value) != 2:
            raise InputError(f"{key}: must list its two sides, not {value!r:.60}.")
        return Footprint(sides=(length(value[0], key), length(value[1], key)))
    if kind != "cylinder":
        raise InputError(f"layout.shape: {unknown('key', kind, _SHAPES)}")
    table = with_keys(value, key, ("diameter", "length", "from"))
    faces = list(table["from"]) if is_sequence(table["from"]) else [table["from"]]
    if not faces or not all(map(is_tag, faces)):
        raise InputError(f"{key}.from: must name the face that it is drilled from.")
    return Footprint(
        diameter=length(table["diameter"], f"{key}.diameter"),
        length=length(table["length"], f"{key}.length"),
        face=list(filter(is_tag, faces)),
    )


def _clearances(given: object, scope: Scope) -> dict[Tag, float]:
    if not isinstance(given, Mapping) or not all(map(is_tag, given)):
        raise InputError("layout.clearance: must be a table, as in { cavity = 0.008 }.")
    distances = {}
    for tag, distance in given.items():
        key = f"layout.clearance.{tag}"
        distances[tag] = float(as_number(distance, key, scope))
        if distances[tag] < 0:
            raise InputError(f"{key}: must be at least 0, not {distances[tag]:g}.")
    return distances
