"""A problem's data on one mesh."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .. import projection
from ..problem import Problem
from .boundaries import Boundaries
from .compiler import require_sound_kernels
from .curving import Curving
from .cut_cells import KinkedControl
from .fields import as_ufl, coefficient, from_inside, is_cellwise_constant, is_constant, region_indicator, within
from .linear_data import Projected, project
from .spaces import Spaces

# Stands for no bound in arrays, where infinity would turn sums into NaN.
_NO_BOUND = 1e100


class Data:
    """The data as UFL. None stands for no bound, no reaction, or a region that is the whole domain."""

    def __init__(self, problem: Problem, mesh: fd.MeshGeometry) -> None:
        require_sound_kernels(mesh.comm)
        self.problem, self.mesh, self.comm = problem, mesh, mesh.comm
        self.spaces = spaces = Spaces(mesh)
        self.boundaries = Boundaries(problem, spaces)
        self.alpha, self.beta = fd.Constant(problem.alpha), fd.Constant(problem.beta)

        def optional(name: str, convert: Any) -> Any:
            return None if getattr(problem, name) is None else convert(getattr(problem, name), name)

        def on_mesh(datum: Any, key: str) -> Any:
            return as_ufl(datum, key, mesh)

        def indicator(region: Any, key: str) -> fd.Function:
            return region_indicator(spaces, region, key)

        self.lower, self.upper = optional("lower", on_mesh), optional("upper", on_mesh)
        self.controlled, self.observed = (
            optional("control_region", indicator),
            optional("observation_region", indicator),
        )
        self.diffusion = coefficient(spaces, problem.diffusion, "diffusion")
        self.reaction = coefficient(spaces, problem.reaction, "reaction")
        if is_constant(self.reaction) and float(self.reaction) == 0:
            self.reaction = None

        self.exact_state: Any = None
        self.exact_adjoint: Any = None
        if problem.exact is None:
            self.source = on_mesh(0 if problem.source is None else problem.source, "source")
            self.target = on_mesh(problem.target, "target")
        else:
            pair = (on_mesh(datum, f"exact.{name}") for name, datum in vars(problem.exact).items())
            # UFL cannot differentiate a Constant, which has no mesh.
            self.exact_state, self.exact_adjoint = (
                fd.Function(spaces.constant).assign(z) if is_constant(z) else z for z in pair
            )
            self.source = self.strong_operator(self.exact_state) - self.control_of(self.exact_adjoint)
            self.target = self.exact_state - self.strong_operator(self.exact_adjoint)

    def strong_operator(self, z: Any) -> Any:
        """−div(κ ∇z) + c z, inside cells."""
        return -ufl.div(self.diffusion * ufl.grad(z)) + (0 if self.reaction is None else self.reaction * z)

    def control_of(self, adjoint: Any) -> Any:
        """The projection formula for the control, as UFL."""
        return within(self.controlled, projection.control(adjoint, self.alpha, self.beta, self.lower, self.upper))

    def discrete_control_of(self, adjoint: Any) -> Any:
        """The same with `linear_bounds`, as `kinked_control` integrates it."""
        return within(self.controlled, projection.control(adjoint, self.alpha, self.beta, *self.linear_bounds))

    def subgradient_of(self, adjoint: Any) -> Any:
        """Zero where it plays no part: for β = 0, and outside the control region."""
        if not self.problem.beta:
            return fd.Constant(0.0)
        return within(self.controlled, projection.subgradient(adjoint, self.beta))

    @cached_property
    def curving(self) -> Curving:
        return Curving(self.spaces)

    @cached_property
    def projected_coefficients(self) -> dict[str, Projected]:
        """Those of "diffusion" and "reaction" that vary inside cells."""
        given = {"diffusion": self.diffusion, "reaction": self.reaction}
        return project(self.spaces, {key: c for key, c in given.items() if not (c is None or is_cellwise_constant(c))})

    @cached_property
    def cell_diffusion(self) -> np.ndarray:
        """Its mean on each cell."""
        if is_constant(self.diffusion):
            return np.full(self.spaces.cell_count, float(self.diffusion))
        projected = self.projected_coefficients.get("diffusion")
        return (self.diffusion if projected is None else projected.mean(self.spaces)).dat.data_ro

    def require_finite_loads(self) -> None:
        """Projecting the source and the target refuses them where they are not finite."""
        _ = self._projections

    @cached_property
    def _projections(self) -> list[Projected]:
        keys = ("source", "target") if self.problem.exact is None else ("exact.state", "exact.adjoint")
        data = self.source, within(self.observed, self.target)
        return list(project(self.spaces, dict(zip(keys, data, strict=True))).values())

    @property
    def projected_source(self) -> Projected:
        return self._projections[0]

    @property
    def projected_target(self) -> Projected:
        """Zero outside the observation region."""
        return self._projections[1]

    def linear_misfit(self, state: fd.Function) -> np.ndarray:
        """The state less the projected target at the cells' corners, and zero outside the observation region."""
        y = self.spaces.at_corners(state) * (1 if self.observed is None else self.observed.dat.data_ro)
        return y - self.spaces.at_corners(self.projected_target.linear)

    @property
    def varying_bounds(self) -> dict[str, Any]:
        bounds = {"lower": self.lower, "upper": self.upper}
        return {key: bound for key, bound in bounds.items() if bound is not None and not is_constant(bound)}

    @cached_property
    def linear_bounds(self) -> list[Any]:
        """A bound that varies is interpolated linearly on each cell, which keeps the control's kinks flat."""
        return [
            bound
            if bound is None or is_constant(bound)
            else fd.Function(self.spaces.broken_linear).interpolate(from_inside(self.spaces, bound))
            for bound in (self.lower, self.upper)
        ]

    @cached_property
    def corner_bounds(self) -> list[Any]:
        """Each as None, a number, or values at the cells' corners. Both are 0 outside the control region."""
        bounds = []
        for bound, none in zip(self.linear_bounds, (-_NO_BOUND, _NO_BOUND), strict=True):
            values: Any = None
            if bound is not None:
                values = float(bound) if is_constant(bound) else self.spaces.at_corners(bound)
            if self.controlled is not None:
                values = np.where(self.spaces.at_corners(self.controlled), none if values is None else values, 0.0)
            bounds.append(values)
        return bounds

    def controlled_corners(self, field: fd.Function) -> np.ndarray:
        values = self.spaces.at_corners(field)
        return values if self.controlled is None else values * self.controlled.dat.data_ro

    def kinked_control(self, adjoint: fd.Function) -> KinkedControl:
        """ũ and λ̃ for a piecewise linear adjoint."""
        return KinkedControl(
            self.controlled_corners(adjoint), self.problem.alpha, self.problem.beta, *self.corner_bounds
        )
