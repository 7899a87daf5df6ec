"""Run one of this package's modules as a process of its own."""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from .progress import activity, reword
from .stopping import POLL_SECONDS, raise_if_stopping, stopped_while_meshing

# In a child's folder, this file says what the child is doing.
PROGRESS_FILE = "progress.txt"
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
# Tells a child the id of its parent.
_PARENT = "FIREDRAKE_SPARSE_PARENT"


def python_module(name: str, *arguments: object) -> dict[str, Any]:
    """Return the keywords with which `subprocess` runs the module `name`.

    The child imports what this process does, whichever directory it runs in.
    """
    search_path = os.pathsep.join(map(os.path.abspath, sys.path))
    return {
        "args": [sys.executable, "-P", "-m", name, *map(str, arguments)],
        "env": os.environ | {"PYTHONPATH": search_path, _PARENT: str(os.getpid())},
        "stdin": subprocess.DEVNULL,
    }


def run_watched(
    folder: Path, doing: str, name: str, *arguments: object
) -> subprocess.CompletedProcess:
    """Run the module `name` in `folder`, as a step of meshing, and show its progress.

    A signal ends it at once, with a `StoppedError`.
    """
    progress = folder / PROGRESS_FILE
    progress.unlink(missing_ok=True)
    command = python_module(name, *arguments)
    with (
        activity(doing),
        subprocess.Popen(
            **command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
        ) as process,
    ):
        try:
            errors = None
            while errors is None:
                raise_if_stopping()
                with suppress(OSError):
                    reword(progress.read_text(encoding="utf-8"))
                with suppress(subprocess.TimeoutExpired):
                    _, errors = process.communicate(timeout=POLL_SECONDS)
        finally:
            process.kill()
    # A process that a signal has killed returns minus the signal's number.
    if -process.returncode in _STOP_SIGNALS:
        raise stopped_while_meshing(signal.Signals(-process.returncode).name)
    return subprocess.CompletedProcess(command["args"], process.returncode, stderr=errors)


def end_with_parent() -> None:
    """Make a child of `run_watched` end at once on a signal, or when its parent dies."""
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    # The parent may have blocked them, and a child inherits its mask.
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
    # The parent may have died while this process was starting.
    watch_parent(int(os.environ.pop(_PARENT, 0)))


def watch_parent(known: int = 0) -> None:
    """End this process when its parent dies, or at once if that is no longer the `known` one."""
    parent = known or os.getppid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(POLL_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
