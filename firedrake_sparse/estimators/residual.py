"""The paper's residual estimators (section 5), extended to our operator. docs/method.md has the formulas."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..discretisation.data import Data
from ..discretisation.fields import is_cellwise_constant
from ..discretisation.quadrature import DATA_DEGREE, cell_measure
from ..discretisation.spaces import function
from ..meshes.shortcuts import assemble_vector
from ..options import PARTS, checked_weights
from ..parallel import total
from ..schemes import SCHEMES
from ..solution import Solution, require_solution
from ..stack import entry_point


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
        self.solution, self._data, self._scheme = solution, solution._data, SCHEMES[solution.scheme]
        self._control = self._scheme.residuals(self._data, solution.adjoint, solution.control, solution.subgradient)
        self._equations: dict[bool, tuple[np.ndarray, np.ndarray]] = {}

    def equations(self, energy_norm: bool) -> tuple[np.ndarray, np.ndarray]:
        """E_y,K² and E_p,K², for the energy norm or for L²."""
        if energy_norm not in self._equations:
            data, solution, control, source = self._data, self.solution, self._control, self._data.projected_source
            equation, load = (
                _EquationResidual(data, energy_norm),
                control.linear + data.spaces.at_corners(source.linear),
            )
            self._equations[energy_norm] = (
                equation.squares(solution.state, load, control.oscillation + source.oscillation, is_state=True),
                equation.squares(
                    solution.adjoint, data.linear_misfit(solution.state), data.projected_target.oscillation
                ),
            )
        return self._equations[energy_norm]

    @cached_property
    def control_squares(self) -> np.ndarray:
        """E_u,K², which is zero where it does not apply."""
        squares = np.zeros(self._data.spaces.cell_count) if self._control.control is None else self._control.control
        return squares + _bound_oscillation(self._data, self.solution.adjoint) if self._data.varying_bounds else squares

    def squared_lengths(self) -> np.ndarray:
        """w² on each cell: the factor from the square of an energy indicator to that of an L² one."""
        spaces, equation = self._data.spaces, _EquationResidual(self._data, energy_norm=True)
        in_cell, _, _ = equation.weights(equation.mean_diffusion)
        return spaces.cell_integrals(in_cell, cell_measure(spaces.mesh, 0)) / spaces.volumes

    def estimate(self, weights: Mapping[str, float] | None = None) -> Estimate:
        data, spaces, factors = self._data, self._data.spaces, checked_weights(weights)
        control = self.control_squares if self._control.control is not None or data.varying_bounds else None
        parts = *self.equations(self._scheme.energy_norm), control, self._control.subgradient
        squares = {name: part for name, part in zip(PARTS, parts, strict=True) if part is not None}
        combined = sum(factors[name] * part for name, part in squares.items())
        return Estimate(
            total=math.sqrt(total(data.comm, combined)),
            **{name: math.sqrt(total(data.comm, part)) for name, part in squares.items()},
            indicator=function(spaces.constant, np.sqrt(combined), "indicator"),
            indicators={name: function(spaces.constant, np.sqrt(part), name) for name, part in squares.items()},
        )


class _EquationResidual:
    """The indicators of −div(κ ∇z) + c z = g, which serve both the state and the adjoint."""

    def __init__(self, data: Data, energy_norm: bool) -> None:
        self.data, self.energy_norm = data, energy_norm
        spaces = data.spaces
        coefficients = {"diffusion": data.diffusion, "reaction": data.reaction}
        projected = data.projected_coefficients
        means = coefficients | {key: c.mean(spaces) for key, c in projected.items()}
        self.mean_diffusion, self.mean_reaction = means["diffusion"], means["reaction"]
        # The projection has one value on each side of a facet, even where the diffusion jumps along it.
        self.diffusion, self.diffusion_oscillation = data.diffusion, None
        if "diffusion" in projected:
            self.diffusion = projected["diffusion"].linear
            self.diffusion_oscillation = function(spaces.constant, projected["diffusion"].oscillation / spaces.volumes)

    def weights(self, diffusion: Any, side: Any = lambda value: value) -> tuple[Any, Any, Any]:
        """w², w / √κ, and the factor that turns an energy indicator into an L² one. w = min(h / √κ, 1 / √c)."""
        h = side(fd.CellDiameter(self.data.mesh))
        if self.mean_reaction is not None:
            h = h * ufl.sqrt(diffusion / ufl.max_value(diffusion, side(self.mean_reaction) * h**2))
        return h**2 / diffusion, h / diffusion, 1 if self.energy_norm else h**2 / diffusion

    def squares(self, z: fd.Function, load: np.ndarray, oscillation: Any, is_state: bool = False) -> np.ndarray:
        """E_K², where g is `load` at the corners, plus a remainder whose square integrates to `oscillation`."""
        data, spaces, boundaries, kappa = self.data, self.data.spaces, self.data.boundaries, self.mean_diffusion
        cell, normal, flux = fd.TestFunction(spaces.constant), fd.FacetNormal(data.mesh), self.diffusion * fd.grad(z)
        in_cell, on_facet, scale = self.weights(kappa)

        residual = function(spaces.broken_linear, load.T) - (0 if data.reaction is None else data.reaction * z)
        if self.diffusion_oscillation is not None:
            residual = residual + fd.dot(fd.grad(self.diffusion), fd.grad(z))
        inside = in_cell * (residual**2 + function(spaces.constant, oscillation / spaces.volumes))
        if self.diffusion_oscillation is not None:
            inside += self.diffusion_oscillation * fd.grad(z) ** 2 / kappa
        degree = 2 if data.reaction is None or is_cellwise_constant(data.reaction) else DATA_DEGREE[spaces.dim]
        form = scale * inside * cell * cell_measure(data.mesh, degree)

        # An interior facet counts in full for each of its cells. The larger κ weights it, whatever the jump in κ.
        larger = ufl.max_value(kappa("+"), kappa("-"))
        shares = 0
        for sign in "+-":
            _, weight, factor = self.weights(larger, lambda value, sign=sign: value(sign))
            shares += factor * weight * cell(sign)
        degree = 0 if self.diffusion_oscillation is None else 2
        form += boundaries.unless_held(fd.jump(flux, normal) ** 2 * shares) * fd.dS(domain=data.mesh, degree=degree)

        for side in boundaries.natural:
            misfit, weight = (side.neumann if is_state else 0) - fd.dot(flux, normal), on_facet
            if side.robin is not None:
                misfit, weight = misfit - side.robin * z, 1 / ufl.max_value(1 / on_facet, side.robin)
            form += boundaries.integral(scale * weight * misfit**2 * cell, side)
        if is_state and not all(side.is_zero for side in boundaries.dirichlet):
            for side in boundaries.dirichlet:
                form += boundaries.integral(scale / on_facet * (side.dirichlet - z) ** 2 * cell, side)
        return np.maximum(assemble_vector(form), 0)


def _bound_oscillation(data: Data, adjoint: fd.Function) -> np.ndarray:
    """What ũ loses because its bounds are linear on each cell. It vanishes where neither bound is active."""
    loss = data.control_of(adjoint) - data.discrete_control_of(adjoint)
    return data.spaces.cell_integrals(loss**2, cell_measure(data.mesh, DATA_DEGREE[data.spaces.dim]))
