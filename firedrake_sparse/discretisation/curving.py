"""What a mesh's straight cells miss of a curved geometry."""

from functools import cached_property

import firedrake as fd
import numpy as np

from ..common.parallel import anywhere
from ..geometry.sizes import by_cell, growths, node_pairs
from ..meshes.refinement import bulges
from .spaces import Spaces, nodes_of


class Curving:
    """The quadratic displacement V that takes the mesh's curved boundaries and interfaces onto the geometry."""

    def __init__(self, spaces: Spaces) -> None:
        self._spaces, self._pairs = spaces, node_pairs(spaces.dim)
        edges, offsets = bulges(spaces.mesh)
        self.cells, self._offsets = np.empty(0, int), np.empty((0, len(self._pairs), spaces.dim))
        if len(edges):
            self.cells, self._offsets = by_cell(spaces.vertex_rows.T, edges, offsets)
        self.exists = anywhere(spaces.comm, len(self.cells))

    @cached_property
    def slivers(self) -> np.ndarray:
        """For each cell, about the volume between its facets and the geometry, as a share of its own."""
        shares, corners = (
            np.zeros(self._spaces.cell_count),
            self._spaces.corner_points[:, self.cells].swapaxes(0, 1),
        )
        shares[self.cells] = np.abs(growths(corners, self._offsets)).sum(axis=1)
        return shares

    @cached_property
    def displacement(self) -> fd.Function:
        space, corners = (
            fd.VectorFunctionSpace(self._spaces.mesh, "CG", 2),
            np.equal(*self._pairs.T),
        )
        nodes = (
            nodes_of(fd.FunctionSpace(self._spaces.mesh, "CG", 2))[:, self._pairs]
            .prod(axis=2)
            .argmax(axis=0)
        )
        values = self._offsets * ~corners[:, None] + self._offsets[:, corners][:, self._pairs].mean(
            axis=2
        )
        field = fd.Function(space)
        field.dat.data_with_halos[space.cell_node_map().values[self.cells][:, nodes]] = values
        return field
