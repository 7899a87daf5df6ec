"""The paper's residual estimators (section 5), extended to our operator. docs/method.md has the formulas."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import firedrake as fd
import numpy as np

from ..common.parallel import total
from ..common.stack import entry_point
from ..discretisation.quadrature import DATA_DEGREE, cell_measure
from ..discretisation.spaces import function
from ..inputs.options import PARTS, checked_weights
from ..solvers.solution import Solution, model_of, require_solution, scheme_of
from .equation_indicators import EquationIndicators


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate:
    """The estimator E and its unweighted parts, none of them squared. A part that does not apply is None.

    `indicator` is the DG0 field of the E_K, and `indicators` has such a field for each part that applies.
    """

    total: float
    state: float
    adjoint: float
    control: float | None = None
    subgradient: float | None = None
    indicator: fd.Function = field(repr=False)
    indicators: Mapping[str, fd.Function] = field(repr=False)


@entry_point
def estimate(solution: Solution, *, weights: Mapping[str, float] | None = None) -> Estimate:
    """The estimator that belongs to the solution's scheme.

    `weights` are the paper's constants, by part: E_K² = Σ weight · part². Each is 1 unless given.
    """
    require_solution(solution)
    return Residuals(solution).estimate(weights)


class Residuals:
    """The squares of a solution's indicators on each cell. Each is computed once."""

    def __init__(self, solution: Solution) -> None:
        self.solution, self._model, self._scheme = solution, model_of(solution), scheme_of(solution)
        self._spaces = self._model.spaces
        self._control = self._scheme.indicators(solution.adjoint, solution.control, solution.subgradient)
        self._equations: dict[bool, tuple[np.ndarray, np.ndarray]] = {}

    def equations(self, energy_norm: bool) -> tuple[np.ndarray, np.ndarray]:
        """E_y,K² and E_p,K², for the energy norm or for L²."""
        if energy_norm not in self._equations:
            state, loads, control = self._model.state, self._model.loads, self._control
            y, p = self.solution.state, self.solution.adjoint
            indicators = EquationIndicators(self._spaces, self._model.coefficients, energy_norm)
            load = control.linear + self._spaces.at_corners(loads.source.linear)
            self._equations[energy_norm] = (
                indicators.squares(state, y, load, control.oscillation + loads.source.oscillation),
                indicators.squares(state.adjoint(y), p, loads.misfit(y), loads.target.oscillation),
            )
        return self._equations[energy_norm]

    @cached_property
    def control_squares(self) -> np.ndarray:
        """E_u,K², which is zero where it does not apply."""
        model, spaces, p = self._model, self._spaces, self.solution.adjoint
        squares = np.zeros(spaces.cell_count) if self._control.control is None else self._control.control
        if not model.kinks.varying_bounds:
            return squares
        # What ũ loses because its bounds are linear on each cell. It vanishes where neither bound is active.
        loss = model.control.of(p) - model.kinks.flat.of(p)
        return squares + spaces.cell_integrals(loss**2, cell_measure(spaces.mesh, DATA_DEGREE[spaces.dim]))

    def squared_lengths(self) -> np.ndarray:
        """w² on each cell: the factor from the square of an energy indicator to that of an L² one."""
        return EquationIndicators(self._spaces, self._model.coefficients, energy_norm=True).squared_lengths()

    def estimate(self, weights: Mapping[str, float] | None = None) -> Estimate:
        spaces, factors = self._spaces, checked_weights(weights)
        control = (
            self.control_squares if self._control.control is not None or self._model.kinks.varying_bounds else None
        )
        parts = *self.equations(self._scheme.energy_norm), control, self._control.subgradient
        squares = {name: part for name, part in zip(PARTS, parts, strict=True) if part is not None}
        combined = sum(factors[name] * part for name, part in squares.items())
        return Estimate(
            total=math.sqrt(total(spaces.comm, combined)),
            **{name: math.sqrt(total(spaces.comm, part)) for name, part in squares.items()},
            indicator=function(spaces.constant, np.sqrt(combined), "indicator"),
            indicators={name: function(spaces.constant, np.sqrt(part), name) for name, part in squares.items()},
        )
