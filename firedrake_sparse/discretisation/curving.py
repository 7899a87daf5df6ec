"""What a mesh's straight cells miss of a curved geometry."""

from functools import cached_property
from itertools import combinations

import firedrake as fd
import numpy as np

from ..meshes.arrays import find_rows
from ..meshes.refinement import bulges
from ..parallel import anywhere
from .spaces import Spaces, nodes_of


class Curving:
    """The quadratic displacement V that takes the midpoints of edges onto the curved boundaries and interfaces."""

    def __init__(self, spaces: Spaces) -> None:
        self._spaces = spaces
        self._pairs = np.array(list(combinations(range(spaces.dim + 1), 2)))
        edges, offsets = bulges(spaces.mesh)
        # The cells that have such an edge, and the displacement of each of their edges.
        self.cells, self._offsets = np.empty(0, int), np.empty((0, len(self._pairs), spaces.dim))
        if len(edges):
            rows = spaces.vertex_rows.T
            near = np.flatnonzero(np.isin(rows, edges).sum(axis=1) >= 2)
            place = find_rows(edges, np.sort(rows[near][:, self._pairs], axis=2).reshape(-1, 2))
            place = place.reshape(len(near), len(self._pairs))
            bent = (place >= 0).any(axis=1)
            self.cells, self._offsets = near[bent], np.where(place[bent, :, None] >= 0, offsets[place[bent]], 0.0)
        self.exists = anywhere(spaces.comm, len(self.cells))

    @cached_property
    def slivers(self) -> np.ndarray:
        """For each cell, about the volume between its facets and the geometry, as a share of its own."""
        spaces, shares = self._spaces, np.zeros(self._spaces.cell_count)
        corners = spaces.corner_points[:, self.cells].swapaxes(0, 1)
        gradients = np.linalg.inv(corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
        gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
        divergences = (self._offsets * gradients[:, self._pairs].sum(axis=2)).sum(axis=2) * 4 / (spaces.dim + 1)
        shares[self.cells] = np.abs(divergences).sum(axis=1)
        return shares

    @cached_property
    def displacement(self) -> fd.Function:
        space = fd.VectorFunctionSpace(self._spaces.mesh, "CG", 2)
        midpoints = nodes_of(fd.FunctionSpace(self._spaces.mesh, "CG", 2))[:, self._pairs].prod(axis=2).argmax(axis=0)
        field = fd.Function(space)
        field.dat.data_with_halos[space.cell_node_map().values[self.cells][:, midpoints]] = self._offsets
        return field
