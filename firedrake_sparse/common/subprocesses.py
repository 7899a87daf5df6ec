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


def python_module(name: str, *arguments: object) -> dict[str, Any]:
    """Keywords for `subprocess`. The child imports what this process does, from whichever directory it runs in."""
    return {
        "args": [sys.executable, "-P", "-m", name, *map(str, arguments)],
        "env": os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        "stdin": subprocess.DEVNULL,
    }


def run_watched(
    folder: Path, doing: str, name: str, *arguments: object
) -> subprocess.CompletedProcess:
    """Run a step of meshing in `folder`, and show its progress. A signal ends it at once, with a `StoppedError`."""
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
                    errors = process.communicate(timeout=POLL_SECONDS)[1]
        finally:
            process.kill()
    if -process.returncode in _STOP_SIGNALS:
        raise stopped_while_meshing(signal.Signals(-process.returncode).name)
    return subprocess.CompletedProcess(command["args"], process.returncode, stderr=errors)


def end_with_parent() -> None:
    """For a child of `run_watched`: end at once on a signal, which the parent may have blocked, and when it dies."""
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(POLL_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
