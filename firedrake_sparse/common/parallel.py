"""Collective steps that leave no rank waiting when one of them fails."""

import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from .errors import SparseError, WriteError

if TYPE_CHECKING:  # Importing it would start MPI.
    from mpi4py import MPI

T = TypeVar("T")

# A waiting rank spins this long before it first sleeps, so that short waits cost nothing.
_SPIN_SECONDS = 1e-3
# It then sleeps for this share of its wait so far, which bounds the time lost by oversleeping.
_SLEEP_SHARE = 0.05
_LONGEST_SLEEP_SECONDS = 1e-3


class Ranks(Protocol):
    """The part of a communicator that a single process without MPI has too."""

    @property
    def rank(self) -> int: ...

    def bcast(self, value: T, /) -> T: ...

    def allgather(self, value: T, /) -> list[T]: ...

    def barrier(self) -> None: ...


def _attempt(task: Callable[[], T]) -> tuple[T | None, SparseError | None]:
    """Run `task`, and return its result and its error, one of which is None."""
    try:
        return task(), None
    except SparseError as error:
        return None, error
    except OSError as error:  # Faults in reading users' files are InputErrors by now.
        return None, WriteError(f"cannot write: {error}")


def _sleep_until_all_arrive(comm: Ranks) -> None:
    """Wait at a barrier without using the processor.

    MPI's own barrier spins, which slows a rank 0 that shares a core or a power budget.
    """
    if not hasattr(comm, "Ibarrier"):
        return
    barrier = comm.Ibarrier()
    began = time.monotonic()
    while not barrier.Test():
        waited = time.monotonic() - began
        if waited > _SPIN_SECONDS:
            time.sleep(min(_SLEEP_SHARE * waited, _LONGEST_SLEEP_SECONDS))


def on_root(comm: Ranks, task: Callable[[], T]) -> T | None:
    """Run `task` on rank 0 alone. The other ranks get None, or the error that it raised."""
    result, error = _attempt(task) if comm.rank == 0 else (None, None)
    _sleep_until_all_arrive(comm)
    shared = comm.bcast(error)
    if shared is not None:
        # Rank 0 raises its own error, which still has its traceback.
        raise error or shared
    return result


def on_every_rank(comm: Ranks, task: Callable[[], T]) -> T:
    """Run `task` on every rank. If it fails on any, all raise the first such error.

    The task must not communicate after a point at which it could fail.
    """
    result, error = _attempt(task)
    for rank, shared in enumerate(comm.allgather(error)):
        if shared is None:
            continue
        if rank == 0:
            raise shared
        raise type(shared)(f"{shared} (on rank {rank})")
    return cast(T, result)


def from_root(comm: Ranks, task: Callable[[], T]) -> T:
    """Run `task` on rank 0, and give every rank its result."""
    return cast(T, comm.bcast(on_root(comm, task)))


def total(comm: "MPI.Comm", values: ArrayLike) -> float:
    """Return the sum of all ranks' values."""
    return comm.allreduce(float(np.sum(np.asarray(values))))


def dot(comm: "MPI.Comm", a: np.ndarray, b: np.ndarray) -> float:
    """Return the scalar product of two distributed vectors."""
    return comm.allreduce(float(a @ b))


def largest(comm: "MPI.Comm", values: ArrayLike) -> float:
    """Return the maximum of all ranks' non-negative values. A rank may have none."""
    return max(comm.allgather(float(np.max(values, initial=0.0))))


def anywhere(comm: "MPI.Comm", flags: ArrayLike) -> bool:
    """Return whether any flag is set on any rank."""
    return any(comm.allgather(bool(np.any(flags))))


def gather_rows(comm: "MPI.Comm", rows: np.ndarray) -> np.ndarray:
    """Gather all ranks' rows on rank 0, in rank order. The other ranks get no rows."""
    if comm.size == 1:
        return rows
    counts = comm.gather(len(rows)) or []
    row_shape = rows.shape[1:]
    gathered = np.empty((sum(counts), *row_shape), rows.dtype)
    sizes = np.multiply(counts, math.prod(row_shape))
    destination = [gathered, sizes] if comm.rank == 0 else None
    comm.Gatherv(np.ascontiguousarray(rows), destination)
    return gathered


def scatter_rows(comm: "MPI.Comm", table: np.ndarray | None, counts: ArrayLike) -> np.ndarray:
    """Give each rank in turn its count of the rows of rank 0's table.

    The rows are sent as a buffer, since a pickled message cannot exceed 2 GiB.
    """
    if table is not None and comm.size == 1:
        return table
    layout = None if table is None else (table.dtype, table.shape[1:])
    dtype, row_shape = comm.bcast(layout)
    source = None
    if table is not None:
        source = [np.ascontiguousarray(table), np.multiply(counts, math.prod(row_shape))]
    own = np.empty((np.asarray(counts)[comm.rank], *row_shape), dtype)
    comm.Scatterv(source, own)
    return own


def fetch_rows(comm: "MPI.Comm", table: np.ndarray | None, wanted: np.ndarray) -> np.ndarray:
    """Return `table[wanted]` on every rank, where rank 0 alone holds the table."""
    counts = comm.allgather(len(wanted))
    indices = gather_rows(comm, wanted.astype(np.int32, copy=False))
    rows = None
    if comm.rank == 0 and table is not None:
        rows = table.take(indices, axis=0)
    return scatter_rows(comm, rows, counts)


def collect_rows(comm: "MPI.Comm", rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Build a table on rank 0, with each rank's `values` in its `rows`. Others get no rows."""
    gathered = gather_rows(comm, values)
    table = np.empty_like(gathered)
    table[gather_rows(comm, rows)] = gathered
    return table
