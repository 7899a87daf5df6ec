"""The plane on which actuators are placed and drawn, and what lies in it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import shapely

from ..common.errors import InputError
from ..geometry.arrays import (
    MeshArrays,
    extent_of,
    facets_of,
    find_rows,
    format_coordinate,
    format_point,
    row_ids,
)
from ..geometry.following import bent_edges
from ..geometry.guides import edges_of
from ..inputs.expressions import COORDINATES
from ..inputs.planes import FLAT, Plane
from ..inputs.problem import Problem
from ..inputs.values import Tag
from ..meshes.origins import Names, Whole
from ..meshes.tags import numbers_in
from ..storage.drawing import Drawing, DrawnShape, Ring

# A curved edge of an outline is drawn through these shares of its length.
_ALONG_EDGE = np.linspace(0, 1, 5)


class Site:
    """A 2D domain, a flat `control_boundary`, or the flat face from which a part is `drilled`.

    `ground` is the allowed place in the `plane`. Actuators act on the `simplices`, which are rows
    of the first mesh's vertices. Messages name the `key` that needs the site.
    """

    def __init__(
        self, whole: Whole, problem: Problem, key: str, drilled: Tag | Sequence[Tag] | None = None
    ) -> None:
        self.mesh = whole.arrays
        self.names = Names.of(self.mesh.regions, self.mesh.boundaries)
        self.blur = FLAT * extent_of(self.mesh.points)
        self._first = whole.first
        self._inward = 1.0
        _require_planar_kind(self.mesh.dim, problem, key, drilled is not None)
        self._problem = problem
        self.simplices = self.simplices_in(self.mesh)
        self.on_faces = problem.control_boundary is not None
        triangles = self.simplices
        cause = f"{key}: needs a control_boundary that lies in one plane, and this one does not."
        if drilled is not None:
            triangles, cells = self._entrances(drilled)
            cause = "layout.shape.cylinder.from: must lie in one plane, and does not."
        plane = Plane.through(self.hull_points(triangles).reshape(-1, self.mesh.dim))
        if plane is None:
            raise InputError(cause)
        self.plane = plane
        if drilled is not None:
            sides = np.sign(plane.heights(self.mesh.points[cells].mean(axis=1)))
            if np.ptp(sides):
                raise InputError("layout.shape.cylinder.from: has faces that look opposite ways.")
            self._inward = float(sides[0])
        self.ground = self._area_of(triangles)
        self.is_curved = bool(self._bulges(edges_of(triangles)).any())

    @property
    def inward(self) -> np.ndarray:
        """The direction in which depths are measured."""
        return self._inward * self.plane.normal

    def parts(self, kind: str, tags: Tag | Sequence[Tag], key: str) -> list[int]:
        """The mesh's parts that make up each "region" or "boundary" with these tags."""
        numbers = numbers_in(self.names, kind, tags, key)
        groups = self.mesh.regions if kind == "region" else self.mesh.boundaries
        return [part for group in groups if group.number in numbers for part in group.parts]

    def simplices_in(self, mesh: MeshArrays) -> np.ndarray:
        """The cells or facets where the control may act, in the first mesh or a refinement."""
        problem = self._problem
        if problem.control_boundary is not None:
            parts = self.parts("boundary", problem.control_boundary, "control_boundary")
            return mesh.facets[np.isin(mesh.facet_parts, parts)]
        if problem.control_region is not None:
            parts = self.parts("region", problem.control_region, "control_region")
            return mesh.cells[np.isin(mesh.cell_parts, parts)]
        return mesh.cells

    def tagged(self, kind: str, tags: Tag | Sequence[Tag], key: str) -> np.ndarray:
        """The cells of each "region", or the facets of each "boundary", with these tags."""
        parts = self.parts(kind, tags, key)
        if kind == "region":
            return self.mesh.cells[np.isin(self.mesh.cell_parts, parts)]
        return self.mesh.facets[np.isin(self.mesh.facet_parts, parts)]

    def local(self, points: np.ndarray) -> np.ndarray:
        """The points' two coordinates in the plane, and then their depth."""
        depths = self._inward * self.plane.heights(points)
        return np.concatenate([self.plane.places(points), depths[..., None]], axis=-1)

    def hull_points(self, simplices: np.ndarray) -> np.ndarray:
        """For each simplex, points whose convex hull holds it even where it is curved."""
        edges = edges_of(simplices)
        # A parabola lies between its ends and the point at twice its bulge.
        beyond = self.mesh.points[edges].mean(axis=2) + 2 * self._bulges(edges)
        return np.concatenate([self.mesh.points[simplices], beyond], axis=1)

    def drawing(self, shapes: list[DrawnShape]) -> Drawing:
        """These shapes, with the outline of all that the part has in the plane."""
        triangles = self.mesh.cells
        if self.mesh.dim == 3:
            triangles, _ = outer_facets(self.mesh.cells)
            heights = self.plane.heights(self.mesh.points[triangles])
            triangles = triangles[(np.abs(heights) <= 2 * self.blur).all(axis=1)]
        part = rings_of(self._area_of(triangles))
        return Drawing(self.plane.axis_names, self._plane_in_words(), part, shapes)

    def _plane_in_words(self) -> str:
        plane = self.plane
        extent = extent_of(self.mesh.points)
        if self.mesh.dim == 2:
            return ""
        if plane.is_along_axes:
            across = plane.normal.argmax()
            eye = "+" if np.cross(*plane.axes)[across] > 0 else "−"
            name = COORDINATES[across]
            height = format_coordinate(plane.origin[across], extent)
            return f"The plane {name} = {height}, as seen from {eye}{name}."
        first, second = (format_point(axis, 1) for axis in plane.axes)
        return f"(u, v) is the point {format_point(plane.origin, extent)} + u {first} + v {second}."

    def _entrances(self, faces: Tag | Sequence[Tag]) -> tuple[np.ndarray, np.ndarray]:
        """The facets of these faces that lie on the simplices, and the cell behind each."""
        key = "layout.shape.cylinder.from"
        facets, cells = outer_facets(self.simplices)
        named = np.sort(self.tagged("boundary", faces, key), axis=1)
        chosen = find_rows(named, facets) >= 0
        if not chosen.any():
            raise InputError(f"{key}: is no outer face of the place where the control may act.")
        return facets[chosen], self.simplices[cells[chosen]]

    def _area_of(self, triangles: np.ndarray) -> shapely.Geometry:
        """What these triangles cover of the plane, with the geometry's own curves."""
        edges, _ = outer_facets(self._closed(triangles))
        starts, ends = self._first.arrays.points[edges.T, None]
        t = _ALONG_EDGE[:, None]
        curves = (1 - t) * starts + t * ends + 4 * t * (1 - t) * self._bulges(edges)[:, None]
        lines = shapely.multilinestrings(shapely.linestrings(self.plane.places(curves)))
        return shapely.build_area(lines).simplify(self.blur)

    def _closed(self, vertices: np.ndarray) -> np.ndarray:
        """The vertices as they were before any contact was opened."""
        return vertices if self.mesh.opening is None else self.mesh.opening.originals[vertices]

    def _bulges(self, edges: np.ndarray) -> np.ndarray:
        """The way from each edge's midpoint to the geometry."""
        bent, offsets = self._bent_edges
        rows = find_rows(bent, np.sort(self._closed(edges).reshape(-1, 2), axis=1))
        with_straight = np.vstack([offsets, np.zeros(self.mesh.dim)])
        return with_straight[rows].reshape(*edges.shape[:-1], self.mesh.dim)

    @cached_property
    def _bent_edges(self) -> tuple[np.ndarray, np.ndarray]:
        return bent_edges(self._first)


