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
    """Notes a request to stop. `cause` is then a signal's name, or "max_time"."""

    def __init__(self, max_time: float | None = None) -> None:
        self._deadline = time.monotonic() + max_time if max_time is not None else float("inf")
        self.cause: str | None = None

    @contextmanager
    def listening(self) -> Iterator["Interruption"]:
        """Note the `SIGNALS` while this is open. Only the main thread can do so."""
        if threading.current_thread() is not threading.main_thread():
            yield self
            return
        # Terminals and launchers signal whole process groups. Children inherit blocked signals,
        # so a compiler that is at work on a kernel survives them. The handlers are for threads
        # that have not blocked them.
        earlier_handlers = {number: signal.signal(number, self._note) for number in SIGNALS}
        earlier_mask = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
        done = False
        alive = threading.Lock()

        def listen() -> None:
            while True:
                number = signal.sigwait(SIGNALS)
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
            signal.pthread_sigmask(signal.SIG_SETMASK, earlier_mask)
            for number, handler in earlier_handlers.items():
                signal.signal(number, handler or signal.SIG_DFL)

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def _note(self, number: int, _frame: FrameType | None = None) -> None:
        name = signal.Signals(number).name
        if name == "SIGINT" and self.cause == "SIGINT":
            # A second Ctrl-C does not wait. The checkpoint is always whole.
            os._exit(StoppedError.exit_status)
        if self.cause is None:
            self.cause = name

    def agreed(self, comm: Ranks, count_time: bool = True) -> bool:
        """Return whether any rank has been asked to stop, and give all ranks the same `cause`."""
        own_cause = self.cause
        if own_cause is None and count_time and self.seconds_left <= 0:
            own_cause = "max_time"
        causes = [cause for cause in comm.allgather(own_cause) if cause is not None]
        if causes:
            self.cause = causes[0]
        return bool(causes)
