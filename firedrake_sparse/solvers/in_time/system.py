"""The optimality system in time. Its arrays are stacks, with a slice for each stage.

A stage's adjoint is multiplied by its weight. No matrix links the stages: a solve is a sweep.
"""

from collections.abc import Callable
from copy import copy

import numpy as np

from ...common.parallel import anywhere
from ...discretisation.matrices import Matrix
from ...discretisation.stacks import unstacked
from ...model.limits import LimitsOverTime, Penalty
from ...schemes.shared import SharedControl
from ..equations import Equations
from ..newton import Iterate, Optimum
from ..system import System
from .directions import Directions
from .dual_newton import DualNewton
from .idle_misfit import idle_pulls, observing_matrix
from .solution import misfit_cost
from .stepping import LinearStages


class _MassInTime(Matrix):
    """One instant's M at each stage, times its weight, plus the `diagonal` of a penalty."""

    def __init__(self, of_instant: Matrix, weights: np.ndarray) -> None:
        self._of_instant = of_instant
        self._weights = weights
        self.diagonal: np.ndarray | None = None

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        count = len(self._weights)
        observed = np.flatnonzero(self._weights)
        found = np.zeros((count, len(values) // count))
        for stage, own in zip(observed, unstacked(values, count)[observed], strict=True):
            found[stage] = self._weights[stage] * (self._of_instant @ own)
        product = found.T.ravel()
        return product if self.diagonal is None else product + self.diagonal * values


class EquationsInTime(Equations):
    """Its lifting is the state with no control, so it has no source."""

    mass: _MassInTime

    def __init__(self, stages: LinearStages) -> None:
        timeline = stages.timeline
        self._space = timeline.spaces.linear
        self.comm = timeline.spaces.comm
        self.shares = timeline.steps.weights
        self.fixed = np.repeat(~stages.is_free, len(self.shares))
        self.lifted = stages.base.T.ravel()
        self.source_load = np.zeros(len(self.fixed))
        whole = observing_matrix(stages)
        loads = np.zeros_like(stages.base)
        observed = np.flatnonzero(timeline.observed)
        for stage, pull in zip(observed, idle_pulls(stages, whole), strict=True):
            loads[stage] = -timeline.observed[stage] * pull
        self.target_load = self.off_fixed(loads.T.ravel())
        restricted = whole.without(~stages.is_free, ~stages.is_free)
        self.mass = _MassInTime(restricted, timeline.observed)
        self._unpenalised = None

    def _mass_with(self, diagonal: np.ndarray) -> Matrix:
        mass = copy(self.mass)
        mass.diagonal = self.off_fixed(diagonal)
        return mass


class SystemInTime(System):
    def __init__(self, control: SharedControl, stages: LinearStages) -> None:
        self._take(control)
        self._stages = stages
        self._timeline = stages.timeline
        self._equations: Equations = EquationsInTime(stages)
        limits = [each.limits for each in self._timeline.stages]
        self.limits = LimitsOverTime(limits, self._equations.shares)
        self._directions: Directions | None = None

    @property
    def equations(self) -> Equations:
        return self._equations

    @property
    def observed_size(self) -> float:
        return super().observed_size * self._timeline.observed.sum() / self._timeline.steps.end

    def solve_forward(self, load: np.ndarray, roughly: bool = False) -> np.ndarray:
        return self._swept(self._stages.forward, load)

    def solve_transposed(self, load: np.ndarray, roughly: bool = False) -> np.ndarray:
        return self._swept(self._stages.backward, load)

    def penalise(self, penalty: Penalty) -> None:
        self._equations = self._equations.with_penalty(penalty)
        self._directions = None

    def misfit_of(self, y: np.ndarray) -> float:
        return misfit_cost(self._timeline, self.equations.states_of(y))

    def optimum(self, start: Iterate) -> Optimum:
        if self._directions is None:
            self._directions = Directions(self)
        before = self._directions.products
        newton = DualNewton(self, start, self._directions)
        optimum = newton.run()
        self.newton_iterations += newton.steps
        self.krylov_iterations += self._directions.products - before
        return optimum

    def close(self) -> None:
        self._directions = None

    def _swept(self, sweep: Callable[[np.ndarray], np.ndarray], load: np.ndarray) -> np.ndarray:
        if not anywhere(self.comm, load != 0):
            return np.zeros_like(load)
        rows = np.ascontiguousarray(unstacked(load, len(self._equations.shares)))
        return sweep(rows).T.ravel()
