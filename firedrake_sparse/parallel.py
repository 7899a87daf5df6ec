"""Collective steps that leave no rank waiting when one of them fails."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .errors import SparseError, WriteError

T = TypeVar("T")
# An mpi4py communicator. Importing its class would start MPI.
Comm = Any


def _attempt(task: Callable[[], T]) -> tuple[Any, SparseError | None]:
    try:
        return task(), None
    except SparseError as error:
        return None, error
    except OSError as error:  # Faults in reading users' files are InputErrors by now.
        return None, WriteError(f"cannot write: {error}")


def on_root(comm: Comm, task: Callable[[], T]) -> T | Any:
    """Run `task` on rank 0 alone. The other ranks get None, or the error that it raised."""
    result, error = _attempt(task) if comm.rank == 0 else (None, None)
    if (shared := comm.bcast(error)) is not None:
        raise error or shared
    return result


def on_every_rank(comm: Comm, task: Callable[[], T]) -> T:
    """If `task` fails on any rank, all raise the first such error. It must not communicate once it could fail."""
    result, error = _attempt(task)
    for rank, shared in enumerate(comm.allgather(error)):
        if shared is not None:
            raise type(shared)(f"{shared} (on rank {rank})") if rank else shared
    return result


def from_root(comm: Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0, and give every rank its result."""
    return comm.bcast(on_root(comm, task))


def total(comm: Comm, values: Any) -> float:
    return comm.allreduce(float(np.sum(values)))


def dot(comm: Comm, a: np.ndarray, b: np.ndarray) -> float:
    return comm.allreduce(float(a @ b))


def largest(comm: Comm, values: Any) -> float:
    """The maximum of non-negative values, of which a rank may have none."""
    return max(comm.allgather(float(np.max(values, initial=0.0))))


def anywhere(comm: Comm, flags: Any) -> bool:
    return any(comm.allgather(bool(np.any(flags))))


def gather_rows(comm: Comm, rows: np.ndarray) -> np.ndarray:
    """All ranks' rows, in rank order, on rank 0. The other ranks get no rows."""
    if comm.size == 1:
        return rows
    sizes = comm.gather(rows.size)
    gathered = np.empty(sum(sizes or []), rows.dtype)
    comm.Gatherv(np.ascontiguousarray(rows), (gathered, sizes) if comm.rank == 0 else None)
    return gathered.reshape(-1, *rows.shape[1:])


def fetch_rows(comm: Comm, table: np.ndarray | None, wanted: np.ndarray) -> np.ndarray:
    """`table[wanted]` on every rank, where rank 0 alone holds the table."""
    counts, indices = comm.gather(len(wanted)), gather_rows(comm, wanted)
    if counts is None:
        return comm.scatter(None)
    assert table is not None
    return comm.scatter(np.split(table[indices], np.cumsum(counts)[:-1]))
