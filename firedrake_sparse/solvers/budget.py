"""β as the multiplier of a budget on ‖weight u‖₁.

Each adjoint gets the β with which its control just meets the budget. The control's load then stays the gradient of
a convex function of the adjoint, so one Newton solve finds both, with the same line search.
"""

import math
from collections.abc import Callable

import numpy as np

from ..common.errors import InputError

# For a β: what the control spends, and a function that gives the derivative of that.
Spending = Callable[[float], tuple[float, Callable[[], float]]]
_CLOSE, _MOST_STEPS = 1e-13, 200


def require_affordable(forced: float, budget: float) -> None:
    if forced > budget * (1 + 1e-9):
        raise InputError(
            f"budget: is {budget:g}, but the bounds alone force an L1 norm of {forced:.6g}."
        )


def beta_for(budget: float, spending: Spending, guess: float, highest: float) -> float:
    """It is 0 if the budget does not bind. From `highest` on, the control spends only what the bounds force."""
    low, high, beta = -math.inf, highest, min(guess, highest)
    stride = 1e-3 * beta or highest
    for _ in range(_MOST_STEPS):
        spent, derivative = spending(beta)
        excess = spent - budget
        if abs(excess) <= _CLOSE * budget or (beta == 0 and excess < 0):
            break
        low, high = (beta, high) if excess > 0 else (low, beta)
        # Where no part of the control is free, the spending is level, and ever longer strides look for its next fall.
        slope, stride = derivative(), 4 * stride
        step = excess / -slope if slope < 0 else math.copysign(stride, excess)
        if abs(step) <= np.finfo(float).eps * beta or high - low <= 2 * np.finfo(float).eps * high:
            break
        beta = max(beta + step, 0.0)
        if not low < beta < high:
            beta = (max(low, 0.0) + high) / 2
    return beta


def highest_ratio(strengths: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
    """The β from which each place with this |p| is idle. One that costs nothing never is, and counts as 0."""
    return np.divide(strengths, weights, out=np.zeros_like(strengths), where=np.greater(weights, 0))
