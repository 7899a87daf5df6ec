"""α = 0, as the limit of problems with α > 0.

α falls until the optimality gap is small, or the target is met, or the mesh cannot tell the states apart any more.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..common.errors import SolverError

# Shares of the objective's scale: the gap that is aimed at, and one that will do.
_AIM = 1e-6
_ENOUGH = 1e-4
# The gap of a control that only switches is a small share of α ‖u‖². Above this one, it falls no faster than α.
_IN_BETWEEN = 0.01
# The target is met once the objective is this share of what the control gains. The misfit is then 1e-4 of its start.
_MET = 1e-8
# A step is lost in the mesh's error if it changes the state by less than the first share of that error,
# and the objective by less than the second share of itself.
_OF_MESH_ERROR = 0.3
_OF_OBJECTIVE = 0.05
# α falls by at most this factor in one step.
_STRIDE = 10
# The first extrapolation needs a second optimum. One for this multiple of α has nearly the same active set.
_NEARBY = 1.1
_MOST_STEPS = 40


@dataclass(frozen=True)
class Step:
    """The optimum for one α.

    `objective` leaves out the L² cost, `gain` is about how much larger it is with no control, and `gap` bounds how
    much smaller it can be. `square` is ‖u‖². `change` is the square of the observed distance from the state that the
    solve started from, and `mesh_error` that of the distance from the exact state.
    """

    alpha: float
    y: np.ndarray
    p: np.ndarray
    objective: float
    gain: float
    gap: float
    square: float
    change: float
    mesh_error: Callable[[], float]

    @property
    def scale(self) -> float:
        """What the gap is measured against: the smaller of the two, but a target may be met exactly."""
        return min(self.gain, max(self.objective, 1e-4 * self.gain))

    @property
    def meets_target(self) -> bool:
        return self.objective <= _MET * self.gain

    @property
    def will_do(self) -> bool:
        return self.gap <= _ENOUGH * self.scale

    @property
    def is_in_between(self) -> bool:
        """Whether much of the control lies between its bounds, and does not just switch from one to the other."""
        return self.gap >= _IN_BETWEEN * self.alpha * self.square

    @property
    def is_optimal(self) -> bool:
        return self.gap <= _AIM * self.scale or (self.will_do and self.is_in_between) or self.meets_target


def towards_zero(
    solve: Callable[[float, np.ndarray, np.ndarray], Step], alpha: float, y: np.ndarray, p: np.ndarray
) -> Step:
    """The last step of a path that starts at this α, from y and p."""
    before = None
    step = solve(alpha, y, p)
    for _ in range(_MOST_STEPS):
        if step.is_optimal or (before is not None and _is_lost_in_mesh_error(before, step)):
            return step
        # Where the control only switches, the gap falls like α².
        alpha = step.alpha * max(1 / _STRIDE, 0.5 * math.sqrt(_AIM * step.scale / step.gap))
        try:
            if before is None and step.is_in_between:
                before = solve(_NEARBY * step.alpha, step.y, step.p)
            after = solve(alpha, step.y, _predicted_adjoint(before, step, alpha))
        except SolverError as error:
            if step.will_do:
                return step
            raise SolverError(f"on the way to alpha = 0, at a gap of {step.gap:.1e}: {error}") from None
        before = step
        step = after
    raise SolverError(f"the gap was still {step.gap:.1e} at alpha = {step.alpha:.1e}, on the way to alpha = 0.")


def alpha_for_next_mesh(alpha: float, gap: float, objective: float) -> float:
    """Where the path starts on a finer mesh. One that ended with a large gap repeats its last step."""
    return alpha * _STRIDE if gap > _ENOUGH * objective else alpha


def _is_lost_in_mesh_error(before: Step, step: Step) -> bool:
    """Lowering α further would then only fit the discretisation's error, at a great cost in Newton steps."""
    if step.will_do or before.objective - step.objective > _OF_OBJECTIVE * step.objective:
        return False
    return step.change <= _OF_MESH_ERROR**2 * step.mesh_error()


def _predicted_adjoint(before: Step | None, step: Step, alpha: float) -> np.ndarray:
    """Where the control lies between its bounds, p + β is −α u. So p is nearly linear in α, and is extrapolated."""
    if before is None:
        return step.p
    return step.p + (alpha - step.alpha) / (step.alpha - before.alpha) * (step.p - before.p)