def outer_facets(simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The facets that only one of the simplices has, as sorted rows, and that simplex's index."""
    corner_count = simplices.shape[1]
    facets = np.sort(facets_of(simplices).reshape(-1, corner_count - 1), axis=1)
    _, ids = row_ids(facets)
    outer = np.flatnonzero(np.bincount(ids)[ids] == 1)
    return facets[outer], outer // corner_count


def polygons_of(area: shapely.Geometry) -> list[shapely.Polygon]:
    """An area's pieces, without any stray lines or points."""
    pieces = shapely.get_parts(shapely.get_parts(area))
    return [each for each in pieces if isinstance(each, shapely.Polygon) and not each.is_empty]


def rings_of(area: shapely.Geometry) -> list[Ring]:
    """The corners of the outlines of an area's pieces and holes."""
    rings = shapely.get_rings(np.array(polygons_of(area), object))
    return [shapely.get_coordinates(ring)[:-1].tolist() for ring in rings]


def _require_planar_kind(dim: int, problem: Problem, key: str, is_drilled: bool) -> None:
    has_side = problem.control_boundary is not None
    if is_drilled and dim == 2:
        raise InputError("layout.shape: a cylinder needs a 3D domain. In 2D, give a disc.")
    if is_drilled and has_side:
        raise InputError(
            "control_boundary: cannot be used with cylinders, which lie inside the part. "
            "Name the face that they are drilled from in layout.shape.cylinder.from."
        )
    if dim == 2 and has_side:
        raise InputError(f"{key}: cannot be used with a control_boundary in 2D, which is a line.")
    if dim == 3 and not (is_drilled or has_side):
        others = " Only cylinders lie inside the part." if problem.layout else ""
        raise InputError(f"{key}: in 3D it needs a flat face as the control_boundary.{others}")
