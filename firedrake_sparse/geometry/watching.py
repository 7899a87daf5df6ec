"""While netgen meshes, a thread shows how far it is, and stops it when the run is to stop."""

import contextvars
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from netgen.libngpy import _meshing

from ..common.progress import activity, reword, start_without_signals
from ..common.stopping import POLL_SECONDS, raise_if_stopping, stop_cause


@contextmanager
def watched() -> Iterator[None]:
    """Show netgen's progress. If the run is to stop, interrupt it and raise a `StoppedError`."""
    done = threading.Event()

    def watch() -> None:
        while not done.wait(POLL_SECONDS):
            if stop_cause():
                _meshing._SetTerminate(True)
            step, percent = _meshing._GetStatus()
            if step and step != "idle":
                reword(f"meshing the domain: {step.lower()}, {min(max(percent, 0), 100):.0f}%")

    with activity("meshing the domain"):
        thread = threading.Thread(target=contextvars.copy_context().run, args=(watch,), daemon=True)
        start_without_signals(thread.start)
        try:
            yield
        finally:
            done.set()
            thread.join()
            if _meshing._GetTerminate():
                _meshing._SetTerminate(False)
                raise_if_stopping()
