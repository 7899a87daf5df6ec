"""Piecewise constant and piecewise linear controls (sections 4.1 and 4.2).

With u = u⁺ − u⁻, the cost α/2 (u⁺² + u⁻²) + β (u⁺ + u⁻) is smooth, and the optimality system is a
linear variational inequality with box constraints.
"""

import firedrake as fd
import numpy as np

from .. import projection
from ..discretisation.data import Data
from ..discretisation.fields import within
from ..discretisation.linear_data import project
from ..discretisation.matrices import Matrix
from ..discretisation.quadrature import cell_measure
from ..discretisation.spaces import function
from .base import Control, ControlResiduals, Linearisation, Scheme


class SplitScheme(Scheme):
    """The unknowns are u⁺ and then u⁻. Their rows, (α u± + β ± p̄) weight, are divided by α to be loads."""

    def __init__(self, data: Data, space: fd.FunctionSpace) -> None:
        super().__init__(data)
        self.space, self.alpha, self.beta = space, data.problem.alpha, data.problem.beta
        u, w, v = fd.TrialFunction(space), fd.TestFunction(space), fd.TestFunction(data.spaces.linear)
        dx = cell_measure(data.mesh, 1 + space.ufl_element().degree())
        self.coupling = Matrix(within(data.controlled, u * v) * dx, data.boundaries.fixed)
        # The cost's inner product is diagonal: exactly so for constants, and by lumping for linears.
        self.weights = fd.assemble(within(data.controlled, w) * dx).dat.data_ro.copy()
        self.acts = self.weights > 0
        self._divisors = np.where(self.acts, self.weights, 1.0)

        varying = self.varying_bounds(data)
        bounds = {
            key: varying[key].dat.data_ro if key in varying else none if bound is None else float(bound)
            for key, bound, none in (("lower", data.lower, -np.inf), ("upper", data.upper, np.inf))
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

    def control(self, adjoint: fd.Function) -> Control:
        data, spaces = self.data, self.data.spaces
        average = self.average(adjoint.dat.data_ro)
        u = self._project(average)
        fields = [
            function(self.space, values)
            for values in (u, projection.subgradient(average, self.beta) if self.beta else np.zeros_like(u))
        ]
        if data.controlled is not None and self.space == spaces.linear:
            # Continuous in the region, and cut off at its edge.
            inside = data.controlled.dat.data_ro
            fields = [function(spaces.broken_linear, (spaces.at_corners(field) * inside).T) for field in fields]
        support = spaces.volumes @ spaces.at_corners(fields[0]).any(axis=0)
        return Control(fields[0], fields[1], self.weights @ u**2, self.weights @ np.abs(u), support)

    @staticmethod
    def residuals(data: Data, adjoint: fd.Function, control: fd.Function, subgradient: fd.Function) -> ControlResiduals:
        spaces, projected = data.spaces, data.kinked_control(adjoint)
        u = spaces.at_corners(control)
        return ControlResiduals(
            linear=u,
            oscillation=0.0,
            control=spaces.volumes * projected.control_distance(u),
            subgradient=(
                spaces.volumes * projected.subgradient_distance(spaces.at_corners(subgradient))
                if data.problem.beta
                else None
            ),
        )


class PiecewiseConstant(SplitScheme):
    name = "p0"
    energy_norm = True

    def __init__(self, data: Data) -> None:
        super().__init__(data, data.spaces.constant)

    @staticmethod
    def ndof(free_vertices: int, cells: int) -> int:
        return 2 * free_vertices + cells

    @staticmethod
    def varying_bounds(data: Data) -> dict[str, fd.Function]:
        inside = {key: within(data.controlled, bound) for key, bound in data.varying_bounds.items()}
        return {key: bound.mean(data.spaces) for key, bound in project(data.spaces, inside).items()}


class PiecewiseLinear(SplitScheme):
    name = "p1"
    energy_norm = False

    def __init__(self, data: Data) -> None:
        super().__init__(data, data.spaces.linear)

    @staticmethod
    def ndof(free_vertices: int, cells: int) -> int:
        # The paper leaves out the control's values on the boundary.
        return 3 * free_vertices

    @staticmethod
    def varying_bounds(data: Data) -> dict[str, fd.Function]:
        return {key: fd.Function(data.spaces.linear).interpolate(bound) for key, bound in data.varying_bounds.items()}
