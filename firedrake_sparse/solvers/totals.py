"""The best totals of a few actuators, as small dense problems. It knows no mesh."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog, lsq_linear

from ..common.errors import SolverError

# The Hessian's eigenvalues below this share of the largest are rounding.
_ROUNDING = 1e-15
# The spending enters a least-squares problem as one more row. For β, that row's curvature changes
# the slope by at most this share.
_CURVATURE = 1e-4
# For a budget, the row has this many times the weight of the largest column.
_HEAVY = 1e3
# Each correction of that row's goal cuts the remaining error by the factors above.
_CORRECTIONS = 3
# At an optimum, no feasible slope is steeper than this share of the first.
_FLAT = 1e-5
# Among totals with the same worst misfit, this cost on their size picks the least.
TIE_BREAK = 1e-6
HIGHS_OPTIONS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


@dataclass(frozen=True)
class Allowed:
    """lower ≤ totals ≤ upper, and Σ |totals| ≤ budget. Each may be infinite."""

    lower: np.ndarray
    upper: np.ndarray
    budget: float = math.inf

    @property
    def idle(self) -> np.ndarray:
        """The totals that are nearest to zero."""
        return np.clip(0.0, self.lower, self.upper)

    @property
    def of_parts(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds of the totals' positive parts, and then of their negative parts."""
        lower = np.concatenate([self.lower, -self.upper])
        upper = np.concatenate([self.upper, -self.lower])
        return lower.clip(0), upper.clip(0)

    def in_units_of(self, unit: float) -> "Allowed":
        return Allowed(self.lower / unit, self.upper / unit, self.budget / unit)


class Best(NamedTuple):
    """`beta` is the given one, or the objective's fall for each further unit of a budget.

    `pressure` is its fall for each unit by which the limit that presses most is eased.
    """

    totals: np.ndarray
    beta: float
    pressure: float = 0.0


