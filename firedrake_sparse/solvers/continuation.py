"""α = 0, as the limit of a path of problems with α > 0.

α falls until the optimality gap is small, or the target is met, or the mesh can no longer tell the
states apart.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..common.errors import SolverError
from ..common.parallel import dot, largest
from ..discretisation.gradients import interpolation_error
from ..discretisation.stacks import stacked
from ..model.cost_weights import CostWeights
from .newton import Iterate
from .penalised import optimum_of
from .system import System

# The path aims at a gap of this share of the objective's scale.
_AIM = 1e-6
# A gap of this share will do, if no smaller one can be had.
_ENOUGH = 1e-4
# Where a limit presses, one of this share of the objective will, since the penalty leaves as much.
_UNDER_LIMITS = 2e-3
# That scale is at least this share of what the control gains, since a target may be met exactly.
_LEAST_SCALE = 1e-4
# A control that only switches has a gap below this share of α ‖u‖². Above it, the gap falls like α.
_IN_BETWEEN = 0.01
# The target is met once the objective is this share of what the control gains.
_MET = 1e-11
# The rest of the path is lost in the mesh's error if it would change the state by less than the
# first share of that error, and the objective by less than the second share of itself.
_OF_MESH_ERROR = 0.5
_OF_OBJECTIVE = 0.15
# In forecasting that rest, each change is at most this share of the one before.
_SLOWEST_FALL = 0.9
# α falls by at most this factor in one step.
_STRIDE = 10
# The first extrapolation needs a second optimum. At this multiple of α it has nearly the same sets.
_NEARBY = 1.1
_MOST_STEPS = 40
# Newton's method needs few steps from a cold start while ‖S‖² / α is below this. S is the map from
# the control to what is observed.
_MILD_COUPLING = 30
# A budget does not bind if doubling it could gain at most this share of what the control gains.
_NO_HELP = 1e-7
# The last α may lower a binding budget's β by up to this share.
_SHIFT = 0.01


@dataclass(frozen=True)
class PathPoint(Iterate):
    """The optimum for one α.

    `objective` leaves out the L² cost. `gain` is about how much larger it is with no control, and
    `gap` bounds how much smaller it can be. `square` is ‖u‖². `move` is the observed distance from
    the state that the solve started from. `budget_worth` is the budget times its β, or 0 without
    one. A point `is_rough` if it is only near the optimum.
    """

    objective: float
    gain: float
    gap: float
    square: float
    move: float
    budget_worth: float
    is_rough: bool

    @property
    def alpha(self) -> float:
        return self.weights.alpha

    @property
    def scale(self) -> float:
        """What the gap is measured against: the smaller of the objective and the gain."""
        return min(self.gain, max(self.objective, _LEAST_SCALE * self.gain))

    @property
    def will_do(self) -> bool:
        return self.gap <= _ENOUGH * self.scale

    @property
    def is_in_between(self) -> bool:
        """Whether much of the control lies between its bounds, rather than switching."""
        return self.gap >= _IN_BETWEEN * self.alpha * self.square

    @property
    def is_optimal(self) -> bool:
        if self.objective <= _MET * self.gain or self.gap <= _AIM * self.scale:
            return True
        if self.weights.gamma and self.gap <= _UNDER_LIMITS * self.objective:
            return not self.shifts_multiplier
        return self.will_do and self.is_in_between and not self.shifts_multiplier

    def is_within(self, gap: float) -> bool:
        """Whether the objective is known to this gap. It cannot fall below 0."""
        return min(self.gap, self.objective) < gap

    @property
    def budget_binds(self) -> bool:
        """Whether more budget would help. It cannot gain more than all of the objective."""
        if self.budget_worth <= self.alpha * self.square:
            return False  # Its multiplier only stands for the last L² cost.
        return min(self.budget_worth, self.objective) > _NO_HELP * self.gain

    @property
    def shifts_multiplier(self) -> bool:
        """Whether α still lowers a binding budget's β, which it does by about α |u|."""
        return self.budget_binds and self.alpha * self.square > _SHIFT * self.budget_worth


def towards_zero(system: System, start: Iterate, tolerated_gap: float = 0.0) -> PathPoint:
    """The last point of the path from the α of the `start`, or from a safe one if that is 0."""
    path = [_solve(system, _at(start, start.weights.alpha or _first_alpha(system)))]
    for _ in range(_MOST_STEPS):
        last = path[-1]
        is_lost = not last.will_do and _is_lost_in_mesh_error(system, path)
        if last.is_rough and (is_lost or last.is_optimal or last.is_within(tolerated_gap)):
            last = path[-1] = _solve(system, last)
        if is_lost or last.is_optimal or last.is_within(tolerated_gap):
            return last
        try:
            path = [*path[-2:], _next_point(system, path)]
        except SolverError as error:
            if last.will_do and not last.is_rough:
                return last
            raise SolverError(
                f"on the way to alpha = 0, at a gap of {last.gap:.1e}: {error}"
            ) from None
    raise SolverError(
        f"the gap was still {last.gap:.1e} at alpha = {last.alpha:.1e}, on the way to alpha = 0."
    )


