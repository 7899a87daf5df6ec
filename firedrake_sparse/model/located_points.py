"""Points in a distributed mesh. Each belongs to one cell, whatever the number of ranks."""

from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ..common.errors import InputError
from ..common.parallel import from_root
from ..discretisation.curving import Curving
from ..discretisation.cut_cells import monomials
from ..discretisation.matrices import Matrix
from ..discretisation.measures import Side
from ..discretisation.spaces import Spaces, nodes_of
from ..geometry.arrays import bounding_box, format_point, tree_of
from ..geometry.simplices import BarycentricMaps
from ..meshes.internals import bank_facets, global_cell_nodes
from ..meshes.origins import interfaces_of, origin
from .beside_contacts import depths_below

# Users round their coordinates, so a point may lie outside the domain by this share of its extent.
_ROUNDED = 3e-5
# A curved boundary is at most this many times a cell's sliver away, as a share of its height.
_BULGE = 1.5
# A point is looked for in the cells whose centres are within this many of their radii.
_REACH = 1.5
# A point is on a facet if its barycentric coordinate of the opposite corner is below this.
_ON_FACET = 1e-6


class OutsideError(InputError):
    """A point lies outside the domain. The message begins with the point's number."""


class _Candidates(NamedTuple):
    """Pairs of a point and a cell that may hold it, with how far outside that cell it lies."""

    point: np.ndarray
    cell: np.ndarray
    barycentric: np.ndarray
    distance: np.ndarray


class LocatedPoints:
    """Every rank has all the `points`. `own` indexes those that lie in this rank's `cells`."""

    def __init__(self, spaces: Spaces, points: np.ndarray) -> None:
        self._spaces = spaces
        self._points = points
        self._tree = tree_of(points)
        self._candidates = self._clear_of_contacts(self._find_candidates())
        chosen = self._choose(self._candidates)
        self.own = self._candidates.point[chosen]
        self.cells = self._candidates.cell[chosen]
        self._barycentric = self._candidates.barycentric[chosen]

    @cached_property
    def distances(self) -> np.ndarray:
        """The distance from each cell's centre to the nearest point."""
        return self._tree.query(self._spaces.centroids.dat.data_ro)[0]

    def values(self, field: fd.Function) -> np.ndarray:
        """A CG1 field at all points. It is extended to those that lie just outside their cells."""
        nodal = field.dat.data_ro_with_halos[self._spaces.corner_nodes[:, self.cells].T]
        found = np.zeros(len(self._points))
        found[self.own] = (nodal * self._barycentric).sum(axis=1)
        return self._spaces.comm.allreduce(found)

    def sources(self, space: fd.FunctionSpace) -> Matrix:
        """The matrix with a column for each point, which holds the space's basis at that point."""
        degree = space.ufl_element().degree()
        at_nodes = monomials(nodes_of(space).T, degree)
        basis = np.linalg.solve(at_nodes, monomials(self._barycentric.T, degree)).T
        starts = np.arange(len(basis) + 1) * basis.shape[1]
        columns = global_cell_nodes(space)[self.cells]
        shape = (len(basis), space.dim())
        rows = scipy.sparse.csr_array((basis.ravel(), columns.ravel(), starts), shape)
        rows.sort_indices()
        csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        sizes = ((len(basis), len(self._points)), (space.node_set.size, space.dim()))
        evaluation = PETSc.Mat().createAIJ(sizes, csr=csr, comm=self._spaces.comm)
        return Matrix(evaluation.transpose(PETSc.Mat()), np.zeros(space.node_set.size, bool))

    def lie_on(self, side: Side) -> np.ndarray:
        """Whether each of all the points lies on the side."""
        near = self._candidates
        is_on_side = (side.facets[near.cell] & (near.barycentric < _ON_FACET)).any(axis=1)
        counts = np.bincount(near.point[is_on_side], minlength=len(self._points))
        return self._spaces.comm.allreduce(counts) > 0

    def _find_candidates(self) -> _Candidates:
        spaces = self._spaces
        slack = _ROUNDED * spaces.extent
        corners = spaces.corner_points
        centres = spaces.centroids.dat.data_ro
        radii = np.sqrt(((corners - centres) ** 2).sum(axis=2).max(axis=0))
        reach = _REACH * radii + slack
        near = np.flatnonzero(self.distances <= reach)
        lists = self._tree.query_ball_point(centres[near], reach[near])
        cell = near.repeat(np.fromiter(map(len, lists), int))
        point = np.concatenate([np.empty(0), *lists]).astype(int)

        maps = BarycentricMaps(corners[:, cell].swapaxes(0, 1))
        barycentric = maps.coordinates(self._points[point])
        heights = maps.heights
        allowed = _BULGE * Curving(spaces).slivers[cell, None] + slack / heights
        fits = (-barycentric <= allowed).all(axis=1)
        distance = (-barycentric * heights).max(axis=1)
        return _Candidates(point[fits], cell[fits], barycentric[fits], distance[fits])

    def _clear_of_contacts(self, near: _Candidates) -> _Candidates:
        """Refuse a point on a contact. One beside it lies in the body on its side of the curve."""
        spaces = self._spaces
        distance = near.distance.copy()
        for index, interface in enumerate(interfaces_of(spaces.mesh)):
            banks = bank_facets(spaces.mesh, 2 * index + 1) | bank_facets(
                spaces.mesh, 2 * index + 2
            )
            depths, doubts = depths_below(spaces, banks, near.cell, near.barycentric)
            is_on = np.abs(depths) <= doubts + _ROUNDED * spaces.extent
            for point in sorted(spaces.comm.allreduce(near.point[is_on].tolist()))[:1]:
                raise InputError(
                    f"contacts.{interface.name}: the sensor or probe at "
                    f"{format_point(self._points[point], spaces.extent)} lies on it, where the "
                    "state has two values. Move the point into one of the two regions."
                )
            distance[depths < 0] = spaces.extent
        return near._replace(distance=distance)

    def _choose(self, near: _Candidates) -> np.ndarray:
        """Flag one candidate for each point: the nearest cell, and of those the first."""
        spaces = self._spaces
        rows = origin(spaces.mesh).cells[near.cell]
        # Rounding must not choose among the cells around a vertex.
        distance = np.where(near.distance > 1e-9 * spaces.sizes[near.cell], near.distance, 0)
        own = (near.point, np.round(distance / spaces.extent, 10), rows)
        all_points, all_distances, all_rows = (
            np.concatenate(spaces.comm.allgather(column)) for column in own
        )
        order = np.lexsort((all_rows, all_distances, all_points))
        found, first = np.unique(all_points[order], return_index=True)
        self._require_all(found)
        return rows == all_rows[order][first][near.point]

    def _require_all(self, found: np.ndarray) -> None:
        lost = np.setdiff1d(np.arange(len(self._points)), found)
        if not len(lost):
            return
        spaces = self._spaces
        box = from_root(spaces.comm, lambda: bounding_box(origin(spaces.mesh).whole.arrays.points))
        place = format_point(self._points[lost[0]], spaces.extent)
        raise OutsideError(
            f"{lost[0] + 1}, at {place}, is outside the domain, whose bounding box is {box}."
        )
