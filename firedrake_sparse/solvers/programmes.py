"""The best totals of a few actuators under limits, or for several cases, as a convex programme.

Of the many rows, only those that prove to matter go to the solver.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
from mpi4py import MPI

from ..common.errors import SolverError
from ..common.parallel import anywhere, from_root, largest
from ..common.sharing import Peak, Sharing
from ..model.limits import Limits
from .conic import Convex
from .epigraphs import epigraph_of
from .totals import TIE_BREAK, Allowed, as_least_squares, snapped

# The group of the rows that bound the worst misfit. Each limit has one of the later groups.
WORST = 0
# A row is added if it is passed by this share of the rows' size.
_EXCESS = 1e-8
# In each round, a rank adds at most this many rows, and so many more for each actuator.
_NEW_ROWS = 40
_NEW_ROWS_EACH = 2
_MOST_ROUNDS = 200
# A limit that cannot be kept is eased by this share more than it must be, to leave an interior.
_LEEWAY = 1e-4
# An interior-point method leaves totals this far from their bounds, as a share of the largest.
_OFF_BOUND = 1e-6
_ALONE = Peak(np.ones(1))


@dataclass(frozen=True)
class Rows:
    """matrix c + offsets ≤ the slack of each row's group."""

    matrix: np.ndarray
    offsets: np.ndarray
    groups: np.ndarray

    @classmethod
    def of_worst(cls, responses: np.ndarray, misfits: np.ndarray) -> "Rows":
        """Their slack is at least |misfits + responses c|."""
        groups = np.full(2 * len(misfits), WORST)
        return cls(np.vstack([responses, -responses]), np.concatenate([misfits, -misfits]), groups)

    @classmethod
    def of_limits(cls, limits: Limits, base: np.ndarray, responses: np.ndarray) -> "Rows":
        """The limits on the state `base` + c · `responses`."""
        bounds = limits.bounds
        matrix = bounds.signs[:, None] * responses.T[bounds.nodes]
        return cls(matrix, limits.excess(base), WORST + 1 + bounds.owners)

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls(
            np.concatenate([each.matrix for each in parts]),
            np.concatenate([each.offsets for each in parts]),
            np.concatenate([each.groups for each in parts]),
        )

    def __len__(self) -> int:
        return len(self.offsets)

    def __getitem__(self, chosen: np.ndarray) -> "Rows":
        return Rows(self.matrix[chosen], self.offsets[chosen], self.groups[chosen])

    def at(self, totals: np.ndarray) -> np.ndarray:
        return self.matrix @ totals + self.offsets


@dataclass(frozen=True)
class Part:
    """One case's objective in its totals c: ½ c · hessian c + gradient · c, or its worst misfit.

    Each rank has its own `rows`, of which those that are `chosen` have proved to matter. The slack
    of each limit is the least that it can be, unless it has a `price`.
    """

    hessian: np.ndarray
    gradient: np.ndarray
    allowed: Allowed
    rows: Rows
    chosen: np.ndarray
    price: float | None = None

    @classmethod
    def of_squares(cls, hessian: np.ndarray, gradient: np.ndarray, allowed: Allowed) -> "Part":
        no_rows = Rows.of_worst(np.empty((0, len(gradient))), np.empty(0))
        return cls(hessian, gradient, allowed, no_rows, np.empty(0, bool))

    @classmethod
    def of_worst(cls, responses: np.ndarray, misfits: np.ndarray, allowed: Allowed) -> "Part":
        count = responses.shape[1]
        rows = Rows.of_worst(responses, misfits)
        chosen = np.zeros(len(rows), bool)
        return cls(np.zeros((count, count)), np.zeros(count), allowed, rows, chosen)


@dataclass(frozen=True)
class Programme:
    """Minimise the weighted sum of the `parts`, plus β Σ φ(c), with Σ φ(c) within the budget.

    Without a `sharing` there is one part, φ is |c|, and a worst misfit counts as it is. With one,
    half its square counts. If φ is taken `over_time`, the one part has the totals of each period.
    """

    parts: Sequence[Part]
    beta: float
    budget: float
    limit_count: int
    sharing: Sharing | None = None
    over_time: Sharing | None = None


class Solved(NamedTuple):
    """All but `fall`, the objective's fall for a unit of budget, have an entry for each part.

    `duals` has the objective's derivative in each row's offset.
    """

    totals: np.ndarray
    slacks: np.ndarray
    duals: list[np.ndarray]
    fall: float


