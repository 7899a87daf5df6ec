"""Several slices on one mesh, as one vector or one matrix. A node's slices lie side by side."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI

from .matrices import from_own_rows


def stacked(slices: Sequence[np.ndarray]) -> np.ndarray:
    """One vector, from that of each slice."""
    return np.column_stack(slices).ravel()


def unstacked(values: np.ndarray, count: int) -> np.ndarray:
    """A view with a row for each of so many slices."""
    return values.reshape(len(values) // count, count).T


def stacked_matrix(matrices: Sequence[PETSc.Mat], factors: np.ndarray | float = 1.0) -> PETSc.Mat:
    """The matrix that applies each of these, times its factor, to its own slice."""
    count = len(matrices)
    sizes = [(count * local, count * whole) for local, whole in matrices[0].sizes]
    (own_rows, _), (_, all_columns) = sizes
    parts = []
    for index, factor in enumerate(np.broadcast_to(factors, count)):
        if not index or matrices[index] is not matrices[index - 1]:
            starts, columns, values = matrices[index].getValuesCSR()
        entries = (factor * values, count * columns + index, starts)
        parts.append(scipy.sparse.csr_array(entries, (own_rows // count, all_columns)))
    by_node = np.arange(own_rows).reshape(count, own_rows // count).T.ravel()
    return from_own_rows(scipy.sparse.vstack(parts, format="csr")[by_node], sizes, matrices[0].comm)


def block_diagonal(comm: MPI.Comm, blocks: np.ndarray) -> PETSc.Mat:
    """The matrix that has each rank's square blocks along its diagonal."""
    length, count, _ = blocks.shape
    sizes = comm.allgather(count * length)
    block, row, column = np.nonzero(blocks)
    places = (count * block + row, sum(sizes[: comm.rank]) + count * block + column)
    shape = (count * length, sum(sizes))
    rows = scipy.sparse.csr_array((blocks[block, row, column], places), shape)
    return from_own_rows(rows, [shape] * 2, comm)
