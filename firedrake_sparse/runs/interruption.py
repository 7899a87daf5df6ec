"""Signals and the time limit, as requests to stop that the ranks honour together."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import StoppedError

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


class Interruption:
    """`cause` is a signal's name or "max_time", once a stop has been asked for."""

    def __init__(self, max_time: float | None = None) -> None:
        self._deadline = time.monotonic() + max_time if max_time is not None else float("inf")
        self.cause: str | None = None

    @contextmanager
    def listening(self) -> Iterator["Interruption"]:
        if threading.current_thread() is not threading.main_thread():
            yield self
            return
        before = {number: signal.signal(number, self._note) for number in SIGNALS}
        try:
            yield self
        finally:
            for number, handler in before.items():
                signal.signal(number, handler or signal.SIG_DFL)

    def _note(self, number: int, _frame: Any) -> None:
        if self.cause == "SIGINT" == signal.Signals(number).name:
            os._exit(StoppedError.exit_status)  # A second Ctrl-C does not wait. The checkpoint is always whole.
        self.cause = signal.Signals(number).name

    def agreed(self, comm: Any, count_time: bool = True) -> bool:
        """Whether any rank has been asked to stop."""
        own = self.cause or ("max_time" if count_time and time.monotonic() >= self._deadline else None)
        cause = next(filter(None, comm.allgather(own)), None)
        self.cause = cause or self.cause
        return cause is not None
