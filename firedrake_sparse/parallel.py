"""Collective steps that leave no rank waiting when one of them fails."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from .errors import SparseError

T = TypeVar("T")


def on_root(comm: MPI.Comm, task: Callable[[], T]) -> T | Any:
    """Run `task` on rank 0 alone. The other ranks get None, or the error that it raised."""
    result, error = None, None
    if comm.rank == 0:
        try:
            result = task()
        except (SparseError, OSError) as raised:
            error = raised
    shared = comm.bcast(error)
    if shared is not None:
        raise error or shared
    return result


def from_root(comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0, and give every rank its result."""
    return comm.bcast(on_root(comm, task))


def total(comm: MPI.Comm, values: Any) -> float:
    return comm.allreduce(float(np.sum(values)))


def largest(comm: MPI.Comm, values: Any) -> float:
    """The maximum of non-negative values, of which a rank may have none."""
    return comm.allreduce(float(np.max(values, initial=0.0)), MPI.MAX)


def anywhere(comm: MPI.Comm, flags: Any) -> bool:
    return comm.allreduce(bool(np.any(flags)), MPI.LOR)


def gather_rows(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """All ranks' rows, in rank order, on rank 0. The other ranks get no rows."""
    if comm.size == 1:
        return rows
    sizes = comm.gather(rows.size)
    gathered = np.empty(sum(sizes or []), rows.dtype)
    comm.Gatherv(np.ascontiguousarray(rows), (gathered, sizes) if comm.rank == 0 else None)
    return gathered.reshape(-1, *rows.shape[1:])


def fetch_rows(comm: MPI.Comm, table: np.ndarray | None, wanted: np.ndarray) -> np.ndarray:
    """`table[wanted]` on every rank, where rank 0 alone holds the table."""
    counts, indices = comm.gather(len(wanted)), gather_rows(comm, wanted)
    if counts is None:
        return comm.scatter(None)
    assert table is not None
    return comm.scatter(np.split(table[indices], np.cumsum(counts)[:-1]))
