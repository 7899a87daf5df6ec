"""Users' polygons, with their holes and regions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import shapely
from netgen import occ

from ..domain import Domain, Ring
from ..errors import InputError
from .arrays import MeshArrays
from .canonical import Tagged, assemble_mesh
from .mesher import generate
from .vol import first_mesh_from_vol, to_vol


def polygon_mesh(domain: Domain) -> MeshArrays:
    """Side k, from corner k to the next, is boundary k, and all are "outer". The holes follow, whole."""
    outline = np.asarray(domain.polygon, float)
    # OpenCASCADE's tolerances are absolute, so it meshes a copy of about unit size. Powers of 2 scale exactly.
    scale = 2.0 ** np.round(np.log2(np.ptp(outline, axis=0).max() or 1.0))

    def scaled(ring: Any) -> list:
        return (np.asarray(ring, float) / scale).tolist()

    regions = {name: scaled(ring) for name, ring in domain.regions.items()}
    shape = _geometry(scaled(outline), [scaled(hole) for hole in domain.holes], regions)
    mesh = generate(shape, (domain.maxh or np.ptp(outline, axis=0).max() / 4) / scale)
    arrays = first_mesh_from_vol(to_vol(mesh), curved=False).arrays
    points = arrays.points * scale

    region_numbers = np.zeros(arrays.cell_parts.max() + 1, int)
    for group in arrays.regions:
        region_numbers[list(group.parts)] = list(regions).index(group.name) + 1 if group.name else 0

    if (outline[0] == outline[-1]).all():
        outline = outline[:-1]
    lines = [shapely.LineString(side) for side in zip(outline, np.roll(outline, -1, axis=0), strict=True)]
    lines += [shapely.LinearRing(hole) for hole in domain.holes]
    middles = shapely.points(points[arrays.facets].mean(axis=1))
    facet, line = shapely.STRtree(lines).query_nearest(middles, max_distance=1e-7 * scale, all_matches=False)
    names = ["outer"] * len(outline) + [f"hole{index + 1}" for index in range(len(domain.holes))]
    return assemble_mesh(
        points,
        Tagged(arrays.cells, region_numbers[arrays.cell_parts], dict(enumerate(regions, start=1))),
        Tagged(arrays.facets[facet], line + 1, dict(enumerate(names, start=1))),
    )


def _geometry(outline: Ring, holes: Sequence[Ring], regions: Mapping[str, Ring]) -> occ.TopoDS_Shape:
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

    whole = face_of(outline)
    for hole in holes:
        whole -= face_of(hole)
    rest, pieces = whole, []
    for name, ring in regions.items():
        piece = whole * face_of(ring)
        piece.faces.name = name
        pieces.append(piece)
        rest -= face_of(ring)
    return occ.Glue([*pieces, *rest.faces]) if pieces else whole


def _simple(ring: Ring, key: str) -> shapely.Polygon:
    polygon = shapely.Polygon(ring)
    if not polygon.is_valid:
        raise InputError(f"{key}: the polygon crosses or touches itself ({shapely.is_valid_reason(polygon)}).")
    return polygon


def face_of(ring: Ring) -> occ.TopoDS_Shape:
    outline = shapely.remove_repeated_points(shapely.LinearRing(ring))
    corners = [occ.Pnt(x, y, 0) for x, y in (outline if outline.is_ccw else outline.reverse()).coords]
    return occ.Face(occ.Wire([occ.Segment(start, end) for start, end in zip(corners, corners[1:], strict=False)]))