def solve_within(comm: MPI.Comm, programme: Programme, near: np.ndarray) -> Solved:
    """Solve for the chosen rows and those that the totals `near` pass, and choose more as needed.

    It is collective.
    """
    parts = programme.parts
    found = Solved(near, np.zeros((len(parts), programme.limit_count + 1)), [], 0.0)
    for round_number in range(_MOST_ROUNDS):
        given = list(zip(parts, found.totals, found.slacks, strict=True))
        excesses = [part.rows.at(c) - slacks[part.rows.groups] for part, c, slacks in given]
        effects = [part.rows[part.chosen].matrix @ c for part, c, _ in given]
        rounding = _EXCESS * largest(comm, np.abs(np.concatenate(effects)))
        of_others = [excess[~part.chosen] for part, excess in zip(parts, excesses, strict=True)]
        if round_number and not anywhere(comm, np.concatenate(of_others) > rounding):
            return found._replace(duals=list(map(partial(_own_duals, comm), parts, found.duals)))
        gathered = list(map(partial(_with_more_rows, comm), parts, excesses))
        found = from_root(comm, _Scaled(replace(programme, parts=gathered)).solve)
    raise SolverError("the actuators' totals did not converge.")


def worst_and_spread(indices: np.ndarray, errors: np.ndarray, count: int) -> np.ndarray:
    """So many of the worst indices. They lie together, so as many of the others go with them."""
    ordered = indices[np.argsort(-errors[indices], kind="stable")]
    return np.union1d(ordered[:count], ordered[:: len(indices) // count + 1])


def _with_more_rows(comm: MPI.Comm, part: Part, excess: np.ndarray) -> Part:
    """Choose some rows that have an excess, and return the part with all ranks' chosen ones."""
    rows = part.rows
    count = _NEW_ROWS + _NEW_ROWS_EACH * len(part.gradient)
    passed = np.flatnonzero((excess > 0) & ~part.chosen)
    for group in np.unique(rows.groups[passed]):
        own = passed[rows.groups[passed] == group]
        part.chosen[worst_and_spread(own, excess, count // 2)] = True
    return replace(part, rows=Rows.joined(comm.allgather(rows[part.chosen])))


def _own_duals(comm: MPI.Comm, part: Part, of_gathered: np.ndarray) -> np.ndarray:
    count = np.count_nonzero(part.chosen)
    first = sum(comm.allgather(count)[: comm.rank])
    duals = np.zeros(len(part.rows))
    duals[part.chosen] = of_gathered[first : first + count]
    return duals


class _Scaled:
    """A programme in units that make its rows, their largest response and its objective about 1.

    Its unknowns are each case's totals, each case's slacks, and bounds on the totals' costs φ.
    """

    def __init__(self, programme: Programme) -> None:
        self._programme = programme
        self._parts = programme.parts
        self._sharing = programme.sharing or _ALONE
        self._rows = Rows.joined([part.rows for part in self._parts])
        self._has_worst = bool((self._rows.groups == WORST).any())
        self._slack_count = len(self._parts) * (programme.limit_count + 1)
        total_count = sum(len(part.gradient) for part in self._parts)
        self._slacks = slice(total_count, total_count + self._slack_count)

    def solve(self) -> Solved:
        programme = self._programme
        size, unit, scale = self._units
        tie_break = TIE_BREAK * (self._has_worst and programme.sharing is None)
        free = self._constrained(size, unit, programme.beta * unit / scale + tie_break)
        if self._parts[0].price is None and programme.limit_count:
            self._hold_slacks_at_least(free, self._slacks)
        x, duals = self._with_objective(free).solve()

        count = len(self._parts)
        found = x[: self._slacks.start].reshape(count, -1) * unit
        ends = np.cumsum([len(part.rows) for part in self._parts])
        return Solved(
            totals=snapped(found, self._allowed, _OFF_BOUND, least=unit),
            slacks=x[self._slacks].reshape(count, -1) * size,
            duals=np.split(duals * scale / size, ends)[:-1],
            fall=duals[-1] * scale / unit if math.isfinite(programme.budget) else 0.0,
        )

    def _with_objective(self, free: Convex) -> Convex:
        """Add the misfits, and the prices of the slacks."""
        programme = self._programme
        weights = self._sharing.weights
        size, unit, scale = self._units
        factor, goal = self._squares
        slacks = self._slacks
        prices = np.outer([part.price or 0 for part in self._parts], np.ones(programme.limit_count))
        of_slacks = size * np.column_stack([np.ones(len(weights)), prices])
        if self._has_worst and programme.sharing is not None:
            rows = np.sqrt(weights)[:, None, None] * of_slacks[:, None]
            factor = _moved(scipy.sparse.block_diag(list(rows)), slacks.start, len(free.linear))
            goal = np.zeros(len(weights))
        else:
            factor = _moved(factor * unit, 0, len(free.linear))
            of_slacks[:, WORST] *= self._has_worst
            free.linear[slacks] = (weights[:, None] * of_slacks).ravel() / scale
        if not self._has_worst:
            free.upper[slacks][WORST :: programme.limit_count + 1] = 0
        root = math.sqrt(scale)
        return replace(free, factor=factor / root, goal=goal / root)

    @cached_property
    def _squares(self) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        """The factor and the goal of all parts' quadratics, in the programme's own units."""
        squares = [
            as_least_squares(weight * part.hessian, weight * part.gradient)
            for part, weight in zip(self._parts, self._sharing.weights, strict=True)
        ]
        factor = scipy.sparse.block_diag([own for own, _ in squares], format="csr")
        return factor, np.concatenate([own for _, own in squares])

    @property
    def _allowed(self) -> Allowed:
        lower = np.array([part.allowed.lower for part in self._parts])
        upper = np.array([part.allowed.upper for part in self._parts])
        return Allowed(lower, upper, self._programme.budget)

    @cached_property
    def _units(self) -> tuple[float, float, float]:
        """The rows' size, a total that has an effect of that size, and the objective's size."""
        rows = self._rows
        factor, goal = self._squares
        steepest = math.sqrt(factor.power(2).sum(axis=0).max())
        size = 1.0
        unit = float(np.linalg.norm(goal)) / steepest if goal.any() else 1.0
        if len(rows):
            idle = np.concatenate([part.rows.matrix @ part.allowed.idle for part in self._parts])
            size = max(np.abs(rows.offsets).max(), np.abs(idle).max()) or 1.0
            unit = size / (np.abs(rows.matrix).max() or 1.0)
        if self._has_worst:
            return size, unit, size if self._programme.sharing is None else size**2
        return size, unit, self._programme.beta * unit + (steepest * unit) ** 2 or 1.0

    def _constrained(self, size: float, unit: float, of_cost: float) -> Convex:
        """The programme with its constraints, and with this price on Σ φ as its only cost."""
        allowed = self._allowed.in_units_of(unit)
        has_budget = math.isfinite(allowed.budget)
        of_totals = scipy.sparse.block_diag([part.rows.matrix for part in self._parts])
        groups = np.eye(self._programme.limit_count + 1)
        of_slacks = scipy.sparse.block_diag([groups[part.rows.groups] for part in self._parts])
        first_bound = allowed.lower.size + self._slack_count

        # Bounds that nothing holds down would keep an interior-point method from ending.
        cost = self._programme.over_time or self._sharing
        count = allowed.lower.size // len(cost.weights)
        epigraph = epigraph_of(cost, count if has_budget or of_cost else 0)
        width = first_bound + len(epigraph.weights)

        def in_unknowns(matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
            """From the columns of the totals and the bounds to those of all unknowns."""
            columns = np.delete(np.arange(width), np.arange(allowed.lower.size, first_bound))
            entries = (matrix.data, columns[matrix.indices], matrix.indptr)
            return scipy.sparse.csr_array(entries, (matrix.shape[0], width))

        spending = np.append(np.zeros(first_bound), epigraph.weights)
        matrices = [
            _moved(scipy.sparse.hstack([of_totals * (unit / size), -of_slacks]), 0, width),
            in_unknowns(epigraph.rows),
            scipy.sparse.csr_array(np.tile(spending, (int(has_budget), 1))),
        ]
        ends = [-self._rows.offsets / size, np.zeros(epigraph.rows.shape[0])]
        others = width - allowed.lower.size
        return Convex(
            factor=scipy.sparse.csr_array((0, width)),
            goal=np.empty(0),
            linear=of_cost * spending,
            matrix=scipy.sparse.vstack(matrices, format="csr"),
            ends=np.concatenate([*ends, [allowed.budget] * has_budget]),
            lower=np.append(allowed.lower, np.zeros(others)),
            upper=np.append(allowed.upper, np.full(others, np.inf)),
            cones=list(map(in_unknowns, epigraph.cones)),
        )

    def _hold_slacks_at_least(self, free: Convex, slacks: slice) -> None:
        """Bound each limit's slack by what it has where their sum is least."""
        groups = np.arange(self._slack_count) % (self._programme.limit_count + 1)
        of_limits = slacks.start + np.flatnonzero(groups != WORST)
        linear = np.zeros(len(free.linear))
        linear[of_limits] = 1
        cones = free.cones if math.isfinite(self._programme.budget) else []
        nearest, _ = replace(free, linear=linear, cones=cones).solve()
        free.upper[of_limits] = (1 + _LEEWAY) * nearest[of_limits].clip(0)


def _moved(matrix: scipy.sparse.sparray, first: int, width: int) -> scipy.sparse.csr_array:
    """A wider matrix that has this one's columns from the `first` on."""
    rows = scipy.sparse.csr_array(matrix)
    entries = (rows.data, rows.indices + first, rows.indptr)
    return scipy.sparse.csr_array(entries, (rows.shape[0], width))
