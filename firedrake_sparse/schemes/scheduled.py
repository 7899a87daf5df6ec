"""A free control in time. Its periods share the cost of each place, as cases do.

Its stacks have a slice for each stage. A period's control answers the sum of its stages' weighted
adjoints, and loads each of them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import firedrake as fd
import numpy as np

from ..model.cost_weights import CostWeights
from ..model.model import Model
from .response import ControlDerivative
from .shared import Projection, SharedControl, SharedResponse
from .split import SplitControl

# Gauss's two points lie this share of a period before and after its middle.
_GAUSS = 0.5 / math.sqrt(3)


class ScheduledControl(SharedControl):
    def __init__(self, model: Model, kind: type[SplitControl]) -> None:
        super().__init__(model, kind)
        assert model.timeline is not None
        self._timeline = model.timeline
        self._steps = model.timeline.steps
        self.sharing = model.timeline.sharing

    @property
    def slice_count(self) -> int:
        return len(self._steps.periods)

    def averages(self, p: np.ndarray) -> np.ndarray:
        return super().averages(self._by_period(p))

    def load(self, u: np.ndarray) -> np.ndarray:
        return self._by_stage(super().load(u))

    def derivative(self, response: SharedResponse, free: np.ndarray) -> ControlDerivative:
        of_periods = super().derivative(response, free)
        return replace(
            of_periods, load=lambda dp, du: self._by_stage(of_periods.load(self._by_period(dp), du))
        )

    def require_zero_allowed(self) -> None:
        for model in self._timeline.distinct:
            self._require_zero_allowed_in(model, "at all times")

    def squares_in_time(self, adjoints: Sequence[fd.Function], weights: CostWeights) -> np.ndarray:
        """‖ũ − u‖² on each period, where ũ answers an adjoint that is linear on it.

        `adjoints` has each period's mean, and its neighbours give its slope.
        """
        nodes = self.own.nodes
        lengths = self._steps.period_lengths
        means = np.column_stack([nodes.products(each.dat.data_ro) for each in adjoints])
        means /= nodes.divisors[:, None]
        if len(lengths) == 1:
            return np.zeros(1)
        middles = self._steps.switches[:-1] + lengths / 2
        aside = _GAUSS * lengths * np.gradient(means, middles, axis=1)
        beta = weights.beta * nodes.beta_weights
        u = Projection(self.sharing, means, self.bounds, weights.alpha, beta).control
        halves = type(self.sharing)(np.tile(lengths / 2, 2))
        lower, upper = (np.tile(bound, 2) for bound in self.bounds)
        at_points = np.hstack([means - aside, means + aside])
        exact = Projection(halves, at_points, (lower, upper), weights.alpha, beta).control
        squares = halves.weights * (nodes.masses @ (exact - np.tile(u, 2)) ** 2)
        return self.spaces.comm.allreduce(squares.reshape(2, -1).sum(axis=0))

    def _by_column(self, value_of: Callable[[Model], np.ndarray]) -> np.ndarray:
        """The mean of the stages' values on each period."""
        known = cache(value_of)
        stages = self._timeline.stages
        periods = range(len(self.sharing.weights))
        means = [self._steps.mean_in(each, lambda stage: known(stages[stage])) for each in periods]
        return np.stack(means, axis=-1)

    def _by_period(self, stack: np.ndarray) -> np.ndarray:
        return self._steps.summed(stack.reshape(-1, self.slice_count), axis=1).ravel()

    def _by_stage(self, stack: np.ndarray) -> np.ndarray:
        return stack.reshape(-1, len(self.sharing.weights)).take(self._steps.periods, 1).ravel()
