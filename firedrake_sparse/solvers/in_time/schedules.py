"""The best schedules of a few shapes, as a convex programme in their totals on each period."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...common.errors import InputError
from ...common.sharing import Energy, Peak
from ...discretisation.cut_cells import Values
from ...model.limits import Limits
from ..fits import beta_of
from ..programmes import WORST, Part, Programme, Rows, Solved, solve_within
from ..totals import Allowed
from .idle_misfit import idle_pulls, observing_matrix
from .solution import as_states, misfit_cost
from .stepping import LinearStages


@dataclass(frozen=True)
class Responses:
    """What the totals c add to the state of a stage: (coefficients[stage] c) · basis.

    c has the totals of each period in turn.
    """

    basis: np.ndarray
    coefficients: np.ndarray

    def states(self, totals: np.ndarray) -> np.ndarray:
        """A row for each stage."""
        return (self.coefficients @ totals.ravel()) @ self.basis


class _RowsInTime(Rows):
    """The limits at all stages. They are so many that only a choice of them gets a matrix."""

    def __init__(self, responses: Responses, entries: "_Entries", excess: np.ndarray) -> None:
        vars(self).update(offsets=excess, groups=WORST + 1 + entries.owners)
        vars(self).update(_responses=responses, _entries=entries)

    _responses: Responses
    _entries: "_Entries"

    def __getitem__(self, chosen: np.ndarray) -> Rows:
        entries = self._entries
        coefficients = self._responses.coefficients
        stages = entries.stages[chosen]
        at_nodes = entries.signs[chosen, None] * self._responses.basis.T[entries.nodes[chosen]]
        matrix = np.empty((len(stages), coefficients.shape[2]))
        for stage in np.unique(stages):
            matrix[stages == stage] = at_nodes[stages == stage] @ coefficients[stage]
        return Rows(matrix, self.offsets[chosen], self.groups[chosen])

    def at(self, totals: np.ndarray) -> np.ndarray:
        if not len(self):
            return self.offsets
        return self.offsets + self._entries.of(self._responses.states(totals))


class _Entries:
    """The entries of all stages' limits, one stage after the other."""

    def __init__(self, limits: list[Limits]) -> None:
        bounds = [each.bounds for each in limits]
        self.stages = np.repeat(np.arange(len(bounds)), [len(each.nodes) for each in bounds])
        self.nodes = np.concatenate([each.nodes for each in bounds])
        self.signs = np.concatenate([each.signs for each in bounds])
        self.owners = np.concatenate([each.owners for each in bounds])

    def of(self, states: np.ndarray) -> np.ndarray:
        """What a change in the states adds to each entry's excess."""
        return self.signs * states[self.stages, self.nodes]


class ScheduleFit:
    """The objective and the limits of the linear `stages`. Its methods are collective."""

    def __init__(self, stages: LinearStages) -> None:
        self.timeline = timeline = stages.timeline
        self.beta = beta_of(timeline.problem)
        self.sharing = timeline.sharing
        self._stages = stages
        self._problem = timeline.problem
        self._comm = timeline.spaces.comm
        self.mass = observing_matrix(stages)
        self.observed = np.flatnonzero(timeline.observed)
        self.pulls = np.array(list(idle_pulls(stages, self.mass)))
        limits = [each.limits for each in timeline.stages]
        self.entries = _Entries(limits)
        self.excess = np.concatenate(list(map(Limits.excess, limits, stages.base)))

    @cached_property
    def idle_misfit(self) -> float:
        return misfit_cost(self.timeline, as_states(self.timeline, self._stages.base))

    def allowed(self, lower: np.ndarray, upper: np.ndarray) -> Allowed:
        """Bounds that have a row for each period, with the budget."""
        budget = self._problem.budget or math.inf
        least = self.sharing.spending(np.clip(0, lower, upper))
        if least > budget:
            raise InputError(
                f"budget: is {budget:g}, but over time the bounds need at least {least:g}."
            )
        return Allowed(lower.ravel(), upper.ravel(), budget)

    def part(
        self, responses: Responses, allowed: Allowed, squares: np.ndarray, reserve: Values = 0.0
    ) -> Part:
        """The objective, and the limits less a `reserve`. `squares` has each ‖shape‖²."""
        basis = responses.basis
        weighted = np.reshape([self.mass @ each for each in basis], basis.shape)
        gram = self._comm.allreduce(basis @ weighted.T)
        pulls = self._comm.allreduce(self.pulls @ basis.T)
        coefficients = responses.coefficients[self.observed]
        scaled = self.timeline.observed[self.observed, None, None] * coefficients
        hessian = np.tensordot(scaled, gram @ coefficients, axes=([0, 1], [0, 1]))
        hessian += (self._problem.alpha or 0) * np.diag(np.kron(self.sharing.weights, squares))
        gradient = np.tensordot(pulls, scaled, axes=2)
        rows = _RowsInTime(responses, self.entries, self.excess + reserve)
        return Part(hessian, gradient, allowed, rows, np.zeros(len(rows), bool))

    def solved(self, part: Part, near: np.ndarray | None = None) -> Solved:
        """The best totals that keep the limits, or else come nearest."""
        count = len(self._problem.limits)
        programme = Programme([part], self.beta, part.allowed.budget, count, over_time=self.sharing)
        near = part.allowed.idle if near is None else near.ravel()
        return solve_within(self._comm, programme, near[None])

    def thrifty(self, part: Part, totals: np.ndarray) -> np.ndarray:
        """If only the ratings cost, the totals of the least energy within those. Else the same."""
        problem = self._problem
        if not isinstance(self.sharing, Peak) or problem.has_misfit or problem.alpha:
            return totals
        ratings = np.tile(np.abs(totals).max(axis=0), len(totals))
        allowed = Allowed(part.allowed.lower.clip(-ratings), part.allowed.upper.clip(max=ratings))
        energy = Energy(self.sharing.weights / self.sharing.weights.sum())
        parts = [replace(part, allowed=allowed)]
        programme = Programme(parts, 1.0, math.inf, len(problem.limits), over_time=energy)
        found = solve_within(self._comm, programme, totals.reshape(1, -1))
        return found.totals.reshape(totals.shape)
