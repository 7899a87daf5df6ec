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


class Ranks(Protocol):
    """As much of a communicator as a process has without MPI."""

    @property
    def rank(self) -> int: ...

    def bcast(self, value: T, /) -> T: ...

    def allgather(self, value: T, /) -> list[T]: ...

    def barrier(self) -> None: ...


def _attempt(task: Callable[[], T]) -> tuple[T | None, SparseError | None]:
    try:
        return task(), None
    except SparseError as error:
        return None, error
    except OSError as error:  # Faults in reading users' files are InputErrors by now.
        return None, WriteError(f"cannot write: {error}")


def _sleep_until_all_arrive(comm: Ranks) -> None:
    """MPI would spin, and so slow down a rank 0 that shares a core or a power budget with the others."""
    if hasattr(comm, "Ibarrier"):
        arrived, began = comm.Ibarrier(), time.monotonic()
        while not arrived.Test():
            if (waited := time.monotonic() - began) > 1e-3:
                time.sleep(min(waited / 20, 1e-3))


def on_root(comm: Ranks, task: Callable[[], T]) -> T | None:
    """Run `task` on rank 0 alone. The other ranks get None, or the error that it raised."""
    result, error = _attempt(task) if comm.rank == 0 else (None, None)
    _sleep_until_all_arrive(comm)
    if (shared := comm.bcast(error)) is not None:
        raise error or shared
    return result


def on_every_rank(comm: Ranks, task: Callable[[], T]) -> T:
    """If `task` fails on any rank, all raise the first such error. It must not communicate once it could fail."""
    result, error = _attempt(task)
    for rank, shared in enumerate(comm.allgather(error)):
        if shared is not None:
            raise type(shared)(f"{shared} (on rank {rank})") if rank else shared
    return cast(T, result)


def from_root(comm: Ranks, task: Callable[[], T]) -> T:
    """Run `task` on rank 0, and give every rank its result."""
    return cast(T, comm.bcast(on_root(comm, task)))


def total(comm: "MPI.Comm", values: ArrayLike) -> float:
    return comm.allreduce(float(np.sum(np.asarray(values))))


def dot(comm: "MPI.Comm", a: np.ndarray, b: np.ndarray) -> float:
    return comm.allreduce(float(a @ b))


def largest(comm: "MPI.Comm", values: ArrayLike) -> float:
    """The maximum of non-negative values, of which a rank may have none."""
    return max(comm.allgather(float(np.max(values, initial=0.0))))


def anywhere(comm: "MPI.Comm", flags: ArrayLike) -> bool:
    return any(comm.allgather(bool(np.any(flags))))


def gather_rows(comm: "MPI.Comm", rows: np.ndarray) -> np.ndarray:
    """All ranks' rows, in rank order, on rank 0. The other ranks get no rows."""
    if comm.size == 1:
        return rows
    counts = comm.gather(len(rows)) or []
    gathered, sizes = (
        np.empty((sum(counts), *rows.shape[1:]), rows.dtype),
        np.multiply(counts, math.prod(rows.shape[1:])),
    )
    comm.Gatherv(np.ascontiguousarray(rows), [gathered, sizes] if comm.rank == 0 else None)
    return gathered


def scatter_rows(comm: "MPI.Comm", table: np.ndarray | None, counts: ArrayLike) -> np.ndarray:
    """So many of the rows of rank 0's table for each rank in turn. They go unpickled, since a pickle ends at 2 GiB."""
    if table is not None and comm.size == 1:
        return table
    dtype, shape = comm.bcast(None if table is None else (table.dtype, table.shape[1:]))
    own = np.empty((np.asarray(counts)[comm.rank], *shape), dtype)
    comm.Scatterv(
        None
        if table is None
        else [np.ascontiguousarray(table), np.multiply(counts, math.prod(shape))],
        own,
    )
    return own


def fetch_rows(comm: "MPI.Comm", table: np.ndarray | None, wanted: np.ndarray) -> np.ndarray:
    """`table[wanted]` on every rank, where rank 0 alone holds the table."""
    counts, indices = (
        comm.allgather(len(wanted)),
        gather_rows(comm, wanted.astype(np.int32, copy=False)),
    )
    return scatter_rows(
        comm, table.take(indices, axis=0) if comm.rank == 0 and table is not None else None, counts
    )


def collect_rows(comm: "MPI.Comm", rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """On rank 0, the values of all ranks, each in its row. The other ranks get no rows."""
    gathered = gather_rows(comm, values)
    table = np.empty_like(gathered)
    table[gather_rows(comm, rows)] = gathered
    return table
