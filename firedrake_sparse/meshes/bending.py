"""Bend subdivided cells onto a curved geometry, without folding a child.

The graded mesh's bulges make each parent a quadratic cell, and its lattice follows that map. So no
rank but 0 needs the geometry. See docs/meshes.md.
"""

import numpy as np
from mpi4py import MPI

from ..geometry.arrays import find_rows, normals_of, volumes_between
from ..geometry.lattice import Lattice
from ..geometry.sizes import by_cell, node_pairs
from .partition import Share
from .topology import closure_corners

# The edges that lie off the geometry, and their offsets, as `Bisection.bulges` describes them.
Bulges = tuple[np.ndarray, np.ndarray]

# A child keeps at least this share of the volume that it would have in a straight parent.
_LEAST_VOLUME = 0.25
# An edge that squeezes a child is bent half as far so often, and then left straight.
_HALVINGS = 5


class Bending:
    """The `displacements` of the lattices of the bent `parents`. Making one is collective."""

    def __init__(
        self, share: Share, bulges: Bulges, lattice: Lattice, diagonals: np.ndarray, comm: MPI.Comm
    ) -> None:
        edges, offsets = bulges
        self._lattice = lattice
        self._pairs = node_pairs(lattice.dim)
        self._is_edge = self._pairs[:, 0] != self._pairs[:, 1]
        rows = share.vertex_rows[share.cells]
        self.parents, self._offsets = by_cell(rows, edges, offsets)
        self._corners = share.points[share.cells[self.parents]]
        self._diagonals = diagonals[self.parents]
        self._is_owned = self.parents < share.owned
        own_edges = np.sort(rows[self.parents][:, self._pairs], axis=2)
        places = find_rows(edges, own_edges.reshape(-1, 2)).reshape(own_edges.shape[:2])

        # A vertex that rank 0 has held back stays where it is.
        halvings = np.zeros(len(edges) + 1, int)
        while True:
            shares = np.where(halvings > _HALVINGS, 0, 0.5**halvings)[places] * self._is_edge
            self.displacements = self._at_lattice(shares[..., None] * self._offsets)
            squeezing = self._squeezes_a_child()[:, None] & (shares > 0) & (places >= 0)
            culprits = np.unique(np.concatenate(comm.allgather(places[squeezing])))
            if not len(culprits):
                break
            halvings[culprits] += 1

    def remaining_bulges(self, is_listed: np.ndarray, at_lattice: np.ndarray) -> Bulges:
        """What the owned children still miss of the quadratic cells. An edge may be repeated.

        `is_listed` says whether each entity in each parent's closure lies in a listed facet.
        """
        lattice = self._lattice
        owned = self._is_owned
        parents = self.parents[owned]
        offsets = self._offsets[owned]
        ends = self._edges_in_facets()
        start, end = lattice.barycentric[ends.T]
        # The midpoint of a chord of 4 λᵢ λⱼ lies Δλᵢ Δλⱼ above it.
        sags = -(end - start)[:, self._pairs].prod(axis=2) * self._is_edge
        found = sags @ offsets
        is_vertex = ends[:, 0] == ends[:, 1]
        lags = self._at_lattice(offsets) - self.displacements[owned]
        found[:, is_vertex] = lags[:, ends[is_vertex, 0]]

        for column, corners in enumerate(closure_corners(lattice.dim)):
            is_corner = np.isin(np.arange(lattice.dim + 1), corners)
            inside = ((start + end > 0) == is_corner).all(axis=1)
            if len(corners) == 3 and inside.any():
                found[:, inside] = _across(found[:, inside], self._corners[owned][:, corners])
            found[:, inside] *= is_listed[parents, column][:, None, None]
        is_off = found.any(axis=2)
        return np.sort(at_lattice[parents][:, ends][is_off], axis=1), found[is_off]

    def _edges_in_facets(self) -> np.ndarray:
        """The children's edges that lie in a parent's facet, and their vertices as edges too."""
        facets = self._lattice.facet_children.reshape(-1, self._lattice.dim)
        edges = facets[:, node_pairs(self._lattice.dim - 1)].reshape(-1, 2)
        return np.unique(np.sort(edges, axis=1), axis=0)

    def _at_lattice(self, offsets: np.ndarray) -> np.ndarray:
        """The quadratic with these offsets for the `node_pairs`, at the lattice's points.

        The terms are added one by one, so that two parents round a shared point alike.
        """
        barycentric = self._lattice.barycentric
        values = np.zeros((len(offsets), len(barycentric), self._lattice.dim))
        for (i, j), offset in zip(self._pairs, offsets.swapaxes(0, 1), strict=True):
            shape = barycentric[:, i] if i == j else 4 * barycentric[:, i] * barycentric[:, j]
            values += shape[:, None] * offset[:, None]
        return values

    def _squeezes_a_child(self) -> np.ndarray:
        """Whether the `displacements` leave some child of each owned parent too little volume."""
        lattice = self._lattice
        straight = lattice.barycentric @ (self._corners - self._corners[:, :1])
        children = lattice.children[self._diagonals]
        parent = np.arange(len(children))[:, None]

        def volumes(points: np.ndarray) -> np.ndarray:
            first, *others = (points[parent, corner] for corner in np.moveaxis(children, 2, 0))
            edges = [(other - first).reshape(-1, lattice.dim) for other in others]
            return volumes_between(*edges).reshape(children.shape[:2])

        shares = volumes(straight + self.displacements) / volumes(straight)
        return self._is_owned & (shares < _LEAST_VOLUME).any(axis=1)


def _across(offsets: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """The part of each triangle's offsets that is normal to it. The rest changes no shape."""
    normals = normals_of(triangles)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return (offsets @ normals[:, :, None]) * normals[:, None]
