"""A budget on ‖weight u‖₁, for any control. β is then its multiplier.

Each adjoint gets the β with which its control just meets the budget. The control's load stays the
gradient of a convex function of the adjoint. So one Newton solve finds both the adjoint and β, with
the same line search as for a given β.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..common.errors import InputError
from ..common.parallel import dot, largest
from ..model.cost_weights import CostWeights
from .base import Control
from .response import ControlDerivative, ControlLaw, Response
from .shared import SharedControl

# The spending is brought to within this share of the budget.
_CLOSE = 1e-13
# The bounds may force this share more than the budget, which is rounding.
_FORCED_EXCESS = 1e-9
# Bisection alone would reach the last digit in far fewer steps.
_MOST_STEPS = 200
# Where the spending is level, the search strides by this share of β, and then by ever more.
_FIRST_STRIDE = 1e-3
_STRIDE_GROWTH = 4


def law_of(control: Control | SharedControl) -> ControlLaw:
    """The control, under its problem's budget if there is one."""
    budget = control.model.problem.budget
    return control if budget is None else Budgeted(control, budget)


class Budgeted:
    """A control whose β is whatever keeps it within a budget, or 0 if it stays within anyway."""

    def __init__(self, control: Control | SharedControl, budget: float) -> None:
        self._control = control
        self._budget = budget
        self._comm = control.spaces.comm

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return self._control.box

    def respond(self, p: np.ndarray, weights: CostWeights) -> Response:
        """Find β by Newton's method from that of the `weights`, safeguarded by bisection."""
        response = self._control.respond(p, weights)
        idle_betas = response.idle_betas
        # From this β on, the control spends only what the bounds force.
        high = largest(self._comm, idle_betas[np.isfinite(idle_betas)])
        low = -math.inf
        beta = min(weights.beta, high)
        stride = _FIRST_STRIDE * beta or high
        eps = np.finfo(float).eps
        for _ in range(_MOST_STEPS):
            response = response.with_beta(beta)
            excess = response.spending - self._budget
            if abs(excess) <= _CLOSE * self._budget or (beta == 0 and excess < 0):
                break
            if excess > 0:
                low = beta
            else:
                high = beta
            slope = response.spending_slope
            stride *= _STRIDE_GROWTH
            step = excess / -slope if slope < 0 else math.copysign(stride, excess)
            if abs(step) <= eps * beta or high - low <= 2 * eps * high:
                break
            beta = max(beta + step, 0.0)
            if not low < beta < high:
                beta = (max(low, 0.0) + high) / 2
        return response

    def derivative(self, response: Any, free: np.ndarray) -> ControlDerivative:
        """β moves with the adjoint so that the spending stays, which adds a term of rank one."""
        at_fixed_beta = self._control.derivative(response, free)
        if response.weights.beta == 0:
            return at_fixed_beta
        by_beta = self._control.beta_derivative(response, free)
        if by_beta.spending == 0:
            return at_fixed_beta

        def beta(dp: np.ndarray) -> float:
            return -dot(self._comm, by_beta.spending_gradient, dp) / by_beta.spending

        return replace(
            at_fixed_beta,
            load=lambda dp, du: at_fixed_beta.load(dp, du) + by_beta.load * beta(dp),
            coupling=lambda dp: at_fixed_beta.coupling(dp) + by_beta.rows * beta(dp),
            has_low_rank_part=True,
            beta=beta,
        )


def require_affordable(control: Control | SharedControl) -> None:
    """Refuse a budget that is less than what the bounds alone force the control to spend."""
    budget = control.model.problem.budget
    if budget is None:
        return
    no_adjoint = np.zeros(control.slice_count * len(control.model.dirichlet.fixed))
    forced = control.respond(no_adjoint, CostWeights(alpha=1.0, beta=0.0)).spending
    if forced > budget * (1 + _FORCED_EXCESS):
        raise InputError(
            f"budget: is {budget:g}, but the bounds alone force an L1 norm of {forced:.6g}."
        )
