"""The best totals of a few actuators under limits, as a linear or a quadratic programme.

Of the many rows, only those that prove to matter go to the solver. That is HiGHS for a
linear programme, and Clarabel for a quadratic one.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import clarabel
import numpy as np
import scipy.sparse
from mpi4py import MPI
from scipy.optimize import linprog

from ..common.errors import SolverError
from ..common.parallel import anywhere, from_root, largest
from ..model.limits import Limits
from .totals import HIGHS_OPTIONS, TIE_BREAK, Allowed, as_least_squares, snapped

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
_OFF_BOUND = 1e-7
_CLARABEL = {"verbose": False, "tol_gap_abs": 1e-14, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
_SOLVED = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)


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
    def joined(cls, parts: list["Rows"]) -> "Rows":
        return cls(
            np.concatenate([each.matrix for each in parts]),
            np.concatenate([each.offsets for each in parts]),
            np.concatenate([each.groups for each in parts]),
        )

    def __getitem__(self, chosen: np.ndarray) -> "Rows":
        return Rows(self.matrix[chosen], self.offsets[chosen], self.groups[chosen])

    def at(self, totals: np.ndarray) -> np.ndarray:
        return self.matrix @ totals + self.offsets


@dataclass(frozen=True)
class Programme:
    """Minimise ½ c · hessian c + gradient · c + β Σ |c|, plus the slack of the `WORST` group.

    Each of the `limit_count` other groups has the least slack that it can, unless a `price` is
    given for it.
    """

    hessian: np.ndarray
    gradient: np.ndarray
    beta: float
    allowed: Allowed
    limit_count: int
    price: float | None = None


class Solved(NamedTuple):
    """`duals` has the objective's derivative in each row's offset, and `fall` that in a budget."""

    totals: np.ndarray
    slacks: np.ndarray
    duals: np.ndarray
    fall: float


def rows_of_limits(limits: Limits, base: np.ndarray, responses: np.ndarray) -> Rows:
    """The limits on the state `base` + c · `responses`."""
    bounds = limits.bounds
    matrix = bounds.signs[:, None] * responses.T[bounds.nodes]
    return Rows(matrix, limits.excess(base), WORST + 1 + bounds.owners)


def solve_within(
    comm: MPI.Comm, programme: Programme, rows: Rows, near: np.ndarray, chosen: np.ndarray
) -> Solved:
    """Solve for the `chosen` rows and those that the totals `near` pass, and add more as needed.

    Each rank has its own rows. It is collective, and flags the added rows in `chosen`.
    """
    count = _NEW_ROWS + _NEW_ROWS_EACH * len(near)
    found = Solved(near, np.zeros(programme.limit_count + 1), np.empty(0), 0.0)
    for round_number in range(_MOST_ROUNDS):
        excess = rows.at(found.totals) - found.slacks[rows.groups]
        passed = np.flatnonzero((excess > 0) & ~chosen)
        size = largest(comm, np.abs(rows.matrix[chosen] @ found.totals))
        if round_number and not anywhere(comm, excess[passed] > _EXCESS * size):
            first = sum(comm.allgather(np.count_nonzero(chosen))[: comm.rank])
            duals = np.zeros(len(chosen))
            duals[chosen] = found.duals[first : first + np.count_nonzero(chosen)]
            return found._replace(duals=duals)
        for group in np.unique(rows.groups[passed]):
            own = passed[rows.groups[passed] == group]
            own = own[np.argsort(-excess[own], kind="stable")]
            # The worst rows lie together, so a spread of the others goes with them.
            chosen[own[: count // 2]] = True
            chosen[own[:: 2 * len(own) // count + 1]] = True
        gathered = Rows.joined(comm.allgather(rows[chosen]))
        found = from_root(comm, partial(_solve, programme, gathered))
    raise SolverError("the totals that keep the limits did not converge.")


def _solve(programme: Programme, rows: Rows) -> Solved:
    """In units that make the rows and their largest response about 1."""
    allowed = programme.allowed
    size = max(np.abs(rows.offsets).max(), np.abs(rows.matrix @ allowed.idle).max()) or 1.0
    unit = size / (np.abs(rows.matrix).max() or 1.0)
    scaled_rows = Rows(rows.matrix * unit / size, rows.offsets / size, rows.groups)
    dense = _Dense(scaled_rows, allowed.in_units_of(unit), programme.limit_count + 1)

    has_worst = bool((rows.groups == WORST).any())
    factor, goal = as_least_squares(programme.hessian, programme.gradient)
    factor = factor * unit
    scale = size * has_worst + programme.beta * unit + np.square(factor).sum(axis=0).max() or 1.0
    costs = _Costs(
        factor=factor / math.sqrt(scale),
        goal=goal / math.sqrt(scale),
        of_size=programme.beta * unit / scale + TIE_BREAK * has_worst,
        of_slacks=np.append(
            1.0, np.full(programme.limit_count, (programme.price or 0) * size / scale)
        ),
    )
    most_slacks = np.full(programme.limit_count + 1, np.inf)
    if programme.price is None:
        only_limits = np.append(0.0, np.ones(programme.limit_count))
        nearest = dense.solve(_Costs(factor[:0], goal[:0], 0.0, only_limits), most_slacks)
        most_slacks[1:] = (1 + _LEEWAY) * nearest.slacks[1:].clip(0)
    found = dense.solve(costs, most_slacks)
    return Solved(
        totals=snapped(found.totals * unit, allowed, _OFF_BOUND),
        slacks=found.slacks * size,
        duals=found.duals * scale / size,
        fall=found.fall * scale / unit,
    )


class _Costs(NamedTuple):
    """½ ‖factor c − goal‖² + of_size Σ |c| + of_slacks · slacks."""

    factor: np.ndarray
    goal: np.ndarray
    of_size: float
    of_slacks: np.ndarray


class _Dense:
    """Its unknowns are the totals, the groups' slacks, and bounds on the totals' magnitudes."""

    def __init__(self, rows: Rows, allowed: Allowed, group_count: int) -> None:
        self._rows = rows
        self._allowed = allowed
        self._group_count = group_count

    def solve(self, costs: _Costs, most_slacks: np.ndarray) -> Solved:
        rows = self._rows
        allowed = self._allowed
        count = len(allowed.lower)
        has_budget = math.isfinite(allowed.budget)
        # Magnitudes that nothing bounds from above would keep an interior-point method from ending.
        magnitudes = count if has_budget or costs.of_size else 0
        in_group = np.eye(self._group_count)[rows.groups]
        signed = np.vstack([np.eye(magnitudes, count), -np.eye(magnitudes, count)])
        blocks = [
            [rows.matrix, -in_group, None],
            [signed, None, -np.vstack([np.eye(magnitudes)] * 2)],
            [None, None, np.ones((int(has_budget), magnitudes))],
        ]
        sparse = [[None if b is None else scipy.sparse.csr_array(b) for b in row] for row in blocks]
        matrix = scipy.sparse.block_array(sparse, format="csr")
        ends = np.concatenate([-rows.offsets, np.zeros(len(signed)), [allowed.budget] * has_budget])
        linear = np.concatenate([np.zeros(count), costs.of_slacks, [costs.of_size] * magnitudes])
        lower = np.concatenate([allowed.lower, np.zeros(self._group_count + magnitudes)])
        upper = np.concatenate([allowed.upper, most_slacks, np.full(magnitudes, np.inf)])
        inequalities = _Inequalities(matrix, ends, lower, upper)
        if len(costs.goal):
            x, duals = _by_clarabel(costs, linear, inequalities)
        else:
            x, duals = _by_highs(linear, inequalities)
        slacks = x[count : count + self._group_count]
        return Solved(x[:count], slacks, duals[: len(rows.offsets)], duals[-1] * has_budget)


class _Inequalities(NamedTuple):
    """matrix x ≤ ends, and lower ≤ x ≤ upper."""

    matrix: scipy.sparse.csr_array
    ends: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def _by_highs(linear: np.ndarray, given: _Inequalities) -> tuple[np.ndarray, np.ndarray]:
    bounds = np.column_stack([given.lower, given.upper])
    found = linprog(
        linear, given.matrix, given.ends, bounds=bounds, method="highs-ds", options=HIGHS_OPTIONS
    )
    if not found.success:
        raise SolverError(f"HiGHS found no totals for the limits: {found.message}")
    return found.x, -found.ineqlin.marginals


def _by_clarabel(
    costs: _Costs, linear: np.ndarray, given: _Inequalities
) -> tuple[np.ndarray, np.ndarray]:
    """The residuals factor c − goal are further unknowns, so that no large terms cancel."""
    size = len(linear)
    rank = len(costs.goal)
    identity = scipy.sparse.eye_array(size, format="csr")
    is_fixed = given.lower == given.upper
    below = np.flatnonzero(np.isfinite(given.lower) & ~is_fixed)
    above = np.flatnonzero(np.isfinite(given.upper) & ~is_fixed)
    factor = np.pad(costs.factor, [(0, 0), (0, size - costs.factor.shape[1])])
    blocks = [
        [scipy.sparse.csr_array(factor), -scipy.sparse.eye_array(rank)],
        [identity[np.flatnonzero(is_fixed)], None],
        [given.matrix, None],
        [-identity[below], None],
        [identity[above], None],
    ]
    equalities = np.concatenate([costs.goal, given.lower[is_fixed]])
    inequalities = np.concatenate([given.ends, -given.lower[below], given.upper[above]])
    settings = clarabel.DefaultSettings()
    for name, value in _CLARABEL.items():
        setattr(settings, name, value)
    solver = clarabel.DefaultSolver(
        scipy.sparse.diags_array(np.append(np.zeros(size), np.ones(rank)), format="csc"),
        np.append(linear, np.zeros(rank)),
        scipy.sparse.block_array(blocks, format="csc"),
        np.concatenate([equalities, inequalities]),
        [clarabel.ZeroConeT(len(equalities)), clarabel.NonnegativeConeT(len(inequalities))],
        settings,
    )
    found = solver.solve()
    if found.status not in _SOLVED:
        raise SolverError(f"Clarabel found no totals for the limits: {found.status}.")
    return np.array(found.x[:size]), np.array(found.z[len(equalities) :][: len(given.ends)])
