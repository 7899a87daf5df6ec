"""The paper's residual estimators (section 5), for our operator. See docs/estimators.md."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import firedrake as fd
import numpy as np

from ..common.parallel import total
from ..discretisation.quadrature import DATA_DEGREE
from ..discretisation.spaces import function
from ..inputs.options import checked_weights
from ..model.loads import StrongLoad
from ..schemes.base import Control
from ..solvers.solution import Solution, control_fields, control_of
from .equation_indicators import EquationIndicators, Squares


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate:
    """The estimator E and its unweighted parts, not squared. A part that does not apply is None.

    `indicator` is the DG0 field of the E_K, and `indicators` has such a field for each part that
    applies.
    """

    total: float
    state: float
    adjoint: float
    control: float | None = None
    subgradient: float | None = None
    indicator: fd.Function = field(repr=False)
    indicators: Mapping[str, fd.Function] = field(repr=False)


def estimate_from(
    squares: Mapping[str, np.ndarray], control: Control, weights: Mapping[str, float] | None
) -> Estimate:
    """The estimator whose parts have these squares on each cell."""
    spaces = control.spaces
    factors = checked_weights(weights)
    factors["adjoint"] *= control.solves_for_adjoint
    combined = sum(factors[name] * part for name, part in squares.items())
    norms = {name: math.sqrt(total(spaces.comm, part)) for name, part in squares.items()}
    fields = {
        name: function(spaces.constant, np.sqrt(part), name) for name, part in squares.items()
    }
    return Estimate(
        total=math.sqrt(total(spaces.comm, combined)),
        **norms,
        indicator=function(spaces.constant, np.sqrt(combined), "indicator"),
        indicators=fields,
    )


class Residuals:
    """The squares of a solution's indicators on each cell. Each is computed once."""

    def __init__(self, solution: Solution) -> None:
        self.solution = solution
        self.control = control_of(solution)
        self.model = self.control.model
        self._spaces = self.model.spaces
        self._fields = control_fields(solution)
        self._of_control = self.control.indicators(self._fields)
        self._indicators = EquationIndicators(self._spaces, self.model.coefficients)

    def estimate(self, weights: Mapping[str, float] | None = None) -> Estimate:
        return estimate_from(self.squares(), self.control, weights)

    def squares(self) -> dict[str, np.ndarray]:
        """Those of each part of the estimator that applies."""
        state, adjoint = self.equations(self.control.energy_norm)
        squares = {"state": state, "adjoint": adjoint}
        if self._of_control.control is not None or self.model.kinks.varying:
            squares["control"] = self.control_squares
        if self._of_control.subgradient is not None:
            squares["subgradient"] = self.model.patch.by_cell(self._of_control.subgradient)
        return squares

    def equations(self, energy_norm: bool) -> tuple[np.ndarray, np.ndarray]:
        """E_y,K² and E_p,K², for the energy norm or for L²."""
        state, adjoint = self._of_equations
        if energy_norm:
            return state.in_energy, adjoint.in_energy * self.model.observations.damping
        return state.in_l2, adjoint.in_l2

    @cached_property
    def _of_equations(self) -> tuple[Squares, Squares]:
        model = self.model
        y = self.solution.state
        p = self.solution.adjoint
        load = model.source_load + self._control_load()
        has_adjoint = model.observations.exist or bool(model.limits)
        if model.storing is not None:
            load += model.storing.state_load
            has_adjoint = model.problem.has_free_control
        state = self._indicators.squares(model.state, y, load)
        if not has_adjoint:
            return state, Squares(*np.zeros((2, self._spaces.cell_count)))
        adjoint_load = model.observations.adjoint_load(y)
        if model.storing is not None:
            adjoint_load = model.storing.adjoint_load(adjoint_load)
        if model.limits:
            of_limits = model.load_of_limits(y, self._fields.weights.gamma)
            adjoint_load += model.limits.as_point_sources(of_limits)
        return state, self._indicators.squares(model.state.adjoint(y), p, adjoint_load)

    @cached_property
    def control_squares(self) -> np.ndarray:
        """E_u,K², which is zero where it does not apply."""
        model = self.model
        patch = model.patch
        squares = self._of_control.control
        if squares is None:
            squares = np.zeros(len(patch.sizes))
        if model.kinks.varying:
            # What ũ loses because its bounds and its weight are linear on each cell.
            p = self.solution.adjoint
            weights = self._fields.weights
            loss = weights.given_to(model.control).of(p) - weights.given_to(model.kinks.flat).of(p)
            squares = squares + patch.integrals([loss**2], DATA_DEGREE[self._spaces.dim])[0]
        return patch.by_cell(squares)

    def squared_lengths(self) -> np.ndarray:
        """On each cell, the factor from the square of an energy indicator to that of an L² one."""
        return self._indicators.squared_lengths()

    def _control_load(self) -> StrongLoad:
        patch = self.model.patch
        control, _ = self.control.expressions(self._fields)
        return StrongLoad(
            at_corners=patch.inside_cells(self._of_control.linear),
            oscillation=patch.inside_cells(self._of_control.oscillation),
            flux=patch.place.as_flux(control),
        )
