"""Users' polygons, with their holes and regions."""

from collections.abc import Mapping, Sequence

import numpy as np
import shapely
from netgen import occ

from ..common.errors import InputError
from ..inputs.domain import Domain
from ..inputs.keys import Ring
from .arrays import Group, MeshArrays, extent_of
from .cad import Assembly, pieces_of, sides_of
from .canonical import Tagged, assemble_mesh
from .cutting import numbered_name
from .frames import Frame
from .generating import generate
from .solids import Solids
from .vol import first_mesh_from_vol, to_vol

# The copy's coordinates are multiples of this, which hides the rounding that a change of units
# brings.
_GRID = 2.0**-30
# Cutting a region out takes time in proportion to those that are out already, so more than these go
# in one cut.
# Fewer go one by one: the order of the edges decides netgen's mesh, which stays that of earlier
# releases.
_MOST_CUTS = 16


class _UnitFrame:
    """Leads to a copy of size 1 at the origin, which is the same in any units.

    OpenCASCADE meshes that copy, because its tolerances are absolute.
    """

    def __init__(self, domain: Domain) -> None:
        outline = np.asarray(domain.polygon, float)
        self._origin = outline.min(axis=0)
        self.extent = extent_of(outline)
        self._corners = np.concatenate(
            [outline, *domain.holes, *domain.region_rings.values()], dtype=float
        )

    def inward(self, ring: Ring | np.ndarray) -> list:
        return _on_grid((np.asarray(ring, float) - self._origin) / self.extent).tolist()

    def outward(self, points: np.ndarray) -> np.ndarray:
        """Corners, and sides along an axis, get the user's own coordinates back."""
        columns = []
        inner = np.transpose(self.inward(self._corners))
        for values, rounded, given in zip(points.T, inner, self._corners.T, strict=True):
            known, first = np.unique(rounded, return_index=True)
            columns.append(np.interp(_on_grid(values), known, given[first]))
        return np.column_stack(columns)


def _on_grid(values: np.ndarray) -> np.ndarray:
    return np.round(values / _GRID) * _GRID


def polygon_mesh(domain: Domain) -> MeshArrays:
    """Side k, from corner k to the next, is boundary k, and all are "outer".

    The holes follow, whole.
    """
    frame = _UnitFrame(domain)
    outline = frame.inward(np.asarray(domain.polygon))
    holes = [frame.inward(hole) for hole in domain.holes]
    regions = {name: frame.inward(ring) for name, ring in domain.region_rings.items()}
    maxh = float(f"{domain.maxh / frame.extent:.7g}") if domain.maxh else 1 / 4
    mesh = generate(_geometry(outline, holes, regions), maxh)
    arrays = first_mesh_from_vol(to_vol(mesh), curved=False).arrays

    region_numbers = np.zeros(arrays.cell_parts.max() + 1, int)
    number_of = {name: number for number, name in enumerate(regions, start=1)}
    for group in arrays.regions:
        region_numbers[list(group.parts)] = number_of[group.name] if group.name else 0

    lines, names = _sides(outline, holes)
    middles = shapely.points(arrays.points[arrays.facets].mean(axis=1))
    facet, line = lines.query_nearest(middles, max_distance=1e-7, all_matches=False)
    return assemble_mesh(
        frame.outward(arrays.points),
        Tagged(arrays.cells, region_numbers[arrays.cell_parts], dict(enumerate(regions, start=1))),
        Tagged(arrays.facets[facet], line + 1, dict(enumerate(names, start=1))),
    )


