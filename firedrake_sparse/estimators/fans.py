"""The cells around a vertex or an edge, as a small network of conductances."""

from itertools import combinations

import numpy as np

from ..geometry.arrays import MeshArrays, components, find_rows, row_ids


class Fans:
    """The cells around each set of `size` `chosen` vertices, linked by the facets between them.

    Each fan has a row of those vertices in `centres`. A member is one cell of one fan. It has its
    `cell`, its fan's vertices as its `centre`, and the `rest` of the cell's vertices.

    `dirichlet` has a sorted row of vertices for each Dirichlet facet. `outer_sides` counts each
    fan's facets that lead to no other member, and `dirichlet_sides` the Dirichlet ones among them.
    """

    def __init__(
        self, mesh: MeshArrays, chosen: np.ndarray, size: int, dirichlet: np.ndarray
    ) -> None:
        self.cell, self.centre, self.rest = _members(mesh, chosen, size)
        self.centres, self._fan = row_ids(self.centre)

        # Each member has one facet through the centre for each vertex of the rest that is left out.
        sides = range(self.rest.shape[1])
        member = np.tile(np.arange(len(self.cell)), len(sides))
        others = np.concatenate([np.delete(self.rest, side, axis=1) for side in sides])
        others.sort(axis=1)
        _, facet = row_ids(np.column_stack([self._fan[member], others]))
        vertices = np.sort(np.column_stack([self.centre[member], others]), axis=1)
        is_dirichlet = find_rows(dirichlet, vertices) >= 0

        # An inner Dirichlet facet links nothing. It is a side of both its cells.
        order = np.argsort(facet, kind="stable")
        shared = np.flatnonzero((np.diff(facet[order]) == 0) & ~is_dirichlet[order[1:]])
        self._links = (member[order[shared]], member[order[shared + 1]])
        self._grounded = member[is_dirichlet]
        is_outer = (np.bincount(facet)[facet] == 1) | is_dirichlet
        self.outer_sides = self._count(member[is_outer])
        self.dirichlet_sides = self._count(self._grounded)

    def sum(self, values: np.ndarray) -> np.ndarray:
        """For each fan, the sum of its members' values."""
        return np.bincount(self._fan, values, len(self.centres))

    def is_split(self) -> np.ndarray:
        """Whether each fan's cells fall into pieces that share no facet."""
        _, one_of_each_piece = np.unique(
            components(len(self.cell), *self._links), return_index=True
        )
        return self._count(one_of_each_piece) > 1

    def lowest_eigenvalues(
        self, mass: np.ndarray, resistance: np.ndarray, wanted: np.ndarray
    ) -> np.ndarray:
        """Each `wanted` fan's lowest eigenvalue, other than that of a constant.

        Each member has a `mass`, and a `resistance` between itself and each of its facets.
        """
        fan = self._fan
        a, b = self._links
        sizes = self._count(np.arange(len(fan)))
        conductance = 1 / (resistance[a] + resistance[b])
        ends = np.concatenate([a, b, self._grounded])
        at_ends = np.concatenate([conductance, conductance, 1 / resistance[self._grounded]])
        diagonal = np.bincount(ends, at_ends, len(fan)) / mass
        off_diagonal = -conductance / np.sqrt(mass[a] * mass[b])
        # Each member's row in its fan's matrix.
        row = np.empty(len(fan), int)
        starts = np.repeat(sizes.cumsum() - sizes, sizes)
        row[np.argsort(fan, kind="stable")] = np.arange(len(fan)) - starts

        lowest = np.full(len(sizes), np.inf)
        for size in np.unique(sizes[wanted]):
            # The fans of one size make one stack of matrices.
            alike = wanted & (sizes == size)
            slot = alike.cumsum() - 1
            members = alike[fan]
            links = alike[fan[a]]
            matrices = np.zeros((alike.sum(), size, size))
            matrices[slot[fan[members]], row[members], row[members]] = diagonal[members]
            for i, j in ((a[links], b[links]), (b[links], a[links])):
                matrices[slot[fan[i]], row[i], row[j]] = off_diagonal[links]
            values = np.column_stack([np.linalg.eigvalsh(matrices), np.full(len(matrices), np.inf)])
            lowest[alike] = np.where(self.dirichlet_sides[alike] > 0, values[:, 0], values[:, 1])
        return np.maximum(lowest, 0)

    def _count(self, members: np.ndarray) -> np.ndarray:
        return np.bincount(self._fan[members], minlength=len(self.centres))


def _members(
    mesh: MeshArrays, chosen: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell, once for each set of `size` chosen vertices in it: with that set, and the rest."""
    flags = chosen[mesh.cells]
    near = np.flatnonzero(flags.sum(axis=1) >= size)
    cells = []
    centres = []
    rests = []
    for corners in map(list, combinations(range(mesh.dim + 1), size)):
        cell = near[flags[near][:, corners].all(axis=1)]
        vertices = mesh.cells[cell]
        cells.append(cell)
        centres.append(np.sort(vertices[:, corners], axis=1))
        rests.append(np.delete(vertices, corners, axis=1))
    return np.concatenate(cells), np.concatenate(centres), np.concatenate(rests)
