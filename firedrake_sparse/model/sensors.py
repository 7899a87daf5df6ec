"""Sensors on one mesh. Each belongs to one cell, whatever the number of ranks."""

from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ..common.errors import InputError
from ..common.parallel import anywhere, largest
from ..discretisation.curving import Curving
from ..discretisation.cut_cells import monomials
from ..discretisation.matrices import Matrix
from ..discretisation.measures import Side
from ..discretisation.spaces import Spaces, nodes_of
from ..geometry.arrays import bounding_box, format_point, tree_of
from ..meshes.internals import global_cell_nodes
from ..meshes.origins import origin

# A sensor is in the domain if it is this share of the extent outside, since users round their coordinates.
_ROUNDED = 3e-5
# A curved boundary is at most this many times a cell's slivers away, as a share of its height.
_BULGE = 1.5


class Sensors:
    """`points`, `targets` and `weights` have all of them. `own` has those in this rank's `cells`."""

    def __init__(self, spaces: Spaces, table: np.ndarray, curving: Curving) -> None:
        self._spaces, self.points, self.targets, self.weights = (
            spaces,
            table[:, :-2],
            table[:, -2],
            table[:, -1],
        )
        self._tree = tree_of(self.points)
        sensor, cell, weights, outside = self._candidates(curving)
        rows = origin(spaces.mesh).cells[cell]
        # Rounding must not choose among the cells around a vertex.
        depth = np.where(outside > 1e-9 * spaces.sizes[cell], outside, 0)
        everywhere = np.concatenate(
            spaces.comm.allgather(
                np.column_stack([sensor, np.round(depth / spaces.extent, 10), rows])
            )
        )
        everywhere = everywhere[np.lexsort(everywhere.T[::-1])]
        found, first = np.unique(everywhere[:, 0], return_index=True)
        if len(lost := np.setdiff1d(np.arange(len(table)), found)):
            box = spaces.comm.bcast(
                bounding_box(record.arrays.points)
                if (record := origin(spaces.mesh).on_root)
                else None
            )
            raise InputError(
                f"sensors: sensor {lost[0] + 1}, at {format_point(self.points[lost[0]], spaces.extent)}, is outside "
                f"the domain, whose bounding box is {box}. If the units differ, give sensor_scale."
            )
        chosen = rows == everywhere[first, 2][sensor]
        self.own, self.cells, self._barycentric = sensor[chosen], cell[chosen], weights[chosen]
        self._near = sensor, cell, weights

    @cached_property
    def distances(self) -> np.ndarray:
        """From each cell's centre to the nearest sensor."""
        return self._tree.query(self._spaces.centroids.dat.data_ro)[0]

    def _candidates(
        self, curving: Curving
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Pairs of a sensor and a cell that may hold it, its barycentric coordinates, and how far outside it is."""
        spaces, slack = self._spaces, _ROUNDED * self._spaces.extent
        corners, centres = spaces.corner_points, spaces.centroids.dat.data_ro
        reach = 1.5 * np.sqrt(((corners - centres) ** 2).sum(axis=2).max(axis=0)) + slack
        near = np.flatnonzero(self.distances <= reach)
        lists = self._tree.query_ball_point(centres[near], reach[near])
        cell, sensor = (
            near.repeat(np.fromiter(map(len, lists), int)),
            np.concatenate([np.empty(0), *lists]).astype(int),
        )
        gradients = np.linalg.inv((corners[1:, cell] - corners[0, cell]).swapaxes(0, 1))
        gradients = np.concatenate([-gradients.sum(axis=2, keepdims=True), gradients], axis=2)
        weights = (
            np.einsum("ij,ijk->ik", self.points[sensor] - corners[0, cell], gradients)
            + np.eye(spaces.dim + 1)[0]
        )
        heights = 1 / np.linalg.norm(gradients, axis=1)
        fits = (-weights <= _BULGE * curving.slivers[cell, None] + slack / heights).all(axis=1)
        return sensor[fits], cell[fits], weights[fits], (-weights * heights).max(axis=1)[fits]

    def values(self, field: fd.Function) -> np.ndarray:
        """Of a CG1 field at all sensors. One that lies just outside its cell extends it."""
        nodal, found = (
            field.dat.data_ro_with_halos[self._spaces.corner_nodes[:, self.cells].T],
            np.zeros(len(self.points)),
        )
        found[self.own] = (nodal * self._barycentric).sum(axis=1)
        return self._spaces.comm.allreduce(found)

    def sources(self, space: fd.FunctionSpace) -> Matrix:
        """It has a column for each sensor, with the space's basis there."""
        degree, comm = space.ufl_element().degree(), self._spaces.comm
        basis = np.linalg.solve(
            monomials(nodes_of(space).T, degree), monomials(self._barycentric.T, degree)
        ).T
        starts, columns = (
            np.arange(len(basis) + 1) * basis.shape[1],
            global_cell_nodes(space)[self.cells],
        )
        rows = scipy.sparse.csr_array(
            (basis.ravel(), columns.ravel(), starts), (len(basis), space.dim())
        )
        rows.sort_indices()
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        sizes = (len(basis), len(self.points)), (space.node_set.size, space.dim())
        return Matrix(
            PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm).transpose(PETSc.Mat()),
            np.zeros(sizes[1][0], bool),
        )

    def first_on(self, side: Side) -> int | None:
        """The number of a sensor that lies on the side, from 1."""
        sensor, cell, weights = self._near
        on_it = sensor[
            (side.facets[cell] & (weights < 1e-6)).any(axis=1) & (self.weights[sensor] > 0)
        ]
        comm = self._spaces.comm
        return (
            int(min(comm.allgather(on_it.min(initial=len(self.points))))) + 1
            if anywhere(comm, len(on_it))
            else None
        )

    @cached_property
    def damping(self) -> np.ndarray:
        """By cell, r^(d − ½), with r the relative distance from a sensor. It makes a point source's energy finite."""
        distances = self.distances + self._spaces.sizes
        return (distances / largest(self._spaces.comm, distances)) ** (self._spaces.dim - 0.5)
