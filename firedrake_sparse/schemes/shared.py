"""A free control for several cases, which share the cost of each place.

Its arrays are stacks, and a case's adjoint is multiplied by its weight there. The loads are then
the gradient of one convex function of the adjoints. The cost has no box form, so the control has
no unknowns of its own.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..common.errors import InputError
from ..common.parallel import anywhere, dot
from ..common.projection import subgradient
from ..common.sharing import Sharing, Slopes
from ..discretisation.cut_cells import Values
from ..discretisation.quadrature import barycentric_rule
from ..discretisation.stacks import block_diagonal, stacked, unstacked
from ..inputs.load_cases import naming_case, sharing_of
from ..model.cost_weights import CostWeights
from ..model.model import Model
from .response import BetaDerivative, ControlDerivative, Response, SignedPart, idle_betas
from .split import SplitControl

_NO_UNKNOWNS = np.empty(0)
# The degree of the rule that integrates E_u.
_DEGREE = 2


class Projection:
    """The projection formula, for arrays with a row for each place and a column for each case.

    Only the places that are `used` have `magnitudes`.
    """

    def __init__(
        self,
        sharing: Sharing,
        adjoints: np.ndarray,
        bounds: tuple[np.ndarray, np.ndarray],
        alpha: float,
        beta: np.ndarray | float,
    ) -> None:
        lower, upper = bounds
        self._sharing = sharing
        caps = np.where(adjoints < 0, upper, -lower)
        pulls = np.abs(adjoints) * (caps > 0)
        self._towards = -adjoints * (caps > 0)
        self._beta = beta
        self.strengths = sharing.strength(pulls)
        self.used = np.flatnonzero(self.strengths > beta)
        self.signs = np.where(adjoints[self.used] < 0, 1.0, -1.0)
        betas = np.broadcast_to(beta, len(pulls))[self.used]
        self._given = (pulls[self.used], caps[self.used], alpha, betas)
        self.magnitudes = sharing.magnitudes(*self._given)

    @property
    def control(self) -> np.ndarray:
        return self.everywhere(self.signs * self.magnitudes)

    @property
    def gaps(self) -> np.ndarray:
        """At each used place, how much more could be gained without the L² cost."""
        pulls, caps, _, betas = self._given
        sharing = self._sharing
        gain = (pulls * self.magnitudes) @ sharing.weights - betas * sharing.cost(self.magnitudes)
        return sharing.most_gain(pulls, caps, betas) - gain

    @property
    def subgradients(self) -> np.ndarray:
        pulls, _, alpha, betas = self._given
        found = subgradient(-self._towards, np.reshape(self._beta, (-1, 1)))
        costs = betas > 0
        at_used = self._sharing.subgradient(
            pulls[costs], alpha, betas[costs], self.magnitudes[costs]
        )
        found[self.used[costs]] = self.signs[costs] * at_used
        return found

    @cached_property
    def slopes(self) -> Slopes:
        return self._sharing.slopes(*self._given, self.magnitudes)

    def everywhere(self, at_used: np.ndarray) -> np.ndarray:
        """Rows for the used places, with zeros for the others."""
        values = np.zeros((len(self.strengths), at_used.shape[1]))
        values[self.used] = at_used
        return values


class SharedControl:
    """The control of a model with cases. `own` is the scheme's control for one of them."""

    box = (_NO_UNKNOWNS, _NO_UNKNOWNS)

    def __init__(self, model: Model, kind: type[SplitControl]) -> None:
        self.model = model
        self.spaces = model.spaces
        self.name = kind.name
        self.sharing = sharing_of(model.problem)
        self.own = kind(model.variants[0])
        self._kind = kind

    @property
    def slice_count(self) -> int:
        return len(self.model.slices)

    @property
    def ndof(self) -> int:
        return self.own.ndof

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper bound, with a row for each node."""
        nodes = self.own.nodes
        lower, upper = self._by_column(
            lambda own: np.array(nodes.bounds_of(own.control, self._kind(own).varying_bounds()))
        )
        return lower, upper

    def _by_column(self, value_of: Callable[[Model], np.ndarray]) -> np.ndarray:
        """The values of each case's model, along a last axis."""
        return np.stack([value_of(own) for own in self.model.slices], axis=-1)

    def respond(self, p: np.ndarray, weights: CostWeights) -> "SharedResponse":
        return SharedResponse(self, p, self.averages(p) / self.sharing.weights, weights)

    def derivative(self, response: "SharedResponse", free: np.ndarray) -> ControlDerivative:
        """At each place it is diagonal, plus a part of rank one."""
        projection = response.projection
        slopes = projection.slopes
        moves = np.flatnonzero(slopes.own.any(axis=1) | slopes.common.any(axis=1))
        nodes = projection.used[moves]
        masses = self.own.nodes.divisors[nodes, None]
        own = slopes.own[moves] / self.sharing.weights / masses
        common = (projection.signs * slopes.common)[moves] / np.sqrt(masses)
        action = self.own.nodes.stacked_action(nodes, own.shape[1])

        def load(dp: np.ndarray, _: np.ndarray) -> np.ndarray:
            change = action.transposed(dp).reshape(own.shape)
            du = own * change + common * (common * change).sum(axis=1, keepdims=True)
            return -(action @ du.ravel())

        def condensed() -> PETSc.Mat:
            blocks = common[:, :, None] * common[:, None] + own[:, :, None] * np.eye(own.shape[1])
            return block_diagonal(self.spaces.comm, blocks).ptap(
                action.petsc.transpose(PETSc.Mat())
            )

        return ControlDerivative(load, lambda _: _NO_UNKNOWNS, _NO_UNKNOWNS, condensed)

    def beta_derivative(self, response: "SharedResponse", free: np.ndarray) -> BetaDerivative:
        projection = response.projection
        du = projection.signs * projection.slopes.by_beta * response.beta_weights[:, None]
        load = self.load(projection.everywhere(du))
        return BetaDerivative(load, _NO_UNKNOWNS, response.spending_slope, spending_gradient=load)

    def averages(self, p: np.ndarray) -> np.ndarray:
        """(p, φ) / (1, φ) for each node's φ."""
        nodes = self.own.nodes
        products = map(nodes.products, unstacked(p, len(self.sharing.weights)))
        return np.column_stack(list(products)) / nodes.divisors[:, None]

    def load(self, u: np.ndarray) -> np.ndarray:
        """The stacked loads of controls that have a row for each node."""
        return stacked([self.own.nodes.load(each) for each in u.T])

    def require_zero_allowed(self) -> None:
        """Refuse bounds that force a control. The formulas need lower ≤ 0 ≤ upper."""
        for name, case in self.model.cases.items():
            with naming_case(name):
                self._require_zero_allowed_in(case, "where there are [cases]")

    def _require_zero_allowed_in(self, model: Model, where: str) -> None:
        lower, upper = model.kinks.corner_bounds
        for key, bound, sign in (("lower", lower, 1), ("upper", upper, -1)):
            if bound is not None and anywhere(self.spaces.comm, np.greater(sign * bound, 0)):
                raise InputError(f"{key}: must allow a free control to be 0 {where}.")

    def control_squares(
        self, adjoints: list[fd.Function], controls: list[fd.Function], weights: CostWeights
    ) -> np.ndarray:
        """E_u,K² = Σ w ‖ũ − u_h‖² on each simplex, where ũ is the formula's at every point."""
        patch = self.model.patch
        kinks = self.model.kinks

        def filled(values: Values | None, absent: float = 0.0) -> np.ndarray:
            return np.broadcast_to(absent if values is None else values, patch.corner_nodes.shape)

        at_corners = [
            np.stack([filled(kinks.controlled_corners(each)) for each in adjoints], axis=2),
            self._by_column(lambda own: filled(own.kinks.corner_bounds[0], -np.inf)),
            self._by_column(lambda own: filled(own.kinks.corner_bounds[1], np.inf)),
            filled(weights.beta * kinks.corner_weights)[..., None],
            np.stack([patch.at_corners(each) for each in controls], axis=2),
        ]
        squares = np.zeros(len(patch.sizes))
        for point, share in zip(*barycentric_rule(patch.dim, _DEGREE), strict=True):
            p, lower, upper, beta, u = (_at(point, each) for each in at_corners)
            exact = Projection(self.sharing, p, (lower, upper), weights.alpha, beta[:, 0]).control
            squares += share * (exact - u) ** 2 @ self.sharing.weights
        return patch.sizes * squares


