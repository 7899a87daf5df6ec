"""Run a sweep's cases side by side, each in a process of its own.

A crash then costs one case, and memory is returned as each case ends.
"""

import math
import signal
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

from ..common.errors import StoppedError
from ..common.progress import reword
from ..common.subprocesses import python_module
from ..inputs.cases import Case
from ..storage.outcomes import outcome
from ..storage.summary import record_failure
from .interruption import Interruption

_LOG = "log.txt"
# The processes are looked at this often, which is short beside any case.
_POLL_SECONDS = 0.05
# A case that starts after the deadline gets this time limit, since a limit must be positive.
_LEAST_SECONDS = 1e-3


def run_side_by_side(
    file: Path,
    out: Path,
    cases: list[Case],
    todo: list[int],
    jobs: int,
    interruption: Interruption,
    ended: Callable[[int], None],
) -> None:
    """Run the `cases` whose indices are in `todo`, `jobs` at a time.

    `ended` is called with each index once its process has ended.
    """
    waiting = list(todo)
    running: dict[int, subprocess.Popen] = {}
    try:
        while (running or waiting) and not interruption.cause:
            # Each case keeps the time limit itself. The first always starts, so that every try
            # gets further.
            if interruption.seconds_left <= 0 and len(waiting) < len(todo):
                waiting.clear()
            if waiting and len(running) < jobs:
                index = waiting.pop(0)
                running[index] = _start(file, out, index, cases[index], interruption.seconds_left)
                continue
            reword(f"{len(running)} case(s) running, {len(waiting)} waiting")
            time.sleep(_POLL_SECONDS)
            over = [index for index, process in running.items() if process.poll() is not None]
            for index in over:
                _record_if_crashed(out, cases[index], running.pop(index).returncode)
                ended(index)
    finally:
        for process in running.values():
            process.send_signal(signal.SIGUSR1)
        for process in running.values():
            process.wait()


def _record_if_crashed(out: Path, case: Case, status: int) -> None:
    """Mark a case as failed if its process ended without a result, and was not stopped."""
    if status == StoppedError.exit_status or outcome(out, case)["status"] != "pending":
        return
    how = f"ended with status {status}"
    if status < 0:
        how = f"was killed ({signal.strsignal(-status)})"
    record_failure(out / case.name, "crashed", f"the process {how}; see {_LOG}")


def _start(file: Path, out: Path, index: int, case: Case, seconds: float) -> subprocess.Popen:
    flags = [f"--out={out}", f"--index={index}"]
    if math.isfinite(seconds):
        flags.append(f"--max-time={max(seconds, _LEAST_SECONDS)}")
    command = python_module("firedrake_sparse", "sweep", file.absolute(), *flags)
    (out / case.name).mkdir(exist_ok=True)
    with (out / case.name / _LOG).open("ab") as log:
        return subprocess.Popen(**command, stdout=log, stderr=log)
