"""Variational discretisation (section 4.3): the control is the projection ũ of the adjoint.

    a(y, v) = (ũ(p) + source, v),    a(v, p) = m(y − target, v).

It has no unknowns of its own and so no box, which makes the solver a semismooth Newton method. Its
load and its derivative are integrated exactly on the simplices that its kinks cut. Its indicators
are E_y and E_p for L².
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import firedrake as fd
import numpy as np
from ufl import Form
from ufl.core.expr import Expr

from ..common.parallel import dot, total
from ..discretisation.cut_cells import KinkedControl, mean_square
from ..discretisation.matrices import Matrix, load_vector
from ..discretisation.measures import Region
from ..discretisation.patches import PatchCounts
from ..discretisation.spaces import function
from ..model.cost_weights import CostWeights
from ..model.model import Model
from .base import Control, ControlFields, ControlIndicators
from .response import BetaDerivative, ControlDerivative, Response, SignedPart, idle_betas

_NO_UNKNOWNS = np.empty(0)
# A product of two linear functions is quadratic, so the free set's projection to this degree gives
# the exact derivative in P1.
_EXACT_DEGREE = 2


class Variational(Control):
    """The adjoint is in P1. The load and the derivative are tested in `test_space`, by default P1.

    The derivative sees the set where ũ is free as the projection of its indicator function to
    `free_degree`.
    """

    name = "variational"
    energy_norm = False

    def __init__(
        self,
        model: Model,
        test_space: "fd.FunctionSpace | None" = None,
        free_degree: int = _EXACT_DEGREE,
    ) -> None:
        super().__init__(model)
        self._test_space = self.spaces.linear if test_space is None else test_space
        self._test_degree = self._test_space.ufl_element().degree()
        self._free_degree = free_degree

    def optimality_system(
        self, y: Expr, p: Expr, unknowns: Sequence[Expr], weights: CostWeights
    ) -> list[Form]:
        return self.equations(y, p, weights.given_to(self.model.kinks.flat).of(p))

    def varying_bounds(self) -> dict[str, fd.Function]:
        """They are linear on each cell."""
        kinks = self.model.kinks
        return {key: getattr(kinks.flat, key) for key in kinks.varying_bounds}

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return _NO_UNKNOWNS, _NO_UNKNOWNS

    def respond(self, p: np.ndarray, weights: CostWeights) -> "ProjectedResponse":
        return ProjectedResponse(self, function(self.spaces.linear, p), weights)

    def load_of(self, kinked: KinkedControl) -> np.ndarray:
        """(ũ, v). It is exact, since ũ enters as its projection to v's degree on each simplex."""
        patch = self.patch
        degree = self._test_degree
        u = patch.function(degree, kinked.control_projection(patch.nodes(degree)))
        form = patch.integral(u * fd.TestFunction(self._test_space), 2 * degree)
        return load_vector(self._fixed, form)

    def derivative(self, response: "ProjectedResponse", free: np.ndarray) -> ControlDerivative:
        """(dũ/dp δp, v) = −(δp, v) / α where ũ is free. The paper's ξ lacks this minus sign."""
        free_set, simplices = self._free_set(response, signed=False)
        alpha = fd.Constant(response.weights.alpha)
        integrand = free_set / alpha * fd.TrialFunction(self._test_space)
        D = Matrix(self._tested(integrand, simplices), self._fixed, self._fixed)
        return ControlDerivative(
            load=lambda dp, _: -(D @ dp),
            coupling=lambda _: _NO_UNKNOWNS,
            diagonal=_NO_UNKNOWNS,
            condensed=lambda: D.petsc,
        )

    def beta_derivative(self, response: "ProjectedResponse", free: np.ndarray) -> BetaDerivative:
        """dũ/dβ = −sign(ũ) weight / α where ũ is free."""
        weight = self.model.kinks.flat.weight
        alpha = response.weights.alpha
        pull, simplices = self._free_set(response, signed=True)
        if weight is None:
            spending = response.spending_slope
        else:
            free_set, _ = self._free_set(response, signed=False)
            squares = self.patch.integrals([free_set * weight**2], self._free_degree + 2)
            spending = -total(self.spaces.comm, squares) / alpha
            pull = pull * weight
        load = -load_vector(self._fixed, self._tested(pull, simplices)) / alpha
        return BetaDerivative(load, _NO_UNKNOWNS, spending, spending_gradient=load)

    def indicators(self, fields: ControlFields) -> ControlIndicators:
        kinked = self.model.kinks.of(fields.adjoint, fields.weights)
        linear = self._linear(kinked)
        oscillation = self.patch.sizes * kinked.control_distance(linear)
        return ControlIndicators(linear, oscillation, None, None)

    def linear_projection(self, fields: ControlFields) -> np.ndarray:
        return self._linear(self.model.kinks.of(fields.adjoint, fields.weights))

    def expressions(self, fields: ControlFields) -> tuple[Expr, Expr]:
        form = fields.weights.given_to(self.model.kinks.flat)
        return form.of(fields.adjoint), form.subgradient_of(fields.adjoint)

    def own_dofs(self, counts: PatchCounts) -> int:
        return 0

    @cached_property
    def _fixed(self) -> np.ndarray:
        return self.model.dirichlet.fixed_in(self._test_space)

    def _linear(self, kinked: KinkedControl) -> np.ndarray:
        return kinked.control_projection(np.eye(self.patch.dim + 1)).T

    def _free_set(
        self, response: "ProjectedResponse", signed: bool
    ) -> tuple[fd.Function, np.ndarray]:
        """The free set's projected indicator, perhaps with ũ's sign, and the simplices it is on."""
        values = response.free_set(self._free_degree, signed)
        return self.patch.function(self._free_degree, values), np.flatnonzero(values.any(axis=1))

    def _tested(self, integrand: Expr, simplices: np.ndarray) -> Form:
        degree = self._free_degree + 2 * self._test_degree
        return self.patch.integral(integrand * fd.TestFunction(self._test_space), degree, simplices)


