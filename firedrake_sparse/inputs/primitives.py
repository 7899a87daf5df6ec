"""The shapes that are cut into a domain: boxes, balls, cylinders and outlines.

They are values, and know nothing of meshes. Each is closed, so its surface belongs to it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np

from ..common.errors import InputError, unknown
from .planes import Plane
from .values import as_number, as_positive

if TYPE_CHECKING:
    import shapely

Point = tuple[float, ...]


@dataclass(frozen=True)
class Box:
    """A box along the axes, or a rectangle in 2D, with its lowest and its highest corner."""

    low: Point
    high: Point

    is_round = False

    @property
    def bounds(self) -> np.ndarray:
        """The lowest and the highest corner of the least box that holds it."""
        return np.array([self.low, self.high])

    @property
    def thickness(self) -> float:
        """Its least width."""
        return float(np.subtract(self.high, self.low).min())

    def heights(self, points: np.ndarray) -> np.ndarray:
        """How far points lie beyond each of its smooth surfaces, which are the first axis.

        A point is inside if no height is positive.
        """
        return np.moveaxis(np.concatenate([self.low - points, points - self.high], axis=-1), -1, 0)

    def as_table(self) -> dict[str, Any]:
        """The shape as a problem file has it."""
        return {"box": [list(self.low), list(self.high)]}


@dataclass(frozen=True)
class Ball:
    """A ball, or a disc in 2D. It offers what a `Box` does."""

    centre: Point
    diameter: float

    is_round = True

    @property
    def bounds(self) -> np.ndarray:
        return np.array(self.centre) + np.array([[-0.5], [0.5]]) * self.diameter

    @property
    def thickness(self) -> float:
        return self.diameter

    def heights(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.norm(points - self.centre, axis=-1)[None] - self.diameter / 2

    def as_table(self) -> dict[str, Any]:
        return {"ball": {"centre": list(self.centre), "diameter": self.diameter}}


@dataclass(frozen=True)
class Cylinder:
    """A cylinder in 3D, whose axis leads from `start` to `end`. It offers what a `Box` does."""

    start: Point
    end: Point
    diameter: float

    is_round = True

    @property
    def length(self) -> float:
        return float(np.linalg.norm(np.subtract(self.end, self.start)))

    @property
    def direction(self) -> np.ndarray:
        return np.subtract(self.end, self.start) / self.length

    @property
    def bounds(self) -> np.ndarray:
        reach = self.diameter / 2 * np.sqrt((1 - self.direction**2).clip(0))
        low, high = np.sort([self.start, self.end], axis=0)
        return np.array([low - reach, high + reach])

    @property
    def thickness(self) -> float:
        return min(self.diameter, self.length)

    def heights(self, points: np.ndarray) -> np.ndarray:
        offsets = points - self.start
        along = offsets @ self.direction
        radii = np.linalg.norm(offsets - along[..., None] * self.direction, axis=-1)
        return np.stack([radii - self.diameter / 2, -along, along - self.length])

    def as_table(self) -> dict[str, Any]:
        ends = {"from": list(self.start), "to": list(self.end)}
        return {"cylinder": ends | {"diameter": self.diameter}}


@dataclass(frozen=True)
class Outline:
    """What lies in an odd number of polygons, which are its `rings`. It offers what a `Box` does.

    In 3D they lie in one plane, and it reaches half of its `depth` to each side.
    """

    rings: tuple[tuple[Point, ...], ...]
    depth: float | None = None

    is_round = False

    @cached_property
    def plane(self) -> Plane:
        plane = Plane.through(np.concatenate(self.rings))
        if plane is None:
            raise InputError("its corners do not lie in one plane.")
        return plane

    @cached_property
    def area(self) -> "shapely.Geometry":
        """What it covers of its plane."""
        import shapely  # Reading most problem files has no need of it.

        polygons = [shapely.Polygon(self.plane.places(np.array(ring))) for ring in self.rings]
        if not shapely.is_valid(polygons).all():
            raise InputError("one of its rings crosses or touches itself.")
        return reduce(shapely.symmetric_difference, polygons)

    @property
    def bounds(self) -> np.ndarray:
        corners = np.concatenate(self.rings)
        reach = np.abs(self.plane.normal) * (self.depth or 0) / 2
        return np.array([corners.min(axis=0) - reach, corners.max(axis=0) + reach])

    @property
    def thickness(self) -> float:
        width = np.ptp(np.reshape(self.area.bounds, (2, 2)), axis=0).min()
        return float(min(width, self.depth or width))

    def heights(self, points: np.ndarray) -> np.ndarray:
        import shapely

        places = shapely.points(self.plane.places(points))
        distances = shapely.distance(self.area.boundary, places)
        beside = np.where(shapely.contains(self.area, places), -distances, distances)
        if self.depth is None:
            return beside[None]
        above = self.plane.heights(points)
        return np.stack([beside, above - self.depth / 2, -above - self.depth / 2])

    def as_table(self) -> dict[str, Any]:
        rings = {"rings": [[list(corner) for corner in ring] for ring in self.rings]}
        return {"outline": rings if self.depth is None else rings | {"depth": self.depth}}


Primitive = Box | Ball | Cylinder | Outline


def read_primitive(given: object, key: str) -> Primitive:
    """Read a table such as { box = ... }. Messages name it by its `key`."""
    if not isinstance(given, Mapping) or len(given) != 1:
        raise InputError(f"{key}: must be a table with just one key: {' or '.join(PRIMITIVES)}.")
    kind, value = next(iter(given.items()))
    if kind not in PRIMITIVES:
        raise InputError(f"{key}: {unknown('key', kind, PRIMITIVES)}")
    return PRIMITIVES[kind](value, f"{key}.{kind}")


def require_dimension(point: Point | np.ndarray, dim: int) -> None:
    if len(point) != dim:
        raise InputError(f"its points have {len(point)} coordinates, but the domain is {dim}D.")


def read_point(given: object, key: str) -> Point:
    if not is_sequence(given) or len(given) not in (2, 3):
        raise InputError(f"{key}: a point is [x, y] or [x, y, z], not {given!r:.60}.")
    return tuple(float(as_number(value, key)) for value in given)


def is_sequence(given: object) -> TypeGuard[Sequence]:
    return isinstance(given, Sequence | np.ndarray) and not isinstance(given, str)


def _box(given: object, key: str) -> Box:
    corners = [read_point(corner, key) for corner in given] if is_sequence(given) else []
    is_pair = len(corners) == 2 and len(corners[0]) == len(corners[1])
    if not is_pair or np.equal(corners[0], corners[1]).any():
        raise InputError(f"{key}: must be two opposite corners, which differ in every coordinate.")
    low, high = np.sort(corners, axis=0).tolist()
    return Box(tuple(low), tuple(high))


def _ball(given: object, key: str) -> Ball:
    table = with_keys(given, key, ("centre", "diameter"))
    return Ball(read_point(table["centre"], f"{key}.centre"), _diameter(table, key))


def _cylinder(given: object, key: str) -> Cylinder:
    table = with_keys(given, key, ("from", "to", "diameter"))
    start = read_point(table["from"], f"{key}.from")
    end = read_point(table["to"], f"{key}.to")
    if len(start) != 3 or len(end) != 3:
        raise InputError(f"{key}: its ends are [x, y, z]. In 2D, a ball is a disc.")
    if start == end:
        raise InputError(f"{key}: from and to are the same point, so it has no length.")
    return Cylinder(start, end, _diameter(table, key))


def _outline(given: object, key: str) -> Outline:
    has_depth = isinstance(given, Mapping) and "depth" in given
    table = with_keys(given, key, ("rings", "depth") if has_depth else ("rings",))
    listed = table["rings"] if is_sequence(table["rings"]) else []
    if not len(listed) or not all(is_sequence(ring) and len(ring) >= 3 for ring in listed):
        raise InputError(f"{key}.rings: must list polygons, each with at least three corners.")
    rings = tuple(tuple(read_point(corner, f"{key}.rings") for corner in ring) for ring in listed)
    if {len(corner) for ring in rings for corner in ring} != {3 if has_depth else 2}:
        raise InputError(f"{key}: its corners are [x, y], or [x, y, z] if it has a depth.")
    depth = float(as_positive(table["depth"], f"{key}.depth")) if has_depth else None
    outline = Outline(rings, depth)
    try:
        if outline.area.is_empty:
            raise InputError("its rings cancel each other.")
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    return outline


def _diameter(table: Mapping[str, object], key: str) -> float:
    return float(as_positive(table["diameter"], f"{key}.diameter"))


def with_keys(given: object, key: str, names: tuple[str, ...]) -> Mapping[str, object]:
    """Return a table that has exactly these keys, or refuse it."""
    if not isinstance(given, Mapping):
        raise InputError(f"{key}: must be a table with {', '.join(names)}, not {given!r:.60}.")
    for name in given:
        if name not in names:
            raise InputError(f"{key}: {unknown('key', name, names)}")
    for name in names:
        if name not in given:
            raise InputError(f"{key}.{name}: is required.")
    return given


# The reader of each kind, by its key in a problem file.
PRIMITIVES: dict[str, Callable[[object, str], Primitive]] = {
    "box": _box,
    "ball": _ball,
    "cylinder": _cylinder,
    "outline": _outline,
}
