"""The built-in shapes and users' polygons, as geometries for netgen."""

from collections.abc import Mapping, Sequence

import shapely
from netgen import occ

from ..errors import InputError

Ring = Sequence[Sequence[float]]

_L_SHAPE = [(-1, -1), (0, -1), (0, 0), (1, 0), (1, 1), (-1, 1)]


def shape_geometry(name: str) -> occ.TopoDS_Shape:
    match name:
        case "unit-square":
            square = _face([(0, 0), (1, 0), (1, 1), (0, 1)])
            _name_sides(square.edges, [("left", "right"), ("bottom", "top")])
            return square
        case "unit-cube":
            cube = occ.Box((0, 0, 0), (1, 1, 1))
            _name_sides(cube.faces, [("left", "right"), ("front", "back"), ("bottom", "top")])
            return cube
        case "l-shape":
            return _face(_L_SHAPE)
        case "fichera":
            return occ.Box((-1, -1, -1), (1, 1, 1)) - occ.Box((0, 0, 0), (1, 1, 1))
        case "disc":
            disc = occ.WorkPlane().Circle(0, 0, 1).Face()
            disc.edges.name = "circle"
            return disc
        case "ball":
            ball = occ.Sphere((0, 0, 0), 1)
            ball.faces.name = "sphere"
            return ball
    raise AssertionError(name)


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
    if len({tuple(corner) for corner in ring}) < 3:
        raise InputError(f"{key}: needs at least three different corners.")
    polygon = shapely.Polygon(ring)
    if not polygon.is_valid:
        raise InputError(f"{key}: the polygon crosses or touches itself ({shapely.is_valid_reason(polygon)}).")
    return polygon


def _face(ring: Ring) -> occ.TopoDS_Shape:
    outline = shapely.remove_repeated_points(shapely.LinearRing(ring))
    corners = [occ.Pnt(x, y, 0) for x, y in (outline if outline.is_ccw else outline.reverse()).coords]
    return occ.Face(occ.Wire([occ.Segment(start, end) for start, end in zip(corners, corners[1:], strict=False)]))


def _name_sides(sides: occ.ListOfShapes, names: list[tuple[str, str]]) -> None:
    for axis, (low, high) in zip((occ.X, occ.Y, occ.Z), names, strict=False):
        sides.Min(axis).name = low
        sides.Max(axis).name = high
