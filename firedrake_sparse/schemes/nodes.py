"""The nodes of a control that has unknowns of its own, with what is assembled for them."""

from collections.abc import Mapping

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl import Form
from ufl.core.expr import Expr

from ..discretisation.cut_cells import Values
from ..discretisation.matrices import Matrix
from ..discretisation.stacks import stacked_matrix
from ..forms.control import ControlForm
from ..meshes.internals import assemble_vector
from ..model.model import Model


class ControlNodes:
    """The owned nodes of the control's `space` that lie on its patch.

    `action` is the form (u, v), and `mass` the cost's product with 1. `masses` has the latter for
    each node, and is 0 where the control does not act. There the `divisors` are 1 in its place, and
    both bounds are 0. `beta_weights` has the mean of β's weight around each node.
    """

    def __init__(
        self,
        model: Model,
        space: fd.FunctionSpace,
        action: Form,
        mass: Form,
        varying_bounds: Mapping[str, fd.Function],
    ) -> None:
        self._action = Matrix(action, model.dirichlet.fixed)
        self._used = model.patch.used_nodes(space)
        all_masses = assemble_vector(mass)
        self._space_size = len(all_masses)
        self.masses = all_masses[self._used].copy()
        self.count = len(self.masses)
        acts = self.masses > 0
        self.divisors = np.where(acts, self.masses, 1.0)

        control = model.control
        self.beta_weights: Values = 1.0
        if control.weight is not None:
            weighted = assemble_vector(control.weighted(fd.TestFunction(space)))
            self.beta_weights = weighted[self._used].clip(0) / self.divisors

        self.lower, self.upper = self.bounds_of(control, varying_bounds)

    def bounds_of(
        self, control: ControlForm, varying: Mapping[str, fd.Function]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper bound of a control that has these nodes."""
        acts = self.masses > 0
        upper = np.where(acts, self._bound(varying.get("upper"), control.upper, np.inf), 0.0)
        lower = np.where(acts, self._bound(varying.get("lower"), control.lower, -np.inf), 0.0)
        return np.minimum(lower, upper), upper

    def load(self, u: np.ndarray) -> np.ndarray:
        """(u, v) for each v of the state's basis, from the control's values at the nodes."""
        return self._action @ self.spread(u)

    def products(self, p: np.ndarray) -> np.ndarray:
        """(p, φ) for each node's φ, which is the transpose of `load`."""
        return self._action.transposed(p)[self._used]

    def gram(self, diagonal: np.ndarray) -> PETSc.Mat:
        """The matrix of `load(diagonal * products(p))`."""
        return self._action.gram(self.spread(diagonal))

    def stacked_action(self, nodes: np.ndarray, count: int) -> Matrix:
        """The matrix of `load` for so many slices, with the columns of some rising nodes alone."""
        whole = self._action.petsc
        first, _ = whole.getOwnershipRangeColumn()
        start, end = whole.getOwnershipRange()
        columns = (first + np.arange(self._space_size)[self._used][nodes]).astype(PETSc.IntType)
        part = whole.createSubMatrix(
            PETSc.IS().createStride(end - start, start, 1, comm=whole.comm),
            PETSc.IS().createGeneral(columns, comm=whole.comm),
        )
        return Matrix(stacked_matrix([part] * count), np.zeros(count * (end - start), bool))

    def at_nodes(self, field: fd.Function) -> np.ndarray:
        """The values of a field in the control's space."""
        return field.dat.data_ro[self._used]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Values at the nodes, with zeros for the other nodes of the space."""
        if self.count == self._space_size:
            return values
        spread = np.zeros(self._space_size)
        spread[self._used] = values
        return spread

    def _bound(self, varying: fd.Function | None, constant: Expr | None, absent: float) -> Values:
        if varying is not None:
            return varying.dat.data_ro[self._used]
        return absent if constant is None else float(constant)
