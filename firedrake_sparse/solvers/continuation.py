"""α = 0, as the limit of problems with α > 0. It ends on the Frank–Wolfe gap, which bounds J(u) − J* on the mesh."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..common.errors import SolverError

# Shares of the objective's scale: the gap that is aimed at, and one that will do.
_AIM, _ENOUGH = 1e-6, 1e-4
# The gap of a control that only switches is a small share of α ‖u‖². Above this one, it falls no faster than α.
_IN_BETWEEN = 0.01
_MOST_STEPS = 40


@dataclass(frozen=True)
class Step:
    """The optimum for one α. `scale` is what its gap is measured against, and `square` is ‖u‖²."""

    alpha: float
    y: np.ndarray
    p: np.ndarray
    gap: float
    scale: float
    square: float


def towards_zero(
    solve: Callable[[float, np.ndarray, np.ndarray], Step], alpha: float, y: np.ndarray, p: np.ndarray
) -> Step:
    """From this α, and from y and p."""
    step = solve(alpha, y, p)
    for _ in range(_MOST_STEPS):
        will_do = step.gap <= _ENOUGH * step.scale
        if step.gap <= _AIM * step.scale or (will_do and step.gap >= _IN_BETWEEN * step.alpha * step.square):
            return step
        try:
            # Where the control only switches, the gap falls like α².
            step = solve(step.alpha * max(0.1, 0.5 * math.sqrt(_AIM * step.scale / step.gap)), step.y, step.p)
        except SolverError as error:
            if will_do:
                return step
            raise SolverError(f"on the way to alpha = 0, at a gap of {step.gap:.1e}: {error}") from None
    raise SolverError(f"the gap was still {step.gap:.1e} at alpha = {step.alpha:.1e}, on the way to alpha = 0.")
