"""Find out about MPI, and load Firedrake, each only when it is needed."""

import ctypes
import gc
import importlib
import os
import platform
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

from ..common.errors import require_firedrake
from ..common.parallel import Ranks
from ..common.progress import activity
from .interruption import SIGNALS

T = TypeVar("T")

_LAUNCHER_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "PMI_RANK", "PMIX_RANK")
# The parameters of glibc's mallopt.
_M_TRIM_THRESHOLD = -1
_M_MMAP_MAX = -4


class _Alone:
    """Stands for the communicator of a process that no launcher started.

    Starting MPI would take a third of a second.
    """

    rank = 0
    size = 1

    def bcast(self, value: T) -> T:
        return value

    def allgather(self, value: T) -> list[T]:
        return [value]

    def barrier(self) -> None:
        pass


def launched() -> bool:
    """Return whether mpiexec or srun started this process, even as its only rank."""
    if any(name in os.environ for name in _LAUNCHER_VARIABLES):
        return True
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi is not None and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1


def world() -> Ranks:
    """Return the communicator of all ranks. MPI is started only under a launcher."""
    return importlib.import_module("mpi4py.MPI").COMM_WORLD if launched() else _Alone()


@contextmanager
def loading() -> Iterator[None]:
    """Keep the cycle collector off what the imports in this block make, now and later.

    Those objects last as long as the process, so searching them only costs time. A process that
    loads Firedrake here is one of our commands, so it also keeps the memory that it frees.
    """
    is_first = not sys.modules.get("firedrake")
    if is_first:
        gc.disable()
        _keep_freed_memory()
    try:
        yield
    finally:
        if is_first:
            gc.freeze()
            gc.enable()


def _keep_freed_memory() -> None:
    """Have glibc use the pages of freed arrays again, unless the user has tuned it.

    By default it returns each large array to Linux, which must then clear fresh pages for the next.
    """
    is_tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if is_tuned or platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_M_MMAP_MAX, 0)
    libc.mallopt(_M_TRIM_THRESHOLD, -1)


def load_firedrake() -> None:
    """Import Firedrake with one thread, and keep our handlers of signals."""
    if sys.modules.get("firedrake"):
        return
    require_firedrake()
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # PETSc would take our arguments as its own.
    arguments = sys.argv
    sys.argv = arguments[:1]
    handlers = {number: signal.getsignal(number) for number in (*SIGNALS, signal.SIGPIPE)}
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
    try:
        with activity("loading Firedrake"):
            importlib.import_module("firedrake")
    finally:
        sys.argv = arguments
        if threading.current_thread() is threading.main_thread():
            for number, handler in handlers.items():
                if callable(handler) or handler is signal.SIG_IGN:
                    signal.signal(number, handler)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
