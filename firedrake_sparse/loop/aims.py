"""How far predictive marking refines for the next level, and when it subdivides once more."""

import math
from dataclasses import dataclass

from ..inputs.options import Options

# A level has about this many times the cells of the one before.
_GROWTH = 5
# It has this many while there is no forecast to trust.
_BLIND_GROWTH = 2.5
# The last level may grow by this much more, and the one before it grows by at least as much.
_SLACK = 1.4
# A level that is subdivided once more also has its graded mesh grow by about this much, which gives
# singular points their depth. If it is the last, that mesh may grow by the second figure.
_REGRADING = 1.4
_MOST_REGRADING = 2.4
# The shares of a tolerance and of max_dofs that are aimed at.
_OF_TOLERANCE = 0.95
OF_LIMIT = 0.97
# A mesh that comes within this share of its aim is kept.
CLOSE = 0.92


@dataclass(frozen=True)
class Aim:
    """Where a level's refinement ends, whichever comes first.

    That is at `growth` times the graded cells, at the `share` of the squared indicators, or near
    the `dof_limit`. A level that `subdivides` has one subdivision more than the one before.
    """

    growth: float
    share: float
    dof_limit: float
    is_last: bool
    subdivides: bool = False


@dataclass(frozen=True)
class Orders:
    """Powers of h: of the `error` that a tolerance measures, and of the `indicator`.

    At a singular point of exponent λ, the indicator falls with the power λ + `singular`.
    """

    error: float
    indicator: float
    singular: float


class Outlook:
    """How many times a level's Ndof a run has yet to reach. That `rest` may be infinite."""

    def __init__(
        self, ndof: int, forecast_ndof: float | None, options: Options, dim: int, orders: Orders
    ) -> None:
        self._options = options
        self._children = 2**dim
        self._to_limit = OF_LIMIT * options.dof_limit / ndof
        self._to_tolerance = math.inf
        if forecast_ndof is not None:
            self._to_tolerance = forecast_ndof / ndof / _OF_TOLERANCE ** (dim / orders.error)
        self.rest = min(self._to_limit, self._to_tolerance)
        self._share = self._to_tolerance ** (-2 * orders.indicator / dim)
        is_blind = options.aims_at_control and forecast_ndof is None
        self._step = _BLIND_GROWTH if is_blind else _GROWTH

    @property
    def has_room(self) -> bool:
        """Whether enough room is left below max_dofs for another level."""
        return self._to_limit >= min(1 / CLOSE**2, self._to_tolerance)

    @property
    def known_rest(self) -> float:
        """The `rest`, or where no end is in sight, the growth of a level that subdivides."""
        return self._children * _REGRADING if math.isinf(self.rest) else self.rest

    def aim(self, pending: int = 0) -> Aim:
        """The next level's aim, with so many subdivisions still to come.

        Those that the user asked for come at once. Others come with the last levels, by when the
        forecast has shown that they are needed.
        """
        is_asked_for = self._options.subdivisions is not None
        while not is_asked_for and self._children**pending > self.known_rest:
            pending -= 1
        if not pending:
            is_last = self.rest <= _SLACK * self._step
            growth = _SLACK * self._step if is_last else self._growth_towards(self.rest)
            return Aim(growth, self._share, self._options.dof_limit, is_last)

        until_due = self.known_rest / (self._children * _REGRADING) ** pending
        if until_due > _SLACK and not is_asked_for:
            return Aim(self._growth_towards(until_due), self._share, self._options.dof_limit, False)
        regrading = (self.rest / self._children**pending) ** (1 / pending)
        is_last = pending == 1 and regrading <= _MOST_REGRADING
        growth = _MOST_REGRADING if is_last else min(regrading, _REGRADING)
        return Aim(growth, self._share, self._options.dof_limit, is_last, subdivides=True)

    def _growth_towards(self, rest: float) -> float:
        """The growth of the first of the levels that together grow by `rest`."""
        step = self._step
        if rest <= _SLACK * step:
            return rest
        if rest <= step**2:
            return rest / step  # The small step comes first, where it is cheap.
        if math.isinf(rest):
            return step
        return rest ** (1 / math.ceil(math.log(rest, step)))
