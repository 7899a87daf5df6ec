"""The judge of all slices together. Its arrays have a further axis for them, before the last."""

import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from ..inputs.load_cases import sharing_of
from ..inputs.problem import Problem
from ..solvers.programmes import WORST, Programme, solve_within
from .judges import Judge, Outcome, Terms, Trial


class Jury:
    """The weighted sum of the `judges`' objectives, with the cost that their cases share."""

    def __init__(self, problem: Problem, judges: Sequence[Judge]) -> None:
        self.judges = judges
        self._problem = problem
        self._sharing = sharing_of(problem)
        self._beta = judges[0].beta

    @property
    def idle(self) -> Trial:
        """The trial with no shape."""
        return self._joined([judge.idle for judge in self.judges])

    def best(self, responses: np.ndarray, terms: Terms) -> Trial:
        """The trial with the best totals. The cases are solved apart if nothing couples them."""
        by_slice = list(zip(self.judges, responses.swapaxes(0, 1), strict=True))
        if self._problem.cases and self._beta:
            return self._together(by_slice, terms, near=np.zeros(responses.shape[1::-1]))
        apart = self._joined([judge.best(own, terms) for judge, own in by_slice])
        is_affordable = self._sharing.spending(apart.totals) < (self._problem.budget or math.inf)
        if is_affordable or not self._problem.cases:
            return apart
        return self._together(by_slice, terms, near=apart.totals)

    def size_of(self, fields: np.ndarray) -> float:
        """The norm that the misfits would have if they were these fields."""
        sizes = [judge.size_of(own) for judge, own in zip(self.judges, fields, strict=True)]
        return self._norm(sizes)

    def _together(
        self, by_slice: list[tuple[Judge, np.ndarray]], terms: Terms, near: np.ndarray
    ) -> Trial:
        problem = self._problem
        parts = [judge.part(own, terms) for judge, own in by_slice]
        budget = problem.budget or math.inf
        programme = Programme(parts, self._beta, budget, len(problem.limits), self._sharing)
        found = solve_within(MPI.COMM_SELF, programme, near)
        trials = []
        for index, (judge, own) in enumerate(by_slice):
            part = parts[index]
            slacks = found.slacks[index]
            # This is the derivative of the programme's objective in the judge's own.
            rate = self._sharing.weights[index]
            if (part.rows.groups == WORST).any():
                rate *= slacks[WORST] + (part.price or 0) * slacks[WORST + 1 :].sum() or 1
            outcome = Outcome(part, found.totals[index], slacks, found.duals[index] / rate)
            trials.append(judge.solved(own, terms, outcome))
        return self._joined(trials)

    def _joined(self, trials: Sequence[Trial]) -> Trial:
        weights = self._sharing.weights
        totals = np.array([each.totals for each in trials])
        norms = np.array([each.norm for each in trials])
        norm = self._norm(norms)
        if self._problem.cases and self._beta:
            # Each judge has counted β for its own totals.
            unpaid = self._sharing.spending(totals) - weights @ np.abs(totals).sum(axis=1)
            norm = math.sqrt(max(norm**2 + 2 * self._beta * unpaid, 0))
        shares = weights * norms / norm if norm else weights
        return Trial(totals, norm, shares[:, None] * [each.pull for each in trials])

    def _norm(self, norms: Sequence[float] | np.ndarray) -> float:
        return math.hypot(*(np.sqrt(self._sharing.weights) * norms))
