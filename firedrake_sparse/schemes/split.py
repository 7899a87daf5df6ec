"""A control with unknowns of its own and a diagonal cost, as `p0` and `p1` have.

With u = u⁺ − u⁻, the cost α/2 (u⁺² + u⁻²) + β (u⁺ + u⁻) is smooth, and the optimality system is a
linear variational inequality with box constraints. The unknowns are u⁺ and then u⁻. Their rows are
divided by α, which makes them loads like the state's.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import firedrake as fd
import numpy as np
from ufl import Form
from ufl.core.expr import Expr

from ..common import projection
from ..common.parallel import dot, total
from ..discretisation.cut_cells import KinkedControl
from ..discretisation.spaces import function
from ..meshes.internals import assemble_vector
from ..model.cost_weights import CostWeights
from .base import Control, ControlFields, ControlIndicators
from .nodes import ControlNodes
from .response import BetaDerivative, ControlDerivative, Response, SignedPart, idle_betas


class SplitControl(Control):
    """A subclass gives the space, the cost's product, the bounds and the count of unknowns."""

    @property
    @abstractmethod
    def space(self) -> fd.FunctionSpace:
        """The control's space, which is constant or linear on each simplex."""

    @abstractmethod
    def cost_product(self, u: Expr, w: Expr) -> Form:
        """The inner product in which the control's cost is measured. It must be diagonal."""

    def action(self, u: Expr, v: Expr) -> Form:
        """(u, v), of which one is in the control's space and the other in P1."""
        return self.form.action(u, v, 1 + self.space.ufl_element().degree())

    def optimality_system(
        self, y: Expr, p: Expr, unknowns: Sequence[Expr], weights: CostWeights
    ) -> list[Form]:
        """The inequality's rows are (α u± + β weight, w) ± (p, w)."""
        positive, negative = unknowns
        w = fd.TestFunction(self.space)
        form = weights.given_to(self.form)
        sparsity = form.weighted(form.beta * w)
        return [
            *self.equations(y, p, positive - negative),
            self.cost_product(form.alpha * positive, w) + sparsity + self.action(p, w),
            self.cost_product(form.alpha * negative, w) + sparsity - self.action(p, w),
        ]

    def indicators(self, fields: ControlFields) -> ControlIndicators:
        """E_u,K = ‖ũ − u_h‖_K and E_λ,K = ‖λ̃ − λ_h‖_K."""
        patch = self.patch
        u = patch.at_corners(fields.control)
        if self.model.is_case or self.model.is_instant:  # Its ũ needs all slices' adjoints.
            return ControlIndicators(u, 0.0, None, None)
        projected = self.model.kinks.of(fields.adjoint, fields.weights)
        of_subgradient = None
        if fields.weights.beta > 0:
            subgradient = patch.at_corners(fields.subgradient)
            of_subgradient = patch.sizes * projected.subgradient_distance(subgradient)
        return ControlIndicators(
            u, 0.0, patch.sizes * projected.control_distance(u), of_subgradient
        )

    def as_field(self, values: np.ndarray) -> fd.Function:
        """The Function that has these values at the control's nodes."""
        return function(self.space, self.nodes.spread(values))

    def integral(self, values: np.ndarray) -> float:
        """The integral of values at the nodes, by the rule of the control's cost."""
        return dot(self.spaces.comm, self.nodes.masses, values)

    def support_of(self, u: np.ndarray) -> float:
        """The size of the simplices on which these values at the nodes are not all zero."""
        acts = self.patch.at_corners(self.as_field(u)).any(axis=0)
        return total(self.spaces.comm, self.patch.sizes[acts])

    def nodes_at(self, simplices: np.ndarray) -> np.ndarray:
        """Whether each node lies on one of the flagged simplices."""
        flags = self.patch.function(0, simplices * 1.0)
        place = self.form.place
        on_simplices = place.as_source(flags) + place.as_flux(flags)
        form = place.integral(on_simplices * fd.TestFunction(self.space), degree=1)
        return self.nodes.at_nodes(function(self.space, assemble_vector(form))) > 0

    def signed_parts(self, u: np.ndarray, is_at_bound: np.ndarray) -> list[SignedPart]:
        """The positive and the negative part of the control that has these values at the nodes."""
        at_corners = self.patch.at_corners(self.as_field(u))
        at_bound = self.patch.at_corners(self.as_field(is_at_bound)).mean(axis=0)
        parts = []
        for sign in (1, -1):
            simplices = np.flatnonzero((sign * at_corners > 0).any(axis=0))
            values = sign * at_corners[:, simplices]
            # With α = 1 and β = 0, the projection of −values is the values, cut at their zeros.
            linear, share, _ = KinkedControl(-values, 1, 0, None, None).part(1)
            parts.append(
                SignedPart(sign, simplices, values, linear, share, share * at_bound[simplices])
            )
        return parts

    @cached_property
    def nodes(self) -> ControlNodes:
        w = fd.TestFunction(self.space)
        action = self.action(fd.TrialFunction(self.space), fd.TestFunction(self.spaces.linear))
        return ControlNodes(
            self.model, self.space, action, self.cost_product(1, w), self.varying_bounds()
        )

    @cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        nodes = self.nodes
        lower = np.concatenate([nodes.lower, -nodes.upper])
        upper = np.concatenate([nodes.upper, -nodes.lower])
        return np.maximum(lower, 0), np.maximum(upper, 0)

    def respond(self, p: np.ndarray, weights: CostWeights) -> "SplitResponse":
        return SplitResponse(self, p, self.nodes.products(p) / self.nodes.divisors, weights)

    def derivative(self, response: Response, free: np.ndarray) -> ControlDerivative:
        nodes = self.nodes
        alpha = response.weights.alpha
        node, sign = self._nodes_and_signs(free)
        free_counts = np.bincount(node, minlength=nodes.count)
        return ControlDerivative(
            load=lambda _, du: nodes.load(np.bincount(node, sign * du, nodes.count)),
            coupling=lambda dp: nodes.products(dp)[node] * sign / alpha,
            diagonal=nodes.divisors[node],
            condensed=lambda: nodes.gram(free_counts / (alpha * nodes.divisors)),
        )

    def beta_derivative(self, response: Response, free: np.ndarray) -> BetaDerivative:
        nodes = self.nodes
        alpha = response.weights.alpha
        node, sign = self._nodes_and_signs(free)
        beta_weights = np.broadcast_to(nodes.beta_weights, nodes.count)[node]
        rows = nodes.masses[node] * beta_weights / alpha
        pull = nodes.load(np.bincount(node, sign * beta_weights, nodes.count))
        return BetaDerivative(
            load=0.0,
            rows=rows,
            spending=-dot(self.spaces.comm, rows, beta_weights),
            spending_gradient=-pull / alpha,
        )

    def _nodes_and_signs(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The node of each of these unknowns, and 1 for a u⁺ or −1 for a u⁻."""
        count = self.nodes.count
        is_positive = unknowns < count
        return np.where(is_positive, unknowns, unknowns - count), np.where(is_positive, 1.0, -1.0)


class SplitResponse(Response):
    """The projection formula at each node, from the adjoint's `average` (p, φ) / (1, φ) there.

    That is the mean over a simplex for `p0`, and the paper's θ at a vertex for `p1`.
    """

    def __init__(
        self, control: SplitControl, p: np.ndarray, average: np.ndarray, weights: CostWeights
    ) -> None:
        self.p = p
        self.weights = weights
        self._control = control
        self._nodes = control.nodes
        self._average = average
        self._local_beta = weights.beta * self._nodes.beta_weights

    def with_beta(self, beta: float) -> "SplitResponse":
        return SplitResponse(self._control, self.p, self._average, replace(self.weights, beta=beta))

    @cached_property
    def _u(self) -> np.ndarray:
        nodes = self._nodes
        alpha = self.weights.alpha
        return projection.control(self._average, alpha, self._local_beta, nodes.lower, nodes.upper)

    @cached_property
    def load(self) -> np.ndarray:
        return self._nodes.load(self._u)

    @property
    def unknowns(self) -> np.ndarray:
        positive = -self._average - self._local_beta
        negative = self._average - self._local_beta
        return np.concatenate([positive, negative]) / self.weights.alpha

    def residual(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        positive, negative = np.split(u, 2)
        rows = np.tile(self._nodes.divisors, 2) * (u - self.unknowns)
        return self._nodes.load(positive - negative), rows

    @property
    def spending(self) -> float:
        return self._integral(self._nodes.beta_weights * np.abs(self._u))

    @property
    def spending_slope(self) -> float:
        nodes = self._nodes
        is_free = (self._u > nodes.lower) & (self._u < nodes.upper) & (self._u != 0)
        return -self._integral(is_free * nodes.beta_weights**2) / self.weights.alpha

    @property
    def idle_betas(self) -> np.ndarray:
        return idle_betas(np.abs(self._average), self._nodes.beta_weights)

    @property
    def square(self) -> float:
        return self._integral(self._u**2)

    @property
    def magnitude(self) -> float:
        return self._integral(np.abs(self._u))

    @property
    def support(self) -> float:
        return self._control.support_of(self._u)

    @property
    def gap(self) -> float:
        pull = projection.control(self._average, 1.0, self._local_beta, None, None)
        best = np.where(pull > 0, self._nodes.upper, self._nodes.lower)
        return self._integral(pull * (best - self._u))

    def fields(self) -> tuple[fd.Function, fd.Function]:
        subgradient = np.zeros_like(self._u)
        if self.weights.beta:
            subgradient = projection.subgradient(self._average, self._local_beta)
        return self._control.as_field(self._u), self._control.as_field(subgradient)

    def signed_parts(self) -> list[SignedPart]:
        u = self._u
        is_at_bound = (u != 0) & ((u == self._nodes.lower) | (u == self._nodes.upper))
        return self._control.signed_parts(u, is_at_bound)

    def _integral(self, values: np.ndarray) -> float:
        return self._control.integral(values)
