"""Small convex programmes: linear ones by HiGHS, and any others by Clarabel."""

from dataclasses import dataclass

import clarabel
import numpy as np
import scipy.sparse
from scipy.optimize import linprog

from ..common.errors import SolverError
from .totals import HIGHS_OPTIONS

_CLARABEL = {"verbose": False, "tol_gap_abs": 1e-14, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
_SOLVED = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)


@dataclass(frozen=True)
class Convex:
    """Minimise ½ ‖factor x − goal‖² + linear · x over matrix x ≤ ends and lower ≤ x ≤ upper.

    For each of the `cones`, the first entry of its product with x bounds the norm of the others.
    """

    factor: scipy.sparse.csr_array
    goal: np.ndarray
    linear: np.ndarray
    matrix: scipy.sparse.csr_array
    ends: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    cones: list[scipy.sparse.csr_array]

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """The best x, and how much the objective falls for each unit by which an end rises."""
        return self._by_clarabel() if len(self.goal) or self.cones else self._by_highs()

    def _by_highs(self) -> tuple[np.ndarray, np.ndarray]:
        bounds = np.column_stack([self.lower, self.upper])
        found = linprog(
            self.linear,
            self.matrix,
            self.ends,
            bounds=bounds,
            method="highs-ds",
            options=HIGHS_OPTIONS,
        )
        if not found.success:
            raise SolverError(f"HiGHS found no totals for the actuators: {found.message}")
        return found.x, -found.ineqlin.marginals

    def _by_clarabel(self) -> tuple[np.ndarray, np.ndarray]:
        """The residuals factor x − goal are further unknowns, so that no large terms cancel."""
        size = len(self.linear)
        rank = len(self.goal)
        identity = scipy.sparse.eye_array(size, format="csr")
        is_fixed = self.lower == self.upper
        below = np.flatnonzero(np.isfinite(self.lower) & ~is_fixed)
        above = np.flatnonzero(np.isfinite(self.upper) & ~is_fixed)
        of_x = [self.factor, identity[np.flatnonzero(is_fixed)], self.matrix]
        of_x += [-identity[below], identity[above], *(-cone for cone in self.cones)]
        rows = scipy.sparse.vstack(of_x)
        of_residuals = -scipy.sparse.eye_array(rows.shape[0], rank)
        equalities = np.concatenate([self.goal, self.lower[is_fixed]])
        inequalities = np.concatenate([self.ends, -self.lower[below], self.upper[above]])
        cone_sizes = [cone.shape[0] for cone in self.cones]
        settings = clarabel.DefaultSettings()
        for name, value in _CLARABEL.items():
            setattr(settings, name, value)
        solver = clarabel.DefaultSolver(
            scipy.sparse.diags_array(np.append(np.zeros(size), np.ones(rank)), format="csc"),
            np.append(self.linear, np.zeros(rank)),
            scipy.sparse.hstack([rows, of_residuals], format="csc"),
            np.concatenate([equalities, inequalities, np.zeros(sum(cone_sizes))]),
            [
                clarabel.ZeroConeT(len(equalities)),
                clarabel.NonnegativeConeT(len(inequalities)),
                *map(clarabel.SecondOrderConeT, cone_sizes),
            ],
            settings,
        )
        found = solver.solve()
        if found.status not in _SOLVED:
            raise SolverError(f"Clarabel found no totals for the actuators: {found.status}.")
        return np.array(found.x[:size]), np.array(found.z[len(equalities) :][: len(self.ends)])