def polygon_assembly(domain: Domain) -> Assembly:
    """The polygon as a CAD part, with the numbers and names of `polygon_mesh`."""
    corners = np.pad(np.asarray(domain.polygon, float), [(0, 0), (0, 1)])
    frame = Frame.around(corners.min(axis=0), corners.max(axis=0))

    def inward(ring: Ring | np.ndarray) -> list:
        return frame.inward(np.asarray(ring, float)).tolist()

    outline = inward(corners[:, :2])
    holes = [inward(hole) for hole in domain.holes]
    rings = {name: inward(ring) for name, ring in domain.region_rings.items()}
    shape = _geometry(outline, holes, rings)

    lines, names = _sides(outline, holes)
    edges = sides_of(shape)
    middles = shapely.points([[*edge.center][:2] for edge in edges])
    rows, nearest = lines.query_nearest(middles, max_distance=1e-6, all_matches=False)
    for row, line in zip(rows.tolist(), nearest.tolist(), strict=True):
        edges[row].name = numbered_name(names[line], line + 1)

    pieces = dict(enumerate(pieces_of(shape), start=1))
    regions = tuple(
        Group(number, name, tuple(part for part, piece in pieces.items() if piece.name == name))
        for number, name in enumerate(rings, start=1)
    )
    return Assembly(shape, frame, Solids(regions, (0,) * len(pieces), nearly_touch=False))


def _sides(outline: list, holes: Sequence[list]) -> tuple[shapely.STRtree, list[str]]:
    """The lines of the boundaries, in the order of their numbers, and their names."""
    if outline[0] == outline[-1]:
        outline = outline[:-1]
    lines = [
        shapely.LineString(side) for side in zip(outline, np.roll(outline, -1, axis=0), strict=True)
    ]
    lines += [shapely.LinearRing(hole) for hole in holes]
    names = ["outer"] * len(outline) + [f"hole{index + 1}" for index in range(len(holes))]
    return shapely.STRtree(lines), names


def _geometry(
    outline: Ring, holes: Sequence[Ring], regions: Mapping[str, Ring]
) -> occ.TopoDS_Shape:
    """The faces to mesh. A region is clipped to the domain. What no region covers has no name."""
    _require_apart(regions, _with_holes(outline, holes))
    whole = face_of(outline)
    for hole in holes:
        whole -= face_of(hole)
    if not regions:
        return whole
    pieces = []
    for name, ring in regions.items():
        piece = whole * face_of(ring)
        piece.faces.name = name
        pieces.append(piece)
    rest = whole
    faces = [face_of(ring) for ring in regions.values()]
    for cut in faces if len(faces) <= _MOST_CUTS else [occ.Glue(faces)]:
        rest -= cut
    return occ.Glue([*pieces, *rest.faces])


def _with_holes(outline: Ring, holes: Sequence[Ring]) -> shapely.Geometry:
    domain = _simple(outline, "polygon")
    for index, ring in enumerate(holes):
        hole = _simple(ring, f"holes[{index}]")
        if not domain.contains_properly(hole):
            raise InputError(
                f"holes[{index}]: "
                "must lie inside the polygon, and touch neither it nor another hole."
            )
        domain = domain.difference(hole)
    return domain


def _require_apart(regions: Mapping[str, Ring], domain: shapely.Geometry) -> None:
    """Each region must have an area in the domain, and share none with another."""
    names = list(regions)
    areas = [
        _simple(ring, f"regions.{name}").intersection(domain) for name, ring in regions.items()
    ]
    tree = shapely.STRtree(areas)
    for index, (name, area) in enumerate(zip(names, areas, strict=True)):
        if area.area <= _GRID * area.length:
            raise InputError(f"regions.{name}: lies outside the domain.")
        near = tree.query(area)
        for earlier in sorted(near[near < index]):
            shared = area.intersection(areas[earlier])
            if shared.area > _GRID * shared.length:
                raise InputError(f"regions.{name}: overlaps the region {names[earlier]!r}.")


def _simple(ring: Ring, key: str) -> shapely.Polygon:
    polygon = shapely.Polygon(ring)
    if not polygon.is_valid:
        raise InputError(
            f"{key}: the polygon crosses or touches itself "
            f"({shapely.is_valid_reason(polygon).partition('[')[0]})."
        )
    return polygon


def face_of(ring: Ring) -> occ.TopoDS_Shape:
    outline = shapely.remove_repeated_points(shapely.LinearRing(ring))
    corners = [
        occ.Pnt(x, y, 0) for x, y in (outline if outline.is_ccw else outline.reverse()).coords
    ]
    return occ.Face(
        occ.Wire(
            [occ.Segment(start, end) for start, end in zip(corners, corners[1:], strict=False)]
        )
    )
