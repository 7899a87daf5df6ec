"""A judge that also minds the limits. Their excess has a price, so that any shapes have a norm."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..model.limits import Limits
from ..model.model import Model
from ..solvers.programmes import WORST, Part, Programme, Rows, solve_within
from .judges import Judge, Objective, Outcome, Surcharge, Terms, Trial

# A unit of excess costs this many times what moving the whole state by a unit could gain.
PRICE = 30
# A band is narrowed by this share of its width on each side, for the error of the search's mesh.
_RESERVE = 0.1
# A trial starts from so many of the rows that had the least room in the last.
_KEPT_ROWS = 80


def reserve_of(limits: Limits) -> np.ndarray:
    """By how much the search tightens each entry."""
    widths = limits.bounds.widths
    return _RESERVE * np.where(np.isfinite(widths), widths, 0)


def tightest_rows(part: Part, totals: np.ndarray, slacks: np.ndarray) -> np.ndarray:
    """The chosen rows that have the least room at these totals."""
    chosen = np.flatnonzero(part.chosen)
    rows = part.rows[chosen]
    room = slacks[rows.groups] - rows.at(totals)
    return chosen[np.argsort(room)[:_KEPT_ROWS]]


class Limited(Judge):
    """The `judge`'s objective, within the limits on the state `base` + responses.

    `even` is the response to a total of 1 that is spread over all of the allowed place. A case
    must keep its limits however small its `weight` is.
    """

    def __init__(
        self, model: Model, judge: Objective, base: np.ndarray, even: np.ndarray, weight: float
    ) -> None:
        super().__init__(model)
        self.beta = judge.beta
        self._judge = judge
        self._base = base
        self._limits = model.limits
        bounds = model.limits.bounds
        self._reserve = reserve_of(model.limits)
        self._idle_excess = self._limits.excess(base) + self._reserve
        effect = np.average(np.abs(even[bounds.nodes]), weights=bounds.weights)
        rise = self._idle_excess.max(initial=0)
        self._price = PRICE * judge.steepest(rise, 1 / (effect or 1)) / min(weight, 1)
        self._pressed = np.empty(0, int)

    @property
    def idle(self) -> Trial:
        slacks = self._limits.most_by_limit(self._idle_excess)
        is_worst = (self._idle_excess > 0) & (
            self._idle_excess == slacks[self._limits.bounds.owners]
        )
        duals = self._price * is_worst / max(is_worst.sum(), 1)
        return self._judge.surcharged(self._judge.idle, self._surcharge(slacks, duals))

    def best(self, responses: np.ndarray, terms: Terms) -> Trial:
        unlimited = self._judge.best(responses, terms)
        state = self._base + unlimited.totals @ responses
        if (self._limits.excess(state) + self._reserve).max() <= 0:
            return unlimited
        part = self.part(responses, terms)
        programme = Programme([part], self.beta, part.allowed.budget, len(self._limits.names))
        found = solve_within(MPI.COMM_SELF, programme, unlimited.totals[None])
        outcome = Outcome(part, found.totals[0], found.slacks[0], found.duals[0])
        return self.solved(responses, terms, outcome)

    def part(self, responses: np.ndarray, terms: Terms) -> Part:
        """It starts from the rows that had the least room in the last trial."""
        own = self._judge.part(responses, terms)
        of_limits = Rows.of_limits(self._limits, self._base, responses)
        of_limits.offsets[:] += self._reserve
        chosen = np.append(own.chosen, np.zeros(len(of_limits), bool))
        chosen[self._pressed] = True
        rows = Rows.joined([own.rows, of_limits])
        return replace(own, rows=rows, chosen=chosen, price=self._price)

    def solved(self, responses: np.ndarray, terms: Terms, outcome: Outcome) -> Trial:
        self._pressed = tightest_rows(outcome.part, outcome.totals, outcome.slacks)
        duals = outcome.duals[outcome.part.rows.groups != WORST]
        surcharge = self._surcharge(outcome.slacks[WORST + 1 :], duals)
        return self._judge.surcharged(self._judge.solved(responses, terms, outcome), surcharge)

    def size_of(self, field: np.ndarray) -> float:
        return self._judge.size_of(field)

    def _surcharge(self, slacks: np.ndarray, duals: np.ndarray) -> Surcharge:
        pull = self._limits.scatter(self._limits.bounds.signs * duals)
        return Surcharge(self._price * float(slacks.clip(0).sum()), pull)
