"""The paper's residual estimators (section 5), extended to our operator. docs/method.md has the formulas."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import firedrake as fd
import numpy as np

from ..common.parallel import total
from ..common.stack import entry_point
from ..discretisation.patches import Cells
from ..discretisation.quadrature import DATA_DEGREE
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
        self._control = self._scheme.indicators(
            solution.adjoint, solution.control, solution.subgradient
        )
        self._equations: dict[bool, tuple[np.ndarray, np.ndarray]] = {}

    def equations(self, energy_norm: bool) -> tuple[np.ndarray, np.ndarray]:
        """E_y,K² and E_p,K², for the energy norm or for L²."""
        if energy_norm not in self._equations:
            model, solution = self._model, self.solution
            state, loads, y, p = model.state, model.loads, solution.state, solution.adjoint
            indicators = EquationIndicators(self._spaces, model.coefficients, energy_norm)
            load, oscillation = (
                self._spaces.at_corners(loads.source.linear),
                loads.source.oscillation,
            )
            if isinstance(model.patch, Cells):
                load, oscillation = (
                    load + self._control.linear,
                    oscillation + self._control.oscillation,
                )
            of_state = indicators.squares(
                state, y, load, oscillation, model.control.as_flux(solution.control_expression)
            )
            of_adjoint = indicators.squares(
                state.adjoint(y),
                p,
                loads.misfit(y),
                loads.target.oscillation,
                model.observation.as_flux(y),
            )
            self._equations[energy_norm] = of_state, self._with_sensors(of_adjoint, energy_norm)
        return self._equations[energy_norm]

    def _with_sensors(self, squares: np.ndarray, energy_norm: bool) -> np.ndarray:
        """A point source of strength s adds s² h^(4 − d) / κ² in L². Its energy is infinite, and so is damped."""
        if not (sensors := self._model.sensors):
            return squares
        h, kappa = self._spaces.sizes, self._model.coefficients.conductivity
        strengths = (sensors.weights * (sensors.values(self.solution.state) - sensors.targets))[
            sensors.own
        ]
        points = (
            np.bincount(sensors.cells, strengths**2, len(h)) * h ** (2.0 - self._spaces.dim) / kappa
        )
        return (
            (squares + points) * sensors.damping if energy_norm else squares + points * h**2 / kappa
        )

    @cached_property
    def control_squares(self) -> np.ndarray:
        """E_u,K², which is zero where it does not apply."""
        model, patch, p = self._model, self._model.patch, self.solution.adjoint
        squares = (
            np.zeros(len(patch.sizes)) if self._control.control is None else self._control.control
        )
        if model.kinks.varying:
            # What ũ loses because its bounds and its weight are linear on each cell.
            loss = model.control.of(p) - model.kinks.flat.of(p)
            squares = squares + patch.integrals([loss**2], DATA_DEGREE[self._spaces.dim])[0]
        return patch.by_cell(squares)

    def squared_lengths(self) -> np.ndarray:
        """w² on each cell: the factor from the square of an energy indicator to that of an L² one."""
        return EquationIndicators(
            self._spaces, self._model.coefficients, energy_norm=True
        ).squared_lengths()

    def estimate(self, weights: Mapping[str, float] | None = None) -> Estimate:
        spaces, factors = self._spaces, checked_weights(weights)
        control = (
            self.control_squares
            if self._control.control is not None or self._model.kinks.varying
            else None
        )
        subgradient = self._control.subgradient
        parts = (
            *self.equations(self._scheme.energy_norm),
            control,
            None if subgradient is None else self._model.patch.by_cell(subgradient),
        )
        squares = {name: part for name, part in zip(PARTS, parts, strict=True) if part is not None}
        combined = sum(factors[name] * part for name, part in squares.items())
        return Estimate(
            total=math.sqrt(total(spaces.comm, combined)),
            **{name: math.sqrt(total(spaces.comm, part)) for name, part in squares.items()},
            indicator=function(spaces.constant, np.sqrt(combined), "indicator"),
            indicators={
                name: function(spaces.constant, np.sqrt(part), name)
                for name, part in squares.items()
            },
        )
