"""The control of `p0` and `p1`, from one matrix and one diagonal."""

import firedrake as fd
import numpy as np

from ..common import projection
from ..discretisation.matrices import Matrix
from ..discretisation.spaces import function
from ..meshes.internals import assemble_vector
from ..schemes.split import SplitScheme
from .controls import Linearisation, OptimalControl


class SplitControl:
    """The unknowns are u⁺ and then u⁻. Their rows, (α u± + β ± p̄) weight, are divided by α to be loads."""

    def __init__(self, scheme: SplitScheme, fixed: np.ndarray) -> None:
        self._spaces, self._region, control = scheme.spaces, scheme.control.measure, scheme.control
        self.space, self.alpha, self.beta = scheme.control_space, float(control.alpha), float(control.beta)
        self.coupling = Matrix(scheme.action(fd.TrialFunction(self.space), fd.TestFunction(self._spaces.linear)), fixed)
        self.weights = assemble_vector(scheme.cost_product(1, fd.TestFunction(self.space))).copy()
        self.acts = self.weights > 0
        self._divisors = np.where(self.acts, self.weights, 1.0)

        varying = scheme.varying_bounds()
        bounds = {
            key: varying[key].dat.data_ro if key in varying else none if bound is None else float(bound)
            for key, bound, none in (("lower", control.lower, -np.inf), ("upper", control.upper, np.inf))
        }
        self.upper = np.where(self.acts, bounds["upper"], 0.0)
        self.lower = np.minimum(np.where(self.acts, bounds["lower"], 0.0), self.upper)
        self.box = (
            np.maximum(np.concatenate([self.lower, -self.upper]), 0),
            np.maximum(np.concatenate([self.upper, -self.lower]), 0),
        )

    def average(self, p: np.ndarray) -> np.ndarray:
        """p̄ = (p, φ) / (1, φ): the mean over a cell, or the paper's θ at a vertex."""
        return self.coupling.transposed(p) / self._divisors

    def _project(self, average: np.ndarray) -> np.ndarray:
        return projection.control(average, self.alpha, self.beta, self.lower, self.upper)

    def unknowns(self, p: np.ndarray) -> np.ndarray:
        average = self.average(p)
        return np.concatenate([-average - self.beta, average - self.beta]) / self.alpha

    def residual(self, p: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        positive, negative = np.split(u, 2)
        return self.coupling @ (positive - negative), np.tile(self._divisors, 2) * (u - self.unknowns(p))

    def load(self, p: np.ndarray) -> np.ndarray:
        return self.coupling @ self._project(self.average(p))

    def linearise(self, p: np.ndarray, free: np.ndarray) -> Linearisation:
        size = len(self.weights)
        node, sign = free % max(size, 1), np.where(free < size, 1.0, -1.0)
        return Linearisation(
            load=lambda _, du: self.coupling @ np.bincount(node, sign * du, size),
            coupling=lambda dp: self.coupling.transposed(dp)[node] * (sign / self.alpha),
            diagonal=self._divisors[node],
            condensed=lambda: self.coupling.gram(np.bincount(node, minlength=size) / (self.alpha * self._divisors)),
        )

    def vanishing_beta(self, p: np.ndarray) -> np.ndarray:
        return np.abs(self.average(p))

    def optimal(self, adjoint: fd.Function) -> OptimalControl:
        spaces = self._spaces
        average = self.average(adjoint.dat.data_ro)
        u = self._project(average)
        fields = [
            function(self.space, values)
            for values in (u, projection.subgradient(average, self.beta) if self.beta else np.zeros_like(u))
        ]
        if self._region.indicator is not None and self.space == spaces.linear:
            # Continuous in the region, and cut off at its edge.
            inside = self._region.by_cell
            fields = [function(spaces.broken_linear, (spaces.at_corners(field) * inside).T) for field in fields]
        support = spaces.volumes @ spaces.at_corners(fields[0]).any(axis=0)
        return OptimalControl(fields[0], fields[1], self.weights @ u**2, self.weights @ np.abs(u), support)
