"""The netgen mesh, which rank 0 holds and refines."""

from dataclasses import replace

import numpy as np
from netgen import meshing

from ..common.warning import warn
from ..geometry.arrays import FirstMesh, MeshArrays, extent_of, precision_of, volumes_between
from ..geometry.following import guide_of
from ..geometry.guides import Guide, NetgenGuide
from ..geometry.netgen_arrays import bisect_cells, cell_records, from_arrays, topology_of
from ..geometry.opening import closed, on_both_banks, opened, with_closed_points
from ..geometry.sizes import require_progress
from .placement import Pull, floors_of, place

# A face is flat, and a vertex is in its place, within this share of the domain's extent.
_NOISE = 1e-13


class Bisection:
    """Refines in place, and remembers the marks: netgen cannot store the state of its bisection.

    netgen puts each new vertex midway between its parents. With a geometry, we then move it towards
    its guide's target.

    netgen's mesh is closed, so the two banks of a contact always match. `arrays` is open there.
    """

    def __init__(self, first: FirstMesh) -> None:
        self.first = first
        self._closed = first.arrays
        self.arrays = opened(first.arrays, first.interfaces)
        self.marks: list[np.ndarray] = []
        self._mesh: meshing.Mesh | None = None
        self._guide: Guide | None = None
        self._floors = np.empty(0)
        self._bulges: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def stored(cls, first: FirstMesh, marks: list[np.ndarray], arrays: MeshArrays) -> "Bisection":
        """The one that these marks led to `arrays`. They are replayed when it is next refined."""
        bisection = cls(first)
        bisection.marks = list(marks)
        bisection._closed = closed(arrays)
        bisection.arrays = arrays
        return bisection

    def refine(self, marked: np.ndarray) -> np.ndarray:
        """Bisect the cells with these indices.

        Returns each new cell's parent. Old vertices keep their numbers.
        """
        mesh = self._netgen_mesh()
        parents = self._bisect(mesh, marked)
        self.marks.append(np.sort(marked).astype(np.int32))
        self._closed = replace(
            topology_of(mesh, self.first.frame),
            regions=self._closed.regions,
            boundaries=self._closed.boundaries,
        )
        self.arrays = opened(self._closed, self.first.interfaces, (self.arrays, parents))
        self._bulges = None
        return parents

    def place_vertices(self) -> None:
        """Move the new vertices onto the geometry. `refine` itself leaves the domain as it was."""
        if self._guide is not None:
            points = self._netgen_mesh().Coordinates()
            arrived = place(
                points, self._closed.cells, self._floors, self._pull(points), self._noise(points)
            )
            self._closed = replace(self._closed, points=self.first.frame.outward(np.array(points)))
            self.arrays = with_closed_points(self.arrays, self._closed.points)
            if not arrived:
                require_progress(self._closed, *self.closed_bulges())

    def bulges(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the edges whose midpoints lie off the geometry, and the offsets onto it.

        Each edge is a sorted row of vertices. A vertex that is held back is an edge from itself to
        itself, and an edge's offset comes on top of those of its ends.
        """
        return on_both_banks(self.arrays, *self.closed_bulges())

    def closed_bulges(self) -> tuple[np.ndarray, np.ndarray]:
        """The `bulges` of the closed mesh."""
        if self.first.follows_geometry:
            self._netgen_mesh()  # Replaying the marks may lose the geometry.
        if self._guide is None:
            return np.empty((0, 2), np.int32), np.empty((0, self._closed.dim))
        if self._bulges is None:
            points = self._netgen_mesh().Coordinates()
            edges, offsets = self._guide.bulges(
                points, self._closed.facets, self._closed.facet_parts
            )
            pull = self._pull(points)
            lags = pull.targets - points[pull.pinned]
            bent = offsets.any(axis=1)
            late = np.abs(lags).max(axis=1) > self._noise(points)
            edges = np.concatenate([edges[bent], pull.pinned[late, None].repeat(2, axis=1)]).astype(
                np.int32
            )
            self._bulges = (
                edges,
                self.first.frame.scale * np.concatenate([offsets[bent], lags[late]]),
            )
        return self._bulges

    def _pull(self, points: np.ndarray) -> Pull:
        assert self._guide is not None
        outline = self._closed.facets, self._closed.facet_parts
        return Pull.towards(
            self._guide.targets(points, *outline), *outline, 1000 * self._noise(points)
        )

    def _noise(self, points: np.ndarray) -> float:
        """The length, in netgen's coordinates, below which a distance is rounding."""
        corners = points[: len(self.first.arrays.points)]
        # A stored mesh has been through the user's coordinates.
        rounding = precision_of(self.first.arrays.points).max() / self.first.frame.scale
        return _NOISE * extent_of(corners) + 8 * rounding

    def _bisect(self, mesh: meshing.Mesh, marked: np.ndarray) -> np.ndarray:
        count = len(cell_records(mesh))
        bisect_cells(mesh, marked)
        parents = (
            (mesh.parentelements if mesh.dim == 3 else mesh.parentsurfaceelements)
            .NumPy()["i"]
            .copy()
        )
        parents[:count] = np.arange(count)
        # A cell that was cut twice has a parent that is itself new.
        young = np.flatnonzero(parents >= count)
        while young.size:
            parents[young] = parents[parents[young]]
            young = young[parents[young] >= count]
        if self._guide is not None:
            self._guide.bisect(marked)
            self._floors = self._floors[parents]
        return parents

    def _netgen_mesh(self) -> meshing.Mesh:
        if self._mesh is None:
            self._mesh = self._replay()
        return self._mesh

    def _replay(self) -> meshing.Mesh:
        """Rebuild netgen's mesh by repeating the marks on the first mesh."""
        first = self.first
        self._guide = guide_of(first)
        if isinstance(self._guide, NetgenGuide):
            meshes = [self._guide.mesh.Copy(), self._guide.mesh]
            meshes[0].SetGeometry(None)
        else:
            meshes = [from_arrays(first.arrays)]
        for mesh in meshes:
            # netgen would rebuild these after every refinement, although nothing reads them.
            for table in ("edges", "faces"):
                mesh.EnableTable(table, False)
        mesh = meshes[0]
        if self._guide is not None:
            self._floors = floors_of(first.arrays.points, first.arrays.cells)
        for indices in self.marks:
            if indices.max(initial=-1) >= len(cell_records(mesh)):
                break
            self._bisect(mesh, indices)
        found = topology_of(mesh, first.frame)
        if np.array_equal(found.cells, self._closed.cells):
            if self._guide is not None and self.marks:
                mesh.Coordinates()[:] = first.frame.inward(self._closed.points)
                return mesh
            tolerance = 1e-9 * extent_of(self._closed.points)
            if np.allclose(found.points, self._closed.points, rtol=0, atol=tolerance):
                return mesh
        warn(
            "shape",
            "this netgen does not repeat the stored refinements. "
            "Refining goes on from the stored mesh, so later meshes differ from an uninterrupted "
            "run's, and no longer follow a curved boundary.",
        )
        self.first = FirstMesh(self._closed, sizes=first.sizes, interfaces=first.interfaces)
        self.marks = []
        self._guide = None
        return from_arrays(self._closed)


def interpolate_to_fine(
    coarse: MeshArrays, fine: MeshArrays, parents: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Extend rows of values at the coarse vertices linearly to the fine vertices."""
    host = np.empty(len(fine.points), np.int32)
    for corner in fine.cells.T:
        host[corner] = parents
    first, *others = coarse.cells.take(host[len(coarse.points) :], axis=0).T
    origin = coarse.points.take(first, axis=0)
    base = values.take(first, axis=0)
    edges = [coarse.points.take(corner, axis=0) - origin for corner in others]
    offsets = fine.points[len(coarse.points) :] - origin
    found = base.copy()
    volumes = volumes_between(*edges)
    for index, corner in enumerate(others):
        weights = (
            volumes_between(
                *(offsets if other == index else edge for other, edge in enumerate(edges))
            )
            / volumes
        )
        found += weights[:, None] * (values.take(corner, axis=0) - base)
    return np.concatenate([values, found])