def _at(point: np.ndarray, at_corners: np.ndarray) -> np.ndarray:
    """Linear values at barycentric coordinates. An infinite bound stays so."""
    return np.tensordot(point[point > 0], at_corners[point > 0], axes=1)


class SharedResponse(Response):
    """The cases' controls, from the `averages` of their own adjoints. Its fields are the rating."""

    def __init__(
        self, control: SharedControl, p: np.ndarray, averages: np.ndarray, weights: CostWeights
    ) -> None:
        self.p = p
        self.weights = weights
        self._control = control
        self._sharing = control.sharing
        self._nodes = control.own.nodes
        self._averages = averages

    def with_beta(self, beta: float) -> "SharedResponse":
        if beta == self.weights.beta:
            return self
        weights = replace(self.weights, beta=beta)
        return SharedResponse(self._control, self.p, self._averages, weights)

    @cached_property
    def projection(self) -> Projection:
        beta = self.weights.beta * self._nodes.beta_weights
        bounds = self._control.bounds
        return Projection(self._sharing, self._averages, bounds, self.weights.alpha, beta)

    @property
    def beta_weights(self) -> np.ndarray:
        """β's weight at the used places."""
        return np.broadcast_to(self._nodes.beta_weights, self._nodes.count)[self.projection.used]

    @cached_property
    def load(self) -> np.ndarray:
        return self._control.load(self.projection.control)

    @property
    def unknowns(self) -> np.ndarray:
        return _NO_UNKNOWNS

    def residual(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.load, _NO_UNKNOWNS

    @property
    def spending(self) -> float:
        return self._integral(self.beta_weights * self._sharing.cost(self.projection.magnitudes))

    @property
    def spending_slope(self) -> float:
        return self._integral(self.beta_weights**2 * self.projection.slopes.cost_by_beta)

    @property
    def idle_betas(self) -> np.ndarray:
        return idle_betas(self.projection.strengths, self._nodes.beta_weights)

    @property
    def square(self) -> float:
        return self._integral(self.projection.magnitudes**2 @ self._sharing.weights)

    @property
    def magnitude(self) -> float:
        return self._integral(self._sharing.cost(self.projection.magnitudes))

    @property
    def support(self) -> float:
        return self._control.own.support_of(self._rating)

    @property
    def gap(self) -> float:
        return self._integral(self.projection.gaps)

    def fields(self) -> tuple[fd.Function, fd.Function]:
        own = self._control.own
        return own.as_field(self._rating), own.as_field(strongest(self.subgradients.T))

    def signed_parts(self) -> list[SignedPart]:
        own = self._control.own
        u = self.projection.control
        lower, upper = self._control.bounds
        is_at_bound = ((u != 0) & ((u == lower) | (u == upper))).any(axis=1)
        at_corners = np.stack([own.patch.at_corners(own.as_field(each)) for each in u.T], axis=2)
        parts = []
        for part in own.signed_parts(self._rating, is_at_bound):
            # Where the rating changes its sign in a simplex, each case has its share of the part.
            of_cases = at_corners[:, part.simplices] * (part.at_corners > 0)[..., None]
            scale = part.linear.mean(axis=0) / part.at_corners.clip(0).sum(axis=0)
            parts.append(part._replace(by_case=scale[:, None] * of_cases.sum(axis=0)))
        return parts

    @property
    def subgradients(self) -> np.ndarray:
        """Each case's λ. It is zero if β is."""
        return self.projection.subgradients * (self.weights.beta > 0)

    @cached_property
    def _rating(self) -> np.ndarray:
        return strongest(self.projection.control.T)

    def _integral(self, at_used: np.ndarray) -> float:
        return dot(self._control.spaces.comm, self._nodes.masses[self.projection.used], at_used)


def strongest(by_case: np.ndarray) -> np.ndarray:
    """In each column, the value of the largest magnitude. Of two opposite ones, the positive."""
    highest = by_case.max(axis=0)
    lowest = by_case.min(axis=0)
    return np.where(highest >= -lowest * (1 - 1e-9), highest, lowest)