def as_least_squares(hessian: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Write ½ c · hessian c + gradient · c as ½ ‖factor c − goal‖², less a constant."""
    values, vectors = np.linalg.eigh(hessian)
    kept = values > _ROUNDING * len(values) * values.max()
    factor = np.sqrt(values[kept])[:, None] * vectors[:, kept].T
    return factor, -(vectors[:, kept].T @ gradient) / np.sqrt(values[kept])


def least_squares(hessian: np.ndarray, gradient: np.ndarray, beta: float, allowed: Allowed) -> Best:
    """Minimise ½ c · hessian c + gradient · c + β Σ |c|, where a budget may take β's place."""
    factor, goal = as_least_squares(hessian, gradient)
    size = math.hypot(np.linalg.norm(goal), np.linalg.norm(factor @ allowed.idle))
    if not size:
        return Best(allowed.idle, beta)
    unit = size / np.linalg.norm(factor, axis=0).max()
    slope = size**2 / unit
    scaled = _LeastSquares(factor * unit / size, goal / size, allowed.in_units_of(unit))
    best = scaled.at_cost(beta / slope) if beta else scaled.within_budget()
    scaled.require_optimal(best)
    return Best(snapped(best.totals * unit, allowed), beta or best.beta * slope)


class _LeastSquares:
    """½ ‖factor c − goal‖², in units that make the goal and the largest column about 1."""

    def __init__(self, factor: np.ndarray, goal: np.ndarray, allowed: Allowed) -> None:
        self._factor = factor
        self._goal = goal
        self._allowed = allowed

    def at_cost(self, beta: float) -> Best:
        """The row ½ (weight s − goal)² in the spending s has the slope β, if its goal suits s."""
        weight = math.sqrt(_CURVATURE) * beta
        spending = float(np.abs(self._allowed.idle).sum())
        for _ in range(_CORRECTIONS):
            totals, spending = self._with_row(weight, weight * spending - beta / weight)
        return Best(totals, beta)

    def within_budget(self) -> Best:
        """If the budget binds, it is a heavy row, whose multiplier is corrected."""
        allowed = self._allowed
        totals = _within_bounds(self._factor, self._goal, allowed.lower, allowed.upper)
        beta = 0.0
        if np.abs(totals).sum() <= allowed.budget:
            return Best(totals, beta)
        for _ in range(_CORRECTIONS):
            totals, spending = self._with_row(_HEAVY, _HEAVY * allowed.budget - beta / _HEAVY)
            beta += _HEAVY**2 * (spending - allowed.budget)
        # Rounding in the heavy row leaves this much of a multiplier that is zero.
        return Best(totals, beta if beta > _FLAT**2 * _HEAVY else 0.0)

    def require_optimal(self, best: Best) -> None:
        allowed = self._allowed
        totals = snapped(best.totals, allowed)
        gradient = self._factor.T @ (self._factor @ totals - self._goal)
        upward = gradient + np.where(totals >= 0, best.beta, -best.beta)
        downward = -gradient + np.where(totals <= 0, best.beta, -best.beta)
        slopes = np.concatenate([upward[totals < allowed.upper], downward[totals > allowed.lower]])
        overspends = np.abs(totals).sum() > allowed.budget * (1 + _FLAT)
        if overspends or not slopes.min(initial=0) >= -_FLAT:
            raise SolverError("the least-squares problem for the actuators did not converge.")

    def _with_row(self, weight: float, goal: float) -> tuple[np.ndarray, float]:
        """The totals and the spending, with ½ (weight · spending − goal)² as a further cost."""
        columns = np.hstack([self._factor, -self._factor])
        matrix = np.vstack([columns, np.full(columns.shape[1], weight)])
        parts = _within_bounds(matrix, np.append(self._goal, goal), *self._allowed.of_parts)
        positive, negative = np.split(parts, 2)
        return positive - negative, float(parts.sum())


def _within_bounds(
    matrix: np.ndarray, goal: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Bounded least squares. SciPy takes no unknown whose two bounds are equal."""
    free = lower < upper
    found = np.where(free, 0.0, lower)
    if free.any():
        bounds = (lower[free], upper[free])
        rest = goal - matrix @ found
        steps = 20 * len(found)
        found[free] = lsq_linear(matrix[:, free], rest, bounds, "bvls", 1e-15, max_iter=steps).x
    return found


def least_worst(responses: np.ndarray, misfits: np.ndarray, allowed: Allowed) -> Best:
    """Minimise the largest entry of |misfits + responses c|, as a linear programme."""
    best, _ = least_worst_with_slopes(responses, misfits, allowed)
    return best


def least_worst_with_slopes(
    responses: np.ndarray, misfits: np.ndarray, allowed: Allowed
) -> tuple[Best, np.ndarray]:
    """The same, and the derivative of that least value in each of the misfits."""
    strongest = np.abs(responses).max()
    size = max(np.abs(misfits).max(), np.abs(responses @ allowed.idle).max())
    if not (strongest and size):
        return Best(allowed.idle, 0.0), np.zeros(len(misfits))
    unit = size / strongest
    scaled = allowed.in_units_of(unit)

    # The unknowns are the totals' two parts, and last the worst misfit.
    columns = np.hstack([responses, -responses]) / strongest
    rows = np.column_stack([np.vstack([columns, -columns]), np.full(2 * len(columns), -1)])
    limits = np.concatenate([-misfits, misfits]) / size
    has_budget = math.isfinite(scaled.budget)
    if has_budget:
        rows = np.vstack([rows, np.append(np.ones(columns.shape[1]), 0)])
        limits = np.append(limits, scaled.budget)
    costs = np.append(np.full(columns.shape[1], TIE_BREAK), 1)
    bounds = [*zip(*scaled.of_parts, strict=True), (0, math.inf)]
    found = linprog(costs, rows, limits, bounds=bounds, method="highs-ds", options=HIGHS_OPTIONS)
    if not found.success:
        raise SolverError(f"HiGHS found no totals for the least worst misfit: {found.message}")
    positive, negative = np.split(found.x[:-1], 2)
    fall = -found.ineqlin.marginals[-1] * strongest if has_budget else 0.0
    too_high, too_low = np.split(found.ineqlin.marginals[: 2 * len(misfits)], 2)
    totals = snapped((positive - negative) * unit, allowed)
    return Best(totals, max(float(fall), 0.0)), too_low - too_high


def snapped(
    totals: np.ndarray, allowed: Allowed, share: float = _FLAT**2, least: float = 0.0
) -> np.ndarray:
    """Put totals exactly at a bound or at zero, if they are off by a share of the largest.

    That counts as at least a share of `least`, in case all are rounding.
    """
    rounding = share * max(np.abs(totals).max(), share**0.5 * least)
    for value in (0.0, allowed.lower, allowed.upper):
        totals = np.where(np.abs(totals - value) <= rounding, value, totals)
    return np.clip(totals, allowed.lower, allowed.upper)
