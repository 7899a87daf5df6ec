"""Where a run's time goes."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from firedrake.petsc import PETSc

from ..common.progress import activity

_ACTIVITIES = {
    "layout": "finding the layout",
    "data": "evaluating the data",
    "solve": "assembling and factorising",
    "estimate": "estimating the error",
    "control_error": "estimating the control's error",
    "time_error": "estimating the time steps' error",
    "true_error": "computing the true error",
    "refine": "refining the mesh",
    "place": "moving new vertices onto the geometry",
    "distribute": "building the mesh",
    "checkpoint": "writing the checkpoint",
    "output": "writing the results",
    "misfit": "solving with no control, to compare",
}


class Clock:
    """`seconds` has the time in each phase, without that of the phases inside it.

    PETSc's -log_view shows the phases too.
    """

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._current: str | None = None

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        outer = self._current
        self._current = name
        began = time.perf_counter()
        try:
            with PETSc.Log.Event(f"sparse: {name}"), activity(_ACTIVITIES[name]):
                yield
        finally:
            self._current = outer
            spent = time.perf_counter() - began
            self.seconds[name] += spent
            if outer:
                self.seconds[outer] -= spent
