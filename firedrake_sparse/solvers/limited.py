"""A free control under limits: the penalty's weight γ rises until they are kept, or cannot be."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..common.errors import SolverError
from ..common.parallel import anywhere, largest
from ..model.cost_weights import CostWeights
from .newton import Iterate, Optimum
from .system import System

# The overshoot is brought to this share of its tolerance.
_OF_TOLERANCE = 0.5
# It also may save at most this share of the objective, unless it is already the second share of its
# tolerance.
_OF_OBJECTIVE = 3e-3
_NEGLIGIBLE = 1e-2
# γ rises by at most this factor at once, and aims to be this many times what is just enough.
STRIDE = 10
_BEYOND = 2
# The limits cannot be kept if a full stride leaves this share of the overshoot's square, and any
# control that kept them would have at least so many times the objective.
_STALLED = 0.8
_PROHIBITIVE = 1e4
_MOST_STRIDES = 30
_TINY = 1e-300


@dataclass(frozen=True)
class _Standing:
    """How far an optimum is from keeping the limits.

    The overshoot has this `square`, and must fall by the factor `shortfall`. `saving` is γ times
    that square. It is about what the objective gains by the overshoot, and no more than that.
    """

    square: float
    shortfall: float
    saving: float
    objective: float


@dataclass(frozen=True)
class Found(Optimum):
    """An optimum with the `beta` to report, and for α = 0 with its optimality `gap`."""

    beta: float
    gap: float | None


def within_limits(system: System, start: Iterate, solve: Callable[[Iterate], Found]) -> Found:
    """The optimum that keeps the limits, or else the one that comes nearest.

    `solve` finds the optimum for the γ of its start.
    """
    found = solve(start)
    limits = system.limits
    if not limits:
        return found
    if not start.weights.gamma:
        state = system.equations.values_of(found.y)
        if not anywhere(
            system.comm, limits.overshoot(state) > _NEGLIGIBLE * limits.tolerances(state)
        ):
            return found
        gamma = _first_gamma(system, state)
        system.penalise(limits.penalty(state, gamma))
        weights = replace(found.weights, alpha=system.model.problem.alpha or 0, gamma=gamma)
        found = solve(Iterate(found.y, found.p, weights))

    now = _standing(system, found)
    for _ in range(_MOST_STRIDES):
        if now.shortfall <= 1:
            return found
        factor = min(STRIDE, _BEYOND * now.shortfall)
        weights = replace(found.weights, gamma=factor * found.weights.gamma)
        found = solve(Iterate(found.y, found.p, weights))
        before = now
        now = _standing(system, found)
        has_stalled = now.square > _STALLED * before.square
        if has_stalled and now.saving > _PROHIBITIVE * now.objective:
            return found
    raise SolverError("the limits were neither kept nor shown to be out of reach.")


def _standing(system: System, found: Found) -> _Standing:
    limits = system.limits
    values = system.equations.values_of(found.y)
    square = limits.square(values)
    saving = found.weights.gamma * square
    objective = system.misfit_of(found.y) + system.cost_of(found.response)
    share = largest(system.comm, limits.overshoot(values) / (limits.tolerances(values) + _TINY))
    for_objective = share / _NEGLIGIBLE
    if objective:
        for_objective = min(for_objective, saving / (_OF_OBJECTIVE * objective))
    return _Standing(square, max(share / _OF_TOLERANCE, for_objective), saving, objective)


def _first_gamma(system: System, state: np.ndarray) -> float:
    """The γ at which the limits weigh as much as the misfit, or else as the control's costs."""
    model = system.model
    if model.observations.exist:
        return system.observed_size
    limits = system.limits
    load = system.equations.off_fixed(limits.multiplier(state, gamma=1.0))
    p = system.solve_transposed(load)
    _, pull_square = system.pull_of(p)
    idle_betas = system.control.respond(p, CostWeights(alpha=1.0, beta=0.0)).idle_betas
    strongest = largest(system.comm, idle_betas[np.isfinite(idle_betas)])
    gamma = 0.0
    if pull_square:
        gamma = (model.problem.alpha or 0) * limits.square(state) / pull_square
    if strongest:
        gamma += _BEYOND * (model.problem.beta or 0) / strongest
    # If no control pulls on the state there, any γ shows it.
    return gamma or 1.0
