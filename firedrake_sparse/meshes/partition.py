"""Deal rank 0's cells out in equal runs along a Morton curve.

Each rank also gets the cells that share a vertex with its own.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy.sparse
from mpi4py import MPI

from ..common.parallel import fetch_rows, scatter_rows
from ..geometry.arrays import MeshArrays
from .morton import morton_order


@dataclass(frozen=True)
class Share:
    """One rank's cells, its own first.

    All ranks have their vertices in one order, in which each cell lists them.
    """

    points: np.ndarray
    cells: np.ndarray
    cell_parts: np.ndarray
    # In the whole mesh.
    vertex_rows: np.ndarray
    cell_rows: np.ndarray
    # For each cell of the halo: the rank that owns it, and its number there.
    halo_ranks: np.ndarray
    halo_cells: np.ndarray

    @property
    def owned(self) -> int:
        return len(self.cells) - len(self.halo_ranks)


def share_of(mesh: MeshArrays | None, comm: MPI.Comm) -> Share:
    """This rank's cells and their halo. Only rank 0 has the `mesh`."""
    order = None if mesh is None else morton_order(mesh)
    count = comm.bcast(order and len(order.cell_rows))
    starts = np.arange(comm.size + 1) * count // comm.size
    halo = comm.scatter(_halos(order.cells, starts) if order else None)

    def dealt(table: np.ndarray | None) -> np.ndarray:
        own = scatter_rows(comm, table, np.diff(starts))
        return own if comm.size == 1 else np.concatenate([own, fetch_rows(comm, table, halo)])

    cells = dealt(order.cells if order else None)
    cell_rows = dealt(order.cell_rows if order else None)
    vertices, cells = renumbered(cells)
    vertex_rows = fetch_rows(comm, order.vertex_rows if order else None, vertices)
    points = fetch_rows(comm, mesh.points if mesh else None, vertex_rows)
    parts = fetch_rows(comm, mesh.cell_parts if mesh else None, cell_rows)
    ranks = np.searchsorted(starts, halo, side="right") - 1
    return Share(
        points, sorted_rows(cells), parts, vertex_rows, cell_rows, ranks, halo - starts[ranks]
    )


def _halos(cells: np.ndarray, starts: np.ndarray) -> list[np.ndarray]:
    """Return, for each rank, the cells of others that touch its own, in ascending order."""
    size = len(starts) - 1
    if size == 1:
        return [np.empty(0, int)]
    # A vertex is shared if its first and its last cell lie in different runs.
    first, last = np.empty((2, cells.max() + 1), np.int32)
    for rank in range(size):
        last[cells[starts[rank] : starts[rank + 1]]] = rank
        first[cells[starts[size - rank - 1] : starts[size - rank]]] = size - rank - 1
    cell, corner = np.divmod(np.flatnonzero((first != last).take(cells)), cells.shape[1])
    vertex = cells[cell, corner]
    rank_of = np.searchsorted(starts, cell, side="right") - 1
    ones = np.ones(len(cell), bool)
    ranks_at = scipy.sparse.csr_array((ones, (rank_of, vertex)), (size, len(first)))
    touching = ranks_at @ scipy.sparse.csr_array((ones, (vertex, cell)), (len(first), len(cells)))
    near = map(np.sort, np.split(touching.indices, touching.indptr[1:-1]))
    return [
        own[(own < start) | (own >= end)]
        for own, start, end in zip(near, starts, starts[1:], strict=False)
    ]


def renumbered(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vertices that are used, in ascending order, and the cells in terms of those."""
    used = np.zeros(cells.max(initial=0) + 1, bool)
    used[cells] = True
    vertices = np.flatnonzero(used)
    numbers = np.empty(len(used), np.int32)
    numbers[vertices] = np.arange(len(vertices))
    return vertices, numbers.take(cells)


def sorted_rows(rows: np.ndarray) -> np.ndarray:
    """Sort each row. `np.sort(axis=1)` is slow for short rows."""
    columns = list(rows.T)
    for i, j in combinations(range(len(columns)), 2):
        lower = np.minimum(columns[i], columns[j])
        columns[j] = np.maximum(columns[i], columns[j])
        columns[i] = lower
    return np.column_stack(columns)