class ProjectedResponse(Response):
    """ũ for a piecewise linear adjoint."""

    def __init__(self, control: Variational, adjoint: fd.Function, weights: CostWeights) -> None:
        self.p = adjoint.dat.data_ro
        self.weights = weights
        self._control = control
        self._kinks = control.model.kinks
        self._adjoint = adjoint
        self._free_sets: dict[tuple[int, bool], np.ndarray] = {}

    def with_beta(self, beta: float) -> "ProjectedResponse":
        return ProjectedResponse(self._control, self._adjoint, replace(self.weights, beta=beta))

    @cached_property
    def kinked(self) -> KinkedControl:
        return self._kinks.of(self._adjoint, self.weights)

    def free_set(self, degree: int, signed: bool) -> np.ndarray:
        """The indicator function of the set where ũ is free, projected to a degree by simplex."""
        if (degree, signed) not in self._free_sets:
            if degree:
                values = self.kinked.free_projection(self._control.patch.nodes(degree), signed)
            else:
                values = self.kinked.free_share(signed)[:, None]
            self._free_sets[degree, signed] = values
        return self._free_sets[degree, signed]

    @cached_property
    def load(self) -> np.ndarray:
        return self._control.load_of(self.kinked)

    @property
    def unknowns(self) -> np.ndarray:
        return _NO_UNKNOWNS

    def residual(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.load, _NO_UNKNOWNS

    @cached_property
    def spending(self) -> float:
        return self._integral(self.kinked.magnitude(self._kinks.corner_weights))

    @property
    def spending_slope(self) -> float:
        weights = self._kinks.corner_weights
        squares = mean_square(weights) if isinstance(weights, np.ndarray) else weights**2
        return -self._integral(self.kinked.free_share() * squares) / self.weights.alpha

    @property
    def idle_betas(self) -> np.ndarray:
        strengths = np.abs(self._kinks.controlled_corners(self._adjoint))
        return idle_betas(strengths, self._kinks.corner_weights)

    @property
    def square(self) -> float:
        return self._integral(self.kinked.control_distance(0.0))

    @property
    def magnitude(self) -> float:
        if self._kinks.flat.weight is None:
            return self.spending
        return self._integral(self.kinked.magnitude())

    @property
    def support(self) -> float:
        return self._integral(self.kinked.support())

    @property
    def gap(self) -> float:
        return self._integral(self.kinked.gap())

    def fields(self) -> tuple[fd.Function, fd.Function]:
        """They are exact at the vertices. Between those, the control itself has kinks."""
        kinks = self._kinks
        patch = self._control.patch
        spaces = patch.spaces
        has_jumps = kinks.strict.has_jumps
        form = self.weights.given_to(kinks.flat if has_jumps else self._control.form)
        form = replace(form, place=Region(spaces.mesh), weight=kinks.flat.weight)
        is_continuous = patch.acts is None and "weight" not in kinks.varying and not has_jumps
        space = spaces.linear if is_continuous else spaces.broken_linear
        control = patch.interpolate(form.of(self._adjoint), space)
        if not form.is_sparse:
            return control, fd.Function(space)
        return control, patch.interpolate(form.subgradient_of(self._adjoint), space)

    def signed_parts(self) -> list[SignedPart]:
        parts = []
        for sign in (1, -1):
            values = sign * self.kinked.at_corners
            simplices = np.flatnonzero((values > 0).any(axis=0))
            figures = (each[..., simplices] for each in (values, *self.kinked.part(sign)))
            parts.append(SignedPart(sign, simplices, *figures))
        return parts

    def _integral(self, means: np.ndarray) -> float:
        return dot(self._control.spaces.comm, self._control.patch.sizes, means)
