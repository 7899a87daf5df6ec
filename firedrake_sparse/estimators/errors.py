"""The errors of any solution. Those of several cases are summed, so that one mesh serves all."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ..common.stack import entry_point
from ..inputs.load_cases import case_weights
from ..schemes import shared_control
from ..solvers.solution import Solution, model_of, require_solution, weights_of
from .in_time import ErrorsInTime
from .relative_errors import LevelErrors
from .residual import Estimate, estimate_from


@entry_point
def estimate(solution: Solution, *, weights: Mapping[str, float] | None = None) -> Estimate:
    """The estimator that belongs to the solution's scheme.

    `weights` are the paper's constants, by part: E_K² = Σ weight · part². Each is 1 unless given.
    """
    require_solution(solution)
    return errors_of(solution, weights).estimate


def errors_of(
    solution: Solution,
    weights: Mapping[str, float] | None = None,
    estimate: Estimate | None = None,
) -> LevelErrors:
    """`LevelErrors` describes the arguments."""
    if solution.problem.time is not None:
        return ErrorsInTime(solution, weights, estimate)
    kind = _ErrorsOfCases if solution.cases else LevelErrors
    return kind(solution, weights, estimate)


class _ErrorsOfCases(LevelErrors):
    """The estimator weighs the cases as the objective does. The relative errors count alike."""

    @cached_property
    def estimate(self) -> Estimate:
        if self._known_estimate:
            return self._known_estimate
        squares: dict[str, np.ndarray] = {}
        for case, weight in zip(self._cases, case_weights(self.solution.problem), strict=True):
            for name, part in case.residuals.squares().items():
                squares[name] = squares.get(name, 0) + weight * part
        if self.solution.problem.has_free_control:
            squares["control"] = self._control_squares
        return estimate_from(squares, self._cases[0].residuals.control, self._weights)

    @cached_property
    def balanced_squares(self) -> np.ndarray:
        by_case = [each.in_energy.fields + each.in_energy.shape for each in self._cases]
        control = self._control_squares
        norm_square = self.solution.control_l2**2 + self.sum(control)
        return np.mean(by_case, axis=0) + control / (norm_square or 1)

    @cached_property
    def _cases(self) -> list[LevelErrors]:
        return [LevelErrors(each) for each in self.solution.cases.values()]

    @cached_property
    def _control_squares(self) -> np.ndarray:
        """E_u,K², with what each case loses by its bounds."""
        solution = self.solution
        by_case = [each.residuals.control_squares for each in self._cases]
        squares = case_weights(solution.problem) @ np.array(by_case)
        if not solution.problem.has_free_control:
            return squares
        control = shared_control(model_of(solution), solution.scheme)
        adjoints = [each.adjoint for each in solution.cases.values()]
        controls = [each.control for each in solution.cases.values()]
        by_simplex = control.control_squares(adjoints, controls, weights_of(solution))
        return squares + self.model.patch.by_cell(by_simplex)
