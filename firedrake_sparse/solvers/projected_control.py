"""The control of `variational`, whose load and derivative are integrated exactly on the cells that its kinks cut."""

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..common.parallel import anywhere
from ..discretisation.cut_cells import KinkedControl
from ..discretisation.matrices import Matrix, load_vector
from ..discretisation.quadrature import cell_measure
from ..discretisation.spaces import Spaces, function, nodes_of
from ..forms.control import Control
from ..model.kinks import Kinks
from .controls import Linearisation, OptimalControl

_NONE = np.empty(0)


def control_load(spaces: Spaces, control: KinkedControl, space: fd.FunctionSpace, fixed: np.ndarray) -> np.ndarray:
    """(ũ, v). It is exact, since ũ enters as its cellwise projection to the degree of v."""
    degree = space.ufl_element().degree()
    broken = spaces.broken(degree)
    u = function(broken, control.control_projection(nodes_of(broken)))
    return load_vector(fixed, u * fd.TestFunction(space) * cell_measure(spaces.mesh, 2 * degree))


def control_derivative(alpha: Expr, free: fd.Function, space: fd.FunctionSpace, fixed: np.ndarray) -> Linearisation:
    """(dũ/dp δp, v) = −(δp, v) / α over the set where ũ is free. The paper's ξ lacks the chain rule's minus sign.

    `free` is a cellwise projection of that set's indicator function.
    """
    cells = np.flatnonzero(free.dat.data_ro[free.cell_node_map().values].any(axis=1))
    dx = cell_measure(space.mesh(), free.ufl_element().degree() + 2 * space.ufl_element().degree(), only=cells)
    D = Matrix(free / alpha * fd.TrialFunction(space) * fd.TestFunction(space) * dx, fixed, fixed)
    return Linearisation(
        load=lambda dp, _: -(D @ dp), coupling=lambda _: _NONE, diagonal=_NONE, condensed=lambda: D.petsc
    )


class ProjectedControl:
    box = (_NONE, _NONE)

    def __init__(self, spaces: Spaces, control: Control, kinks: Kinks, fixed: np.ndarray) -> None:
        self._spaces, self._control, self._kinks, self._fixed = spaces, control, kinks, fixed
        self.alpha = float(control.alpha)
        self._last: tuple[np.ndarray, KinkedControl, np.ndarray] | None = None

    def _evaluate(self, p: np.ndarray) -> tuple[KinkedControl, np.ndarray]:
        # The line search, the residual and the Jacobian ask for the same p in turn.
        spaces = self._spaces
        if self._last is None or anywhere(spaces.comm, p != self._last[0]):
            control = self._kinks.of(function(spaces.linear, p))
            self._last = p.copy(), control, control_load(spaces, control, spaces.linear, self._fixed)
        return self._last[1:]

    def unknowns(self, p: np.ndarray) -> np.ndarray:
        return _NONE

    def residual(self, p: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.load(p), _NONE

    def load(self, p: np.ndarray) -> np.ndarray:
        return self._evaluate(p)[1]

    def linearise(self, p: np.ndarray, free: np.ndarray) -> Linearisation:
        quadratic = self._spaces.broken(2)  # As a product of two linear functions is, so this is exact.
        indicator = function(quadratic, self._evaluate(p)[0].free_projection(nodes_of(quadratic)))
        return control_derivative(self._control.alpha, indicator, self._spaces.linear, self._fixed)

    def vanishing_beta(self, p: np.ndarray) -> np.ndarray:
        return np.abs(self._kinks.controlled_corners(function(self._spaces.linear, p)))

    def optimal(self, adjoint: fd.Function) -> OptimalControl:
        """The two Functions are exact at the vertices. Between them, the control itself has kinks."""
        control, spaces = self._control, self._spaces
        space = spaces.linear if control.measure.indicator is None else spaces.broken_linear
        u, subgradient = fd.Function(space).interpolate(control.of(adjoint)), fd.Function(space)
        if control.is_sparse:
            subgradient.interpolate(control.subgradient_of(adjoint))
        exact = self._evaluate(adjoint.dat.data_ro)[0]
        means = exact.control_distance(0.0), exact.magnitude(), exact.support()
        return OptimalControl(u, subgradient, *(spaces.volumes @ mean for mean in means))
