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

# What a file system without flock answers.
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
# Places in /proc/PID/stat, counted from the end of the program's name.
_STATE_FIELD = 0
_START_TIME_FIELD = 19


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
    """Lock a file, and return False if its file system has no flock."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
        return False
    return True


@contextmanager
def _signed(file: TextIO, directory: Path) -> Iterator[None]:
    """Stand in for flock, by writing this process's signature into the lock file.

    Whether an earlier writer is still alive can only be told on its own host.
    """
    file.seek(0)
    holder = file.read()
    words = holder.split()
    pid = words[0] if words else ""
    host = words[1] if len(words) > 1 else ""
    if host and host != socket.gethostname():
        warn(
            "storage",
            f"{directory} has no flock, and its last writer, on {host}, did not sign off. "
            "It is taken to have died.",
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
    """Return a line that identifies a process, or None if it has ended.

    The line has the time at which the process started, since its number is used again.
    """
    try:
        status = Path(f"/proc/{pid}/stat").read_text()
    except OSError:
        return None
    _, _, after_name = status.rpartition(")")
    fields = after_name.split()
    if fields[_STATE_FIELD] == "Z":  # A zombie has ended.
        return None
    return f"{pid} {socket.gethostname()} {fields[_START_TIME_FIELD]}\n"
