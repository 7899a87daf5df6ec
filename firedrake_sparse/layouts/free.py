"""Free controls on the search's mesh: the bound on all layouts, and the start for zones."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

from ..common.errors import SolverError
from ..common.warning import warn
from ..inputs.load_cases import case_weights
from ..model.model import Model
from ..results.over_cases import rms_over
from ..solvers.solution import Solution
from ..solvers.solve import Guess, solution_of, system_for, weights_to_start_from

_SCHEME = "p0"


class FreeControls:
    """Solves a layout's problem for a free control, with some of its keys replaced."""

    def __init__(self, model: Model, should_stop: Callable[[], bool]) -> None:
        self._model = model
        self.should_stop = should_stop

    def of(self, model: Model) -> "FreeControls":
        """Those of another model on the same mesh."""
        return FreeControls(model, self.should_stop)

    def optimum(self, near: Solution | None = None, gap: float = 0.0, **keys: Any) -> Solution:
        problem = replace(self._model.problem, layout=None, misfit=None, **keys)
        model = Model(problem, self._model.spaces.mesh, self._model.library)
        if not problem.has_misfit:
            model = model.observing_only(*self._model.observations)
        guess = None
        if near is not None:
            guess = Guess.at(near, weights_to_start_from(near))
        with system_for(model, _SCHEME, "direct", None, guess, self.should_stop) as system:
            return solution_of(system, guess, gap)

    def bound(self, bounds: dict[str, Any] | None, tolerance: float) -> float | None:
        """The least root mean square misfit that any control within these bounds can have.

        The result may fall short of it by the `tolerance`, and never exceeds it. The state's
        limits are left out, which can only lower it.
        """
        if bounds is None:
            return None
        gap = (tolerance / rms_of(self._model, 1.0)) ** 2
        beta = None if bounds.get("budget") else 0
        try:
            solution = self.optimum(gap=gap, alpha=0, beta=beta, limits={}, **bounds)
        except SolverError as error:
            warn("solver", f"the layout has no bound, since the free control failed: {error}")
            return None
        # The gap is how far the solve may have stopped short of the optimum.
        return rms_of(self._model, max(solution.cost_misfit - (solution.optimality_gap or 0), 0))


def rms_of(model: Model, cost_misfit: float) -> float:
    """The root mean square over all that is observed, from the misfit's part of the objective."""
    return math.sqrt(2 * cost_misfit / sum(each.size for each in model.observations))


def rms_over_slices(model: Model, states: Sequence[fd.Function]) -> float:
    """The same for a state of each slice, as their weighted mean."""
    models, weights = weighted_slices(model)
    pairs = zip(models, states, strict=True)
    return rms_over([rms_of(own, own.observations.value(state)) for own, state in pairs], weights)


def weighted_slices(model: Model) -> tuple[list[Model], np.ndarray]:
    """The model of each state, which is a case's or a stage's, and its weight in the misfit."""
    if model.timeline is None:
        return model.slices, case_weights(model.problem)
    return model.timeline.stages, model.timeline.observed
