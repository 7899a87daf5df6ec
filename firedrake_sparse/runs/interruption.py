"""Signals and the time limit, as requests to stop that the ranks honour together."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import cast

from ..common.errors import StoppedError
from ..common.parallel import Ranks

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
        # Terminals and launchers signal whole process groups. Children inherit blocked signals, so a compiler
        # that is at work on a kernel survives them. The handlers are for threads that have not blocked them.
        before = {number: signal.signal(number, self._note) for number in SIGNALS}
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
        done, alive = False, threading.Lock()

        def listen() -> None:
            while number := signal.sigwait(SIGNALS):
                with alive:
                    if done:
                        return
                self._note(number)

        listener = threading.Thread(target=listen, daemon=True)
        listener.start()
        try:
            yield self
        finally:
            with alive:  # A thread that has ended must not be signalled.
                done = True
                signal.pthread_kill(cast(int, listener.ident), signal.SIGUSR1)
            listener.join()
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            for number, handler in before.items():
                signal.signal(number, handler or signal.SIG_DFL)

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def _note(self, number: int, _frame: FrameType | None = None) -> None:
        if self.cause == "SIGINT" == signal.Signals(number).name:
            os._exit(
                StoppedError.exit_status
            )  # A second Ctrl-C does not wait. The checkpoint is always whole.
        self.cause = self.cause or signal.Signals(number).name

    def agreed(self, comm: Ranks, count_time: bool = True) -> bool:
        """Whether any rank has been asked to stop."""
        own = self.cause or ("max_time" if count_time and self.seconds_left <= 0 else None)
        cause = next(filter(None, comm.allgather(own)), None)
        self.cause = cause or self.cause
        return cause is not None
