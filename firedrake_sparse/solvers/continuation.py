"""α = 0, as the limit of problems with α > 0.

α falls until the optimality gap is small, or the target is met, or the mesh cannot tell the states apart any more.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..common.errors import SolverError

# Shares of the objective's scale: the gap that is aimed at, and one that will do.
_AIM = 1e-6
_ENOUGH = 1e-4
# The gap of a control that only switches is a small share of α ‖u‖². Above this one, it falls no faster than α.
_IN_BETWEEN = 0.01
# The target is met once the objective is this share of what the control gains. The misfit is then 1e-6 of its start.
_MET = 1e-12
# The rest of the path is lost in the mesh's error if it would change the state by less than the first share of that
# error, and the objective by less than the second share of itself.
_OF_MESH_ERROR = 0.5
_OF_OBJECTIVE = 0.15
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
    solve started from, and `mesh_error` that of the distance from the exact state. A step `is_rough` if a nonlinear
    equation was linearised only once for it.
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
    is_rough: bool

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
        return (
            self.gap <= _AIM * self.scale
            or (self.will_do and self.is_in_between)
            or self.meets_target
        )


# Takes α, the y and p to start from, and whether a rough step will do.
Solve = Callable[[float, np.ndarray, np.ndarray, bool], Step]


def towards_zero(solve: Solve, alpha: float, y: np.ndarray, p: np.ndarray) -> Step:
    """The last step of a path that starts at this α, from y and p."""
    path = [solve(alpha, y, p, False)]
    for _ in range(_MOST_STEPS):
        step = path[-1]
        is_lost = not step.will_do and _is_lost_in_mesh_error(path)
        if step.is_rough and (is_lost or step.is_optimal):
            step = path[-1] = solve(step.alpha, step.y, step.p, False)
        if is_lost or step.is_optimal:
            return step
        try:
            path = [*path[-2:], _next_step(solve, path)]
        except SolverError as error:
            if step.will_do and not step.is_rough:
                return step
            raise SolverError(
                f"on the way to alpha = 0, at a gap of {step.gap:.1e}: {error}"
            ) from None
    raise SolverError(
        f"the gap was still {step.gap:.1e} at alpha = {step.alpha:.1e}, on the way to alpha = 0."
    )


def _next_step(solve: Solve, path: list[Step]) -> Step:
    """Where the control lies between its bounds, p + β is −α u. So p is nearly linear in α, and is extrapolated."""
    step = path[-1]
    # Where the control only switches, the gap falls like α².
    alpha = step.alpha * max(1 / _STRIDE, 0.5 * math.sqrt(_AIM * step.scale / step.gap))
    if len(path) == 1 and not step.is_in_between:
        return solve(alpha, step.y, step.p, True)
    other = path[-2] if len(path) > 1 else solve(_NEARBY * step.alpha, step.y, step.p, True)
    slope = (step.p - other.p) / (step.alpha - other.alpha)
    return solve(alpha, step.y, step.p + (alpha - step.alpha) * slope, True)


def alpha_to_start_from(alpha: float, gap: float, objective: float) -> float:
    """Where the path of a like problem starts. After a path that ended with a large gap, it repeats the last step."""
    return alpha * _STRIDE if gap > _ENOUGH * objective else alpha


def _is_lost_in_mesh_error(path: list[Step]) -> bool:
    """Lowering α further would then only fit the discretisation's error, at a great cost in Newton steps."""
    if len(path) < 2:
        return False
    falls = [before.objective - after.objective for before, after in pairwise(path)]
    moves = [math.sqrt(step.change) for step in path[1:]]
    if _still_to_come(falls) > _OF_OBJECTIVE * path[-1].objective:
        return False
    return _still_to_come(moves) <= _OF_MESH_ERROR * math.sqrt(path[-1].mesh_error())


def _still_to_come(changes: list[float]) -> float:
    """The sum of the geometric series that goes on from the last two changes. A single one is taken to halve."""
    if changes[-1] <= 0:
        return 0.0
    ratio = changes[-1] / max(changes[-2], changes[-1]) if len(changes) > 1 else 0.5
    ratio = min(max(ratio, 1 / _STRIDE), 0.9)
    return changes[-1] * ratio / (1 - ratio)
