"""A judge that also minds the limits. Their excess has a price, so that any shapes have a norm."""

import numpy as np
from mpi4py import MPI

from ..model.model import Model
from ..solvers.programmes import WORST, Programme, Rows, rows_of_limits, solve_within
from .judges import Judge, Objective, Surcharge, Terms, Trial

# A unit of excess costs this many times what moving the whole state by a unit could gain.
_PRICE = 30
# A band is narrowed by this share of its width on each side, for the error of the search's mesh.
_RESERVE = 0.1
# A trial starts from so many of the rows that had the least room in the last.
_KEPT_ROWS = 80


class Limited(Judge):
    """The `judge`'s objective, within the limits on the state `base` + responses.

    `even` is the response to a total of 1 that is spread over all of the allowed place.
    """

    def __init__(self, model: Model, judge: Objective, base: np.ndarray, even: np.ndarray) -> None:
        super().__init__(model)
        self._judge = judge
        self._base = base
        self._limits = model.limits
        bounds = model.limits.bounds
        is_band = np.isfinite(bounds.widths)
        self._reserve = _RESERVE * np.where(is_band, bounds.widths, 0)
        self._idle_excess = self._limits.excess(base) + self._reserve
        effect = np.average(np.abs(even[bounds.nodes]), weights=bounds.weights)
        rise = self._idle_excess.max(initial=0)
        self._price = _PRICE * judge.steepest(rise, 1 / (effect or 1))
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
        of_limits = rows_of_limits(self._limits, self._base, responses)
        of_limits.offsets[:] += self._reserve
        if of_limits.at(unlimited.totals).max() <= 0:
            return unlimited
        hessian, gradient, own_rows = self._judge.as_programme(responses, terms)
        rows = Rows.joined([*own_rows, of_limits])
        count = len(self._limits.names)
        programme = Programme(
            hessian, gradient, self._judge.beta, self._allowed(terms), count, self._price
        )
        chosen = np.zeros(len(rows.offsets), bool)
        chosen[self._pressed] = True
        found = solve_within(MPI.COMM_SELF, programme, rows, unlimited.totals, chosen)
        order = np.argsort(found.slacks[rows.groups[chosen]] - rows[chosen].at(found.totals))
        self._pressed = np.flatnonzero(chosen)[order[:_KEPT_ROWS]]

        own_duals, duals = np.split(found.duals, [len(chosen) - len(of_limits.offsets)])
        trial = self._judge.with_totals(responses, terms, found.totals, own_duals)
        return self._judge.surcharged(trial, self._surcharge(found.slacks[WORST + 1 :], duals))

    def size_of(self, field: np.ndarray) -> float:
        return self._judge.size_of(field)

    def _surcharge(self, slacks: np.ndarray, duals: np.ndarray) -> Surcharge:
        pull = self._limits.scatter(self._limits.bounds.signs * duals)
        return Surcharge(self._price * float(slacks.clip(0).sum()), pull)
