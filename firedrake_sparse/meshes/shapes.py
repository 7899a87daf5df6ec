"""The built-in shapes and users' polygons, as geometries for netgen."""

import math
from collections.abc import Mapping, Sequence
from itertools import permutations

import numpy as np
import shapely
from netgen import occ

from ..domain import Ring
from ..errors import InputError
from .arrays import MeshArrays, Tagged, assemble_mesh, facets_of, require_size

_L_SHAPE = [(-1, -1), (0, -1), (0, 0), (1, 0), (1, 1), (-1, 1)]


def shape_geometry(name: str) -> occ.TopoDS_Shape:
    match name:
        case "l-shape":
            return _face(_L_SHAPE)
        case "disc":
            disc = occ.WorkPlane().Circle(0, 0, 1).Face()
            disc.edges.name = "circle"
            return disc
        case "ball":
            ball = occ.Sphere((0, 0, 0), 1)
            ball.faces.name = "sphere"
            return ball
    raise AssertionError(name)


def grid_mesh(name: str, maxh: float) -> MeshArrays:
    """The unit square, the unit cube or the Fichera corner, as a grid whose boxes are cut along a diagonal.

    Bisection keeps these cells well shaped, and spreads less far from the marked ones than on netgen's own.
    """
    dim, notched = 2 if name == "unit-square" else 3, name == "fichera"
    require_size(math.factorial(dim) * (7 if notched else 1) / max(maxh, 1e-9) ** dim, "maxh")
    per_unit = math.ceil(1 / maxh - 1e-9)
    ticks = np.arange(-per_unit if notched else 0, per_unit + 1) / per_unit
    points = np.stack(np.meshgrid(*[ticks] * dim, indexing="ij"), axis=-1).reshape(-1, dim)
    origins = np.flatnonzero((points < 1).all(axis=1) & ((points < 0).any(axis=1) | (not notched)))
    paths = np.array([np.cumsum([0, *steps]) for steps in permutations(len(ticks) ** np.arange(dim))])
    cells = (origins[:, None, None] + paths).reshape(-1, dim + 1)

    facets = facets_of(cells).reshape(-1, dim)
    numbers = np.where(notched & (points[facets] >= 0).all(axis=(1, 2)), 7, 0)
    for number in range(1, 2 * dim + 1):
        axis, high = divmod(number - 1, 2)
        numbers[(points[facets, axis] == ticks[-high]).all(axis=1)] = number
    names = ["left", "right", *(["front", "back"] if dim == 3 else []), "bottom", "top", "notch"]
    sides = Tagged(facets, numbers, dict(enumerate(names, start=1)))
    return assemble_mesh(points, Tagged(cells, np.ones(len(cells), int), {}), sides)


def polygon_geometry(outline: Ring, holes: Sequence[Ring], regions: Mapping[str, Ring]) -> occ.TopoDS_Shape:
    """A region is clipped to the domain. What no region covers has no name."""
    domain = _simple(outline, "polygon")
    for index, hole in enumerate(holes):
        if not domain.contains_properly(cut := _simple(hole, f"holes[{index}]")):
            raise InputError(f"holes[{index}]: must lie inside the polygon, and touch neither it nor another hole.")
        domain = domain.difference(cut)
    areas: dict[str, shapely.Geometry] = {}
    for name, ring in regions.items():
        area = _simple(ring, f"regions.{name}").intersection(domain)
        if area.area <= 1e-12 * domain.area:
            raise InputError(f"regions.{name}: lies outside the domain.")
        for other, earlier in areas.items():
            if area.intersection(earlier).area > 1e-12 * domain.area:
                raise InputError(f"regions.{name}: overlaps the region {other!r}.")
        areas[name] = area

    whole = _face(outline)
    for hole in holes:
        whole -= _face(hole)
    rest, pieces = whole, []
    for name, ring in regions.items():
        piece = whole * _face(ring)
        piece.faces.name = name
        pieces.append(piece)
        rest -= _face(ring)
    return occ.Glue([*pieces, *rest.faces]) if pieces else whole


def _simple(ring: Ring, key: str) -> shapely.Polygon:
    polygon = shapely.Polygon(ring)
    if not polygon.is_valid:
        raise InputError(f"{key}: the polygon crosses or touches itself ({shapely.is_valid_reason(polygon)}).")
    return polygon


def _face(ring: Ring) -> occ.TopoDS_Shape:
    outline = shapely.remove_repeated_points(shapely.LinearRing(ring))
    corners = [occ.Pnt(x, y, 0) for x, y in (outline if outline.is_ccw else outline.reverse()).coords]
    return occ.Face(occ.Wire([occ.Segment(start, end) for start, end in zip(corners, corners[1:], strict=False)]))
