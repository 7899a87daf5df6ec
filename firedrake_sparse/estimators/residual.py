"""The paper's residual estimators (section 5), extended to our operator. docs/method.md has the formulas."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..discretisation.data import Data
from ..discretisation.fields import is_cellwise_constant
from ..discretisation.linear_data import project
from ..discretisation.quadrature import DATA_DEGREE, cell_measure
from ..discretisation.spaces import function
from ..meshes.shortcuts import assemble_vector
from ..options import PARTS, checked_weights
from ..parallel import total
from ..schemes import SCHEMES
from ..solution import Solution, require_solution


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


def estimate(solution: Solution, *, weights: Mapping[str, float] | None = None) -> Estimate:
    """The estimator that belongs to the solution's scheme.

    `weights` are the paper's constants, by part: E_K² = Σ weight · part². Each is 1 unless given.
    """
    require_solution(solution)
    data, scheme, factors = solution._data, SCHEMES[solution.scheme], checked_weights(weights)
    spaces, source = data.spaces, data.projected_source
    control = scheme.residuals(data, solution.adjoint, solution.control, solution.subgradient)
    equation = _EquationResidual(data, scheme.energy_norm)
    state_load = control.linear + spaces.at_corners(source.linear)
    parts = (
        equation.squares(solution.state, state_load, control.oscillation + source.oscillation, is_state=True),
        equation.squares(solution.adjoint, data.linear_misfit(solution.state), data.projected_target.oscillation),
        control.control,
        control.subgradient,
    )
    squares = {name: part for name, part in zip(PARTS, parts, strict=True) if part is not None}
    if data.varying_bounds:
        squares["control"] = squares.get("control", 0) + _bound_oscillation(data, solution.adjoint)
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
        varying = {key: c for key, c in coefficients.items() if c is not None and not is_cellwise_constant(c)}
        projected = project(spaces, varying)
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
        form += fd.jump(flux, normal) ** 2 * shares * fd.dS(domain=data.mesh, degree=degree)

        for side in boundaries.natural:
            misfit, weight = (side.neumann if is_state else 0) - fd.dot(flux, normal), on_facet
            if side.robin is not None:
                misfit, weight = misfit - side.robin * z, 1 / ufl.max_value(1 / on_facet, side.robin)
            form += boundaries.integral(scale * weight * misfit**2 * cell, side)
        if is_state and not all(side.is_zero for side in boundaries.dirichlet):
            for side in boundaries.dirichlet:
                form += boundaries.integral(scale / on_facet * (side.dirichlet - z) ** 2 * cell, side)
        return np.maximum(assemble_vector(form), 0)


def squared_lengths(data: Data) -> np.ndarray:
    """w² on each cell: the factor from the square of an energy indicator to that of an L² one."""
    equation = _EquationResidual(data, energy_norm=True)
    in_cell, _, _ = equation.weights(equation.mean_diffusion)
    return data.spaces.cell_integrals(in_cell, cell_measure(data.mesh, 0)) / data.spaces.volumes


def _bound_oscillation(data: Data, adjoint: fd.Function) -> np.ndarray:
    """What ũ loses because its bounds are linear on each cell. It vanishes where neither bound is active."""
    loss = data.control_of(adjoint) - data.discrete_control_of(adjoint)
    return data.spaces.cell_integrals(loss**2, cell_measure(data.mesh, DATA_DEGREE[data.spaces.dim]))
