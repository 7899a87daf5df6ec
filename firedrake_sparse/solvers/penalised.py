"""The optimum under the limits' penalty, for one α and one γ.

The penalty is quadratic while the same vertices pass their limits. So that set is fixed, and the
ordinary problem is solved with its vertices as further sensors. The next set is read off a state
that has moved towards that optimum as far as the true objective falls. One Newton iteration for the
set and the control together fails at small α.
"""

from typing import NamedTuple

import numpy as np

from ..common.errors import SolverError
from ..common.parallel import dot
from .line_search import step_length
from .newton import Iterate, Optimum
from .system import System

# The set has settled once the multiplier that it gives is within this share of the true one.
_SETTLED = 0.1
_MOST_SETS = 300


class _Reached(NamedTuple):
    """A `state`, and a bound on the `cost` of a control that reaches it."""

    state: np.ndarray
    cost: float


def optimum_of(system: System, start: Iterate) -> Optimum:
    """The optimum for the α and γ of the `start`. Where γ is 0, the limits are ignored."""
    gamma = start.weights.gamma
    if not gamma:
        return system.optimum(start)
    limits = system.limits
    state = system.equations.values_of(start.y)
    here = None
    for _ in range(_MOST_SETS):
        system.penalise(limits.penalty(state, gamma))
        start = optimum = system.optimum(start)
        aim = _Reached(system.equations.values_of(optimum.y), system.cost_of(optimum.response))
        if _has_settled(system, state, aim.state):
            return optimum
        here = aim if here is None else _towards(system, here, aim, gamma)
        state = here.state
    raise SolverError(f"the places where the limits press did not settle in {_MOST_SETS} steps.")


def _has_settled(system: System, assumed: np.ndarray, found: np.ndarray) -> bool:
    limits = system.limits
    overshoot = limits.overshoot(found)
    is_wrong = (overshoot > 0) != (limits.overshoot(assumed) > 0)
    wrong = dot(system.comm, limits.bounds.weights * is_wrong, overshoot**2)
    return wrong <= _SETTLED**2 * limits.square(found)


def _towards(system: System, here: _Reached, aim: _Reached, gamma: float) -> _Reached:
    """The best mixture. The cost is convex, so it is at most the mixture of the two costs."""
    comm = system.comm
    limits = system.limits
    equations = system.equations.unpenalised
    step = equations.off_fixed(aim.state - here.state)
    gradient = equations.mass @ equations.unknown_of(here.state) - equations.target_load
    of_others = dot(comm, step, gradient) + aim.cost - here.cost
    curvature = dot(comm, step, equations.mass @ step)
    overshoot = limits.overshoot(here.state)
    change = limits.overshoot(aim.state) - overshoot
    weighted = gamma * limits.bounds.weights * change

    def slope(t: float) -> float:
        return of_others + t * curvature + dot(comm, weighted, (overshoot + t * change).clip(0))

    t = step_length(slope, slope(0.0))
    return _Reached(here.state + t * step, here.cost + t * (aim.cost - here.cost))
