"""What a mesh's straight cells miss of a curved geometry."""

from functools import cached_property

import firedrake as fd
import numpy as np

from ..common.parallel import anywhere
from ..geometry.sizes import by_cell, growths, node_pairs
from ..meshes.measuring import bulges
from ..meshes.origins import subdivision_of
from .spaces import Spaces, nodes_of


class Curving:
    """The quadratic displacement V that moves a mesh onto its curved boundaries and interfaces.

    `cells` are the indices of the cells that V moves. `exists` says whether any rank has one.
    """

    def __init__(self, spaces: Spaces) -> None:
        self._spaces = spaces
        # Each node of a quadratic lies between two corners, which are the same for a corner's node.
        self._pairs = node_pairs(spaces.dim)
        subdivision = subdivision_of(spaces.mesh)
        edges, offsets = subdivision.bulges if subdivision else bulges(spaces.mesh)
        if len(edges):
            self.cells, self._offsets = by_cell(spaces.corner_numbers.T, edges, offsets)
        else:
            self.cells = np.empty(0, int)
            self._offsets = np.empty((0, len(self._pairs), spaces.dim))
        self.exists = anywhere(spaces.comm, len(self.cells))

    @cached_property
    def slivers(self) -> np.ndarray:
        """The approximate volume between each cell and the geometry, as a share of the cell's."""
        corners = self._spaces.corner_points[:, self.cells].swapaxes(0, 1)
        shares = np.zeros(self._spaces.cell_count)
        shares[self.cells] = np.abs(growths(corners, self._offsets)).sum(axis=1)
        return shares

    def at(self, cells: np.ndarray, barycentric: np.ndarray) -> np.ndarray:
        """V at one point in each of these cells."""
        values = np.zeros((len(cells), self._spaces.dim))
        is_moved = np.isin(cells, self.cells)
        offsets = self._offsets[np.searchsorted(self.cells, cells[is_moved])]
        start, end = np.moveaxis(barycentric[is_moved][:, self._pairs], 2, 0)
        shapes = np.where(self._pairs[:, 0] == self._pairs[:, 1], start, 4 * start * end)
        values[is_moved] = np.einsum("pn,pnd->pd", shapes, offsets)
        return values

    @cached_property
    def displacement(self) -> fd.Function:
        """V as a continuous, piecewise quadratic vector field."""
        mesh = self._spaces.mesh
        space = fd.VectorFunctionSpace(mesh, "CG", 2)
        # A pair's node is the one where the product of its two barycentric coordinates is largest.
        barycentric = nodes_of(fd.FunctionSpace(mesh, "CG", 2))
        node_of_pair = barycentric[:, self._pairs].prod(axis=2).argmax(axis=0)
        nodes = space.cell_node_map().values[self.cells][:, node_of_pair]

        # The midpoint of an edge moves with the edge's ends, and by its own offset too.
        is_corner = self._pairs[:, 0] == self._pairs[:, 1]
        with_ends = self._offsets[:, is_corner][:, self._pairs].mean(axis=2)
        own = np.where(is_corner[:, None], 0.0, self._offsets)
        field = fd.Function(space)
        field.dat.data_with_halos[nodes] = own + with_ends
        return field