def alpha_to_start_from(weights: CostWeights, gap: float, objective: float) -> float:
    """Where the path of a nearby problem starts. After a large gap, it repeats the last step."""
    enough = _UNDER_LIMITS if weights.gamma else _ENOUGH
    return weights.alpha * _STRIDE if gap > enough * objective else weights.alpha


def _first_alpha(system: System) -> float:
    """An α at which the adjoint of no control would just take the control to a bound.

    A bound may be far beyond any sensible control, so α is also kept where the coupling is mild.
    """
    model = system.model
    equations = system.equations
    y = system.solve_forward(equations.source_load, roughly=True)
    p = system.solve_transposed(equations.mass @ y - equations.target_load, roughly=True)
    pulls, pull_square = system.pull_of(p)
    strength = largest(system.comm, np.abs(pulls))
    bounds = [bound for each in model.variants for bound in each.kinks.corner_bounds]
    reach = max(largest(system.comm, np.abs(np.asarray(bound))) for bound in bounds)
    if not (strength and reach):
        return 1.0
    load = equations.off_fixed(stacked([model.patch.load(each) for each in pulls]))
    response = system.solve_forward(load, roughly=True)
    coupling = abs(dot(system.comm, response, equations.mass @ response)) / pull_square
    return max(strength / reach, coupling / _MILD_COUPLING)


def _next_point(system: System, path: list[PathPoint]) -> PathPoint:
    last = path[-1]
    # Where the control only switches, the gap falls like α².
    alpha = last.alpha * max(1 / _STRIDE, 0.5 * math.sqrt(_AIM * last.scale / last.gap))
    start = _at(last, alpha)
    if len(path) > 1:
        other = path[-2]
    elif last.is_in_between:
        other = _solve(system, _at(last, _NEARBY * last.alpha), may_be_rough=True)
    else:
        return _solve(system, start, may_be_rough=True)
    # Where the control lies between its bounds, p + β is −α u. So p is nearly linear in α.
    slope = (last.p - other.p) / (last.alpha - other.alpha)
    extrapolated = replace(start, p=last.p + (alpha - last.alpha) * slope)
    return _solve(system, extrapolated, may_be_rough=True)


def _at(iterate: Iterate, alpha: float) -> Iterate:
    return Iterate(iterate.y, iterate.p, replace(iterate.weights, alpha=alpha))


def _solve(system: System, start: Iterate, may_be_rough: bool = False) -> PathPoint:
    gamma = start.weights.gamma
    rough = system.rough_optimum(start) if may_be_rough and not gamma else None
    optimum = rough or optimum_of(system, start)
    response = optimum.response
    sparsity = (system.model.problem.beta or 0) * response.spending
    effect = _observed_square(system, system.solve_forward(response.load, roughly=True))
    objective = sparsity + system.misfit_of(optimum.y)
    gain = abs(dot(system.comm, optimum.p, response.load) + sparsity) + effect / 2
    if gamma:
        objective += gamma / 2 * system.limits.square(system.equations.values_of(optimum.y))
        # With no control, the limits may not be kept at any cost.
        gain = max(gain, objective)
    return PathPoint(
        y=optimum.y,
        p=optimum.p,
        weights=optimum.weights,
        objective=objective,
        gain=gain,
        gap=max(response.gap, 0),
        square=response.square,
        move=math.sqrt(_observed_square(system, optimum.y - start.y)),
        budget_worth=optimum.weights.beta * (system.model.problem.budget or 0),
        is_rough=rough is not None,
    )


def _is_lost_in_mesh_error(system: System, path: list[PathPoint]) -> bool:
    """Whether a lower α would only fit the discretisation's error, in many more Newton steps."""
    last = path[-1]
    if len(path) < 2 or last.shifts_multiplier or not system.model.observations.exist:
        return False
    falls = [before.objective - after.objective for before, after in pairwise(path)]
    if _still_to_come(falls) > _OF_OBJECTIVE * last.objective:
        return False
    states = system.equations.states_of(last.y)
    error = stacked([interpolation_error(system.model.spaces, state) for state in states])
    moves = [point.move for point in path[1:]]
    return _still_to_come(moves) <= _OF_MESH_ERROR * math.sqrt(_observed_square(system, error))


def _still_to_come(changes: list[float]) -> float:
    """The sum of the geometric series that goes on from the last two changes. One alone halves."""
    if changes[-1] <= 0:
        return 0.0
    ratio = changes[-1] / max(changes[-2], changes[-1]) if len(changes) > 1 else 0.5
    ratio = min(max(ratio, 1 / _STRIDE), _SLOWEST_FALL)
    return changes[-1] * ratio / (1 - ratio)


def _observed_square(system: System, y: np.ndarray) -> float:
    """m(y, y)."""
    return abs(dot(system.comm, y, system.equations.unpenalised.mass @ y))
