"""The responses of a few shapes to any schedule, in a small basis of states that they can have.

The stages' equations are projected onto that basis. The best schedule is then run through the whole
equations, and the basis takes in whatever it has missed of those states.
"""

from typing import NamedTuple

import numpy as np

from ...common.errors import SolverError
from ...common.parallel import from_root, largest
from ...common.progress import reword
from ...discretisation.steps import INITIAL
from ..totals import Allowed
from .schedules import Responses, ScheduleFit
from .stepping import LinearStages

# A state joins the basis if that misses this share of it.
_NEW = 1e-6
# The basis is enough once the best schedule's states are within this share of its largest effect.
_ENOUGH = 3e-5
_MOST_ROUNDS = 8


class Scheduled(NamedTuple):
    """The `totals` have a row for each period, and the `states` one for each stage.

    `beta` is the objective's fall for each further unit of a budget.
    """

    totals: np.ndarray
    states: np.ndarray
    beta: float


def best_schedule(
    stages: LinearStages, loads: np.ndarray, bounds: np.ndarray, squares: np.ndarray
) -> Scheduled:
    """Each shape has a row of `loads`, and its squared norm. `bounds` has both for each period."""
    comm = stages.timeline.spaces.comm
    periods = stages.steps.periods
    fit = ScheduleFit(stages)
    allowed: Allowed = fit.allowed(*bounds)
    basis = _Basis(stages)
    reword("finding each actuator's response")
    for states in stages.responses([loads] * len(periods)):
        basis.add(states, _NEW)
    totals = None
    for _ in range(_MOST_ROUNDS):
        reword("finding the schedule")
        responses = basis.responses(loads)
        part = fit.part(responses, allowed, squares)
        found = fit.solved(part, totals)
        totals = fit.thrifty(part, found.totals.reshape(-1, len(loads)))
        effects = stages.forward((totals @ loads)[periods])
        missed = largest(comm, np.abs(effects - responses.states(totals)))
        if missed <= _ENOUGH * largest(comm, np.abs(effects)):
            return Scheduled(totals, stages.base + effects, found.fall)
        for state in effects:
            basis.add(state[None], _NEW / 100)
    raise SolverError("the schedule did not converge.")


class _Basis:
    """Orthonormal `rows`, which are zero at the fixed nodes."""

    def __init__(self, stages: LinearStages) -> None:
        self._stages = stages
        self._comm = stages.timeline.spaces.comm
        self.rows = np.empty((0, len(stages.is_free)))

    def add(self, states: np.ndarray, share: float) -> None:
        """Take in the directions in which it misses more than this share of some states."""
        comm = self._comm
        norms = np.sqrt(comm.allreduce((states**2).sum(axis=1)))
        rest = states / np.where(norms > 0, norms, 1)[:, None]
        # The second pass removes what rounding has left of the first.
        for least in (share, 0.5):
            rest = rest - comm.allreduce(rest @ self.rows.T) @ self.rows
            gram = comm.allreduce(rest @ rest.T)
            squares, directions = from_root(comm, lambda: np.linalg.eigh(gram))  # noqa: B023
            is_new = squares > max(least**2, 1e-12 * squares.max(initial=0))
            rest = (directions[:, is_new] / np.sqrt(squares[is_new])).T @ rest
            if not len(rest):
                return
        self.rows = np.vstack([self.rows, rest])

    def responses(self, loads: np.ndarray) -> Responses:
        stages = self._stages
        steps = stages.steps
        comm = self._comm
        rows = self.rows
        count = len(loads)
        mass = comm.allreduce(rows @ (stages.timeline.masses * rows).T)
        of_loads = comm.allreduce(rows @ loads.T)
        found = np.zeros((len(steps.periods), len(rows), count * len(steps.period_lengths)))
        inverses = {}
        for stage, operator in enumerate(stages.operators):
            matrix = operator.equations.state.matrix
            if id(matrix) not in inverses:
                products = np.reshape([matrix @ each for each in rows], rows.shape)
                inverses[id(matrix)] = np.linalg.inv(comm.allreduce(rows @ products.T))
            right = mass @ steps.before(stage, lambda k: found[k] * (k != INITIAL))
            first = count * steps.periods[stage]
            right[:, first : first + count] += of_loads
            found[stage] = inverses[id(matrix)] @ right
        return Responses(rows, found)
