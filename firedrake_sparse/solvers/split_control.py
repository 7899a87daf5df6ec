"""The control of `p0` and `p1`, from one matrix and one diagonal."""

from collections.abc import Callable

import firedrake as fd
import numpy as np

from ..common import projection
from ..common.parallel import dot, largest
from ..discretisation.matrices import Matrix
from ..discretisation.patches import Facets
from ..discretisation.spaces import function
from ..meshes.internals import assemble_vector
from ..schemes.split import SplitScheme
from .budget import beta_for, highest_ratio, require_affordable
from .controls import Linearisation, OptimalControl


class SplitControl:
    """The unknowns are u⁺ and then u⁻. Their rows, (α u± + β ± p̄) weight, are divided by α to be loads.

    A boundary control has unknowns at the nodes on its side only.
    """

    def __init__(self, scheme: SplitScheme, fixed: np.ndarray) -> None:
        self._patch, self._control, self._comm, self.space = (
            scheme.patch,
            scheme.control,
            scheme.spaces.comm,
            scheme.control_space,
        )
        control, w = scheme.control, fd.TestFunction(self.space)
        self._coupling = Matrix(
            scheme.action(fd.TrialFunction(self.space), fd.TestFunction(scheme.spaces.linear)),
            fixed,
        )
        weights = assemble_vector(scheme.cost_product(1, w)).copy()
        self._size = len(weights)
        self._nodes = (
            np.flatnonzero(scheme.patch.vertices if self.space == scheme.spaces.linear else weights)
            if isinstance(scheme.patch, Facets)
            else slice(None)
        )
        self.weights = weights[self._nodes]
        self.acts = self.weights > 0
        self._divisors = np.where(self.acts, self.weights, 1.0)
        # What each node's β is multiplied by.
        self._prices = (
            1.0
            if control.weight is None
            else assemble_vector(control.weighted(w))[self._nodes].clip(0) / self._divisors
        )
        self._beta = float(control.beta)

        varying = scheme.varying_bounds()
        bounds = {
            key: varying[key].dat.data_ro[self._nodes]
            if key in varying
            else none
            if bound is None
            else float(bound)
            for key, bound, none in (
                ("lower", control.lower, -np.inf),
                ("upper", control.upper, np.inf),
            )
        }
        self.upper = np.where(self.acts, bounds["upper"], 0.0)
        self.lower = np.minimum(np.where(self.acts, bounds["lower"], 0.0), self.upper)
        self.box = (
            np.maximum(np.concatenate([self.lower, -self.upper]), 0),
            np.maximum(np.concatenate([self.upper, -self.lower]), 0),
        )
        if control.budget is not None:
            require_affordable(
                dot(
                    self._comm,
                    self.weights * self._prices,
                    np.abs(np.clip(0, self.lower, self.upper)),
                ),
                control.budget,
            )

    @property
    def alpha(self) -> float:
        return float(self._control.alpha)

    def average(self, p: np.ndarray) -> np.ndarray:
        """p̄ = (p, φ) / (1, φ): the mean over a cell, or the paper's θ at a vertex."""
        return self._coupling.transposed(p)[self._nodes] / self._divisors

    def _everywhere(self, values: np.ndarray) -> np.ndarray:
        if isinstance(self._nodes, slice):
            return values
        found = np.zeros(self._size)
        found[self._nodes] = values
        return found

    def _price(self, average: np.ndarray) -> np.ndarray | float:
        """β, times the weight."""
        if (budget := self._control.budget) is not None:
            costs = self.weights * self._prices

            def spending(beta: float) -> tuple[float, Callable[[], float]]:
                u = self._project(average, beta * self._prices)
                is_free = (u > self.lower) & (u < self.upper) & (u != 0)
                return dot(
                    self._comm, costs, np.abs(u)
                ), lambda: -dot(self._comm, costs, is_free * self._prices) / self.alpha

            self._beta = beta_for(
                budget,
                spending,
                self._beta,
                largest(self._comm, highest_ratio(np.abs(average), self._prices)),
            )
        return self._beta * self._prices

    def _project(self, average: np.ndarray, price: np.ndarray | float) -> np.ndarray:
        return projection.control(average, self.alpha, price, self.lower, self.upper)

    def unknowns(self, p: np.ndarray) -> np.ndarray:
        price = self._price(average := self.average(p))
        return np.concatenate([-average - price, average - price]) / self.alpha

    def residual(self, p: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        positive, negative = np.split(u, 2)
        return self._coupling @ self._everywhere(positive - negative), np.tile(
            self._divisors, 2
        ) * (u - self.unknowns(p))

    def load(self, p: np.ndarray) -> np.ndarray:
        average = self.average(p)
        return self._coupling @ self._everywhere(self._project(average, self._price(average)))

    def linearise(self, p: np.ndarray, free: np.ndarray) -> Linearisation:
        size, alpha = len(self.weights), self.alpha
        node, sign = free % max(size, 1), np.where(free < size, 1.0, -1.0)
        prices, stiffness = np.broadcast_to(self._prices, size)[node], 0.0
        if self._control.budget is not None:
            self._price(self.average(p))
            stiffness = (self._beta > 0) * dot(self._comm, self.weights[node], prices**2)

        def coupling(dp: np.ndarray) -> np.ndarray:
            rows = self._coupling.transposed(dp)[self._nodes][node] * sign
            if stiffness:  # β moves so that the spending stays.
                rows -= self.weights[node] * prices * (dot(self._comm, prices, rows) / stiffness)
            return rows / alpha

        return Linearisation(
            load=lambda _, du: (
                self._coupling @ self._everywhere(np.bincount(node, sign * du, size))
            ),
            coupling=coupling,
            diagonal=self._divisors[node],
            condensed=lambda: self._coupling.gram(
                self._everywhere(np.bincount(node, minlength=size) / (alpha * self._divisors))
            ),
            has_budget=bool(stiffness),
        )

    def vanishing_beta(self, p: np.ndarray) -> np.ndarray:
        strengths = np.abs(self.average(p))
        return np.where(
            (self._prices == 0) & (strengths > 0), np.inf, highest_ratio(strengths, self._prices)
        )

    def gap(self, p: np.ndarray) -> float:
        price = self._price(average := self.average(p))
        pull = projection.control(average, 1.0, price, None, None)
        return self.weights @ (
            pull * (np.where(pull > 0, self.upper, self.lower) - self._project(average, price))
        )

    def optimal(self, adjoint: fd.Function) -> OptimalControl:
        patch, spaces = self._patch, self._patch.spaces
        price = self._price(average := self.average(adjoint.dat.data_ro))
        u = self._project(average, price)
        subgradient = projection.subgradient(average, price) if self._beta else np.zeros_like(u)
        is_bound = (u != 0) & ((u == self.lower) | (u == self.upper))
        *fields, at_bound = (
            function(self.space, self._everywhere(values)) for values in (u, subgradient, is_bound)
        )
        if patch.acts is not None and self.space == spaces.linear:
            # Continuous in the region, and cut off at its edge.
            fields = [
                function(spaces.broken_linear, (spaces.at_corners(field) * patch.acts).T)
                for field in fields
            ]
        norms = (
            self.weights @ u**2,
            self.weights @ np.abs(u),
            self.weights @ np.abs(self._prices * u),
        )
        support = patch.sizes @ patch.at_corners(fields[0]).any(axis=0)
        return OptimalControl(
            fields[0],
            fields[1],
            *norms,
            support,
            self._beta,
            at_bound=patch.at_corners(at_bound).mean(axis=0),
        )
