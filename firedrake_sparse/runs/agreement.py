"""Steps that every rank takes by itself, and that may fail on some ranks only."""

from collections.abc import Callable
from typing import TypeVar, cast

from ..errors import SparseError, WriteError
from ..parallel import Comm

T = TypeVar("T")


def on_every_rank(comm: Comm, task: Callable[[], T]) -> T:
    """If `task` fails on any rank, all raise the first such error. It must not communicate once it could fail."""
    result, error = None, None
    try:
        result = task()
    except SparseError as raised:
        error = raised
    except OSError as raised:
        error = WriteError(f"cannot write: {raised}")
    for rank, shared in enumerate(comm.allgather(error)):
        if shared is not None:
            raise type(shared)(f"{shared} (on rank {rank})") if rank else shared
    return cast(T, result)
