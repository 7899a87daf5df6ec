"""What the mesh misses of a solution in time. One mesh serves all steps, so those are summed."""

from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np

from ..discretisation.spaces import function
from ..schemes import shared_control
from ..solvers.in_time.solution import SolutionInTime, fields_of, stages_of, timeline_of
from ..solvers.solution import control_of, weights_of
from .relative_errors import LevelErrors
from .residual import Estimate, estimate_from

# While the data stay, the residuals are taken at the ends of at most so many steps.
_SAMPLED_STEPS = 12


class _Sums(NamedTuple):
    """Integrals over the run, by cell. The first two have rows for the state and the adjoint."""

    energies: np.ndarray
    residuals: np.ndarray
    parts: dict[str, np.ndarray]


class ErrorsInTime(LevelErrors):
    solution: SolutionInTime

    @cached_property
    def estimate(self) -> Estimate:
        if self._known_estimate:
            return self._known_estimate
        squares = dict(self._sums.parts)
        if self.solution.problem.has_free_control:
            squares["control"] = self.control_squares
        return estimate_from(squares, control_of(self.solution), self._weights)

    @cached_property
    def balanced_squares(self) -> np.ndarray:
        norm_square = self.solution.control_l2**2 + self.sum(self.control_squares)
        of_control = self.control_squares / (norm_square or 1)
        return self.in_energy.fields + self.in_energy.shape + of_control

    @cached_property
    def control_squares(self) -> np.ndarray:
        """E_u,K², where ũ answers each period's mean adjoint at every point."""
        solution = self.solution
        squares = self._sums.parts.get("control", np.zeros(self._spaces.cell_count))
        if not solution.problem.has_free_control:
            return squares
        control = shared_control(self.model, solution.scheme)
        controls = list(fields_of(solution).controls)
        by_simplex = control.control_squares(self.mean_adjoints, controls, weights_of(solution))
        return squares + self.model.patch.by_cell(by_simplex)

    @cached_property
    def mean_adjoints(self) -> list[fd.Function]:
        """A free control's, on each period."""
        steps = timeline_of(self.solution).steps
        adjoints = fields_of(self.solution).adjoints
        periods = range(len(steps.period_lengths))
        means = (steps.mean_in(each, lambda k: adjoints[k].dat.data_ro) for each in periods)
        return [function(self._spaces.linear, mean) for mean in means]

    @property
    def data_detail(self) -> np.ndarray:
        detail = np.max([each.data.detail for each in self.model.variants], axis=0)
        return detail * self.sum(detail)

    def energies_and_residuals(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Their means over the run."""
        end = timeline_of(self.solution).steps.end
        return list(self._sums.energies / end), list(self._sums.residuals / end)

    @cached_property
    def _sums(self) -> _Sums:
        timeline = timeline_of(self.solution)
        steps = timeline.steps
        count = min(len(steps), max(_SAMPLED_STEPS, len(timeline.distinct)))
        ends = np.linspace(0, len(steps), count + 1).round().astype(int)
        stages = stages_of(self.solution)
        shape = (2, self._spaces.cell_count)
        sums = _Sums(np.zeros(shape), np.zeros(shape), parts={})
        for end, weight in zip(ends[1:], np.diff(steps.times[ends]), strict=True):
            errors = LevelErrors(stages[2 * end - 1])
            energies, residuals = errors.energies_and_residuals()
            sums.energies[:] += weight * np.array(energies)
            sums.residuals[:] += weight * np.array(residuals)
            for name, part in errors.residuals.squares().items():
                sums.parts[name] = sums.parts.get(name, 0) + weight * part
        return sums
