"""Variational discretisation (section 4.3): the control is the projection formula of the discrete adjoint.

It has no unknowns of its own and so no box, which makes the solver a semismooth Newton method.
"""

from typing import Any

import firedrake as fd
import numpy as np

from ..discretisation.cut_cells import KinkedControl
from ..discretisation.data import Data
from ..discretisation.matrices import Matrix, load_vector
from ..discretisation.quadrature import cell_measure
from ..discretisation.spaces import function, nodes_of
from ..parallel import anywhere
from .base import Control, ControlResiduals, Linearisation, Scheme

_NONE = np.empty(0)


def control_load(data: Data, control: KinkedControl, space: fd.FunctionSpace, fixed: np.ndarray) -> np.ndarray:
    """(ũ, v). It is exact, since ũ enters as its cellwise projection to the degree of v."""
    degree = space.ufl_element().degree()
    broken = data.spaces.broken(degree)
    u = function(broken, control.control_projection(nodes_of(broken)))
    return load_vector(fixed, u * fd.TestFunction(space) * cell_measure(data.mesh, 2 * degree))


def control_derivative(data: Data, free: fd.Function, space: fd.FunctionSpace, fixed: np.ndarray) -> Linearisation:
    """(dũ/dp δp, v) = −(δp, v) / α over the set where ũ is free. The paper's ξ lacks the chain rule's minus sign.

    `free` is a cellwise projection of that set's indicator function.
    """
    cells = np.flatnonzero(free.dat.data_ro[free.cell_node_map().values].any(axis=1))
    dx = cell_measure(data.mesh, free.ufl_element().degree() + 2 * space.ufl_element().degree(), only=cells)
    D = Matrix(free / data.alpha * fd.TrialFunction(space) * fd.TestFunction(space) * dx, fixed, fixed)
    return Linearisation(
        load=lambda dp, _: -(D @ dp), coupling=lambda _: _NONE, diagonal=_NONE, condensed=lambda: D.petsc
    )


class Variational(Scheme):
    name = "variational"
    energy_norm = False
    box = (_NONE, _NONE)

    def __init__(self, data: Data) -> None:
        super().__init__(data)
        self._space, self._fixed = data.spaces.linear, data.boundaries.fixed
        self._last: tuple[np.ndarray, KinkedControl, np.ndarray] | None = None

    @staticmethod
    def ndof(free_vertices: int, cells: int) -> int:
        return 2 * free_vertices

    @staticmethod
    def varying_bounds(data: Data) -> dict[str, fd.Function]:
        return {key: data.linear_bounds[key == "upper"] for key in data.varying_bounds}

    def _evaluate(self, p: np.ndarray) -> tuple[KinkedControl, np.ndarray]:
        # The line search, the residual and the Jacobian ask for the same p in turn.
        if self._last is None or anywhere(self.data.comm, p != self._last[0]):
            control = self.data.kinked_control(function(self._space, p))
            self._last = p.copy(), control, control_load(self.data, control, self._space, self._fixed)
        return self._last[1:]

    def unknowns(self, p: np.ndarray) -> np.ndarray:
        return _NONE

    def residual(self, p: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.load(p), _NONE

    def load(self, p: np.ndarray) -> np.ndarray:
        return self._evaluate(p)[1]

    def linearise(self, p: np.ndarray, free: np.ndarray) -> Linearisation:
        quadratic = self.data.spaces.broken(2)  # As a product of two linear functions is, so this is exact.
        indicator = function(quadratic, self._evaluate(p)[0].free_projection(nodes_of(quadratic)))
        return control_derivative(self.data, indicator, self._space, self._fixed)

    def vanishing_beta(self, p: np.ndarray) -> np.ndarray:
        return np.abs(self.data.controlled_corners(function(self._space, p)))

    def control(self, adjoint: fd.Function) -> Control:
        """The two Functions are exact at the vertices. Between them, the control itself has kinks."""
        data, spaces = self.data, self.data.spaces
        space = spaces.linear if data.controlled is None else spaces.broken_linear
        u = fd.Function(space).interpolate(data.control_of(adjoint))
        subgradient = fd.Function(space).interpolate(data.subgradient_of(adjoint))
        exact = self._evaluate(adjoint.dat.data_ro)[0]
        means = exact.control_distance(0.0), exact.magnitude(), exact.support()
        return Control(u, subgradient, *(spaces.volumes @ mean for mean in means))

    @staticmethod
    def residuals(data: Data, adjoint: fd.Function, control: fd.Function, subgradient: fd.Function) -> ControlResiduals:
        exact = data.kinked_control(adjoint)
        linear = exact.control_projection(np.eye(data.spaces.dim + 1)).T
        return ControlResiduals(linear, data.spaces.volumes * exact.control_distance(linear), None, None)

    @staticmethod
    def expressions(
        data: Data, adjoint: fd.Function, control: fd.Function, subgradient: fd.Function
    ) -> tuple[Any, Any]:
        return data.discrete_control_of(adjoint), data.subgradient_of(adjoint)
