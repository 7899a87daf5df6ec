"""One writer to a directory at a time. No lock outlives its process.

filelock is not used: without flock it leaves a file that blocks a killed job on its next node.
"""

import errno
import fcntl
import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TextIO

from ..common.errors import InputError
from ..common.warning import warn

_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


@contextmanager
def locked(directory: Path) -> Iterator[None]:
    """Make the directory, and be its only writer."""
    with ExitStack() as stack:
        try:
            directory.mkdir(parents=True, exist_ok=True)
            file = stack.enter_context((directory / ".lock").open("a+", errors="replace"))
            if not _flock(file):
                stack.enter_context(_signed(file, directory))
        except BlockingIOError:
            raise InputError(f"--out: {directory} is in use by another process.") from None
        except OSError as error:
            raise InputError(f"--out: cannot write to {directory}: {error.strerror}.") from None
        yield


def _flock(file: TextIO) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
        return False
    return True


@contextmanager
def _signed(file: TextIO, directory: Path) -> Iterator[None]:
    """The file names its writer, whom only the same host can look for."""
    file.seek(0)
    pid, host, *_ = (holder := file.read()).split() + ["", ""]
    if host and host != socket.gethostname():
        warn(
            "storage",
            f"{directory} has no flock, and its last writer, on {host}, did not sign off. It is taken to have died.",
        )
    elif pid.isdigit() and holder == _signature(int(pid)):
        raise BlockingIOError
    file.truncate(0)
    print(_signature(os.getpid()) or "", end="", file=file, flush=True)
    try:
        yield
    finally:
        file.truncate(0)


def _signature(pid: int) -> str | None:
    """With the time at which the process started, since numbers are used again. None if it has ended."""
    try:
        state, *_, started = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[:20]
    except OSError:
        return None
    return None if state == "Z" else f"{pid} {socket.gethostname()} {started}\n"
