"""The state and adjoint equations, assembled. Arrays hold the values that this rank owns."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from ..discretisation.hierarchy import nested_prolongations
from ..discretisation.linear_data import data_loads
from ..discretisation.matrices import (
    Matrix,
    Stiffness,
    assembled,
    diagonal_matrix,
    load_vector,
    sum_of,
)
from ..discretisation.spaces import function
from ..discretisation.stacks import stacked, unstacked
from ..forms.equation import Equation
from ..forms.optimality import curvature
from ..model.limits import Penalty
from ..model.misfit import product_of
from ..model.model import Model
from .welding import welding_prolongations


class AssembledForm:
    """A linear equation's a(z, v), on the nodes that are not `fixed`.

    If it is known to be the transpose of another, its matrix is taken from that one.
    """

    def __init__(
        self,
        equation: Equation,
        space: fd.FunctionSpace,
        fixed: np.ndarray,
        transpose_of: "AssembledForm | None" = None,
    ) -> None:
        self._equation = equation
        self._space = space
        self._fixed = fixed
        if transpose_of is None:
            form = equation.form(fd.TrialFunction(space), fd.TestFunction(space))
            of_contacts = [contact.linear.matrix(space) for contact in equation.contacts]
            self.matrix: Stiffness = Stiffness(form, fixed, of_contacts)
        else:
            self.matrix = transpose_of.matrix.transpose()

    def apply(self, z: np.ndarray, precise: bool = False) -> np.ndarray:
        """a(z, ·), by the matrix, or by the slower form if it is to be `precise`.

        Where z is nearly constant, rounding in the matrix can outweigh a weak absorption, or a poor
        conductor next to a good one. The form takes z's differences first.
        """
        if not precise:
            return self.matrix @ z
        field = function(self._space, np.where(self._fixed, 0.0, z))
        load = load_vector(self._fixed, self._equation.form(field, fd.TestFunction(self._space)))
        return np.where(self._fixed, self.matrix.diagonal * z, load)


@dataclass(frozen=True)
class Tangent:
    """The point at which nonlinear equations are linearised.

    Without an `adjoint`, the curvature d″(y) p is left out, as in the Gauss–Newton method. If the
    problem is to stay `convex`, only as much of it is kept as allows that.
    """

    state: fd.Function
    adjoint: fd.Function | None = None
    convex: bool = False


class Equations:
    """K y = N + F and Kᵀ p = M y − Y, where N is the control's load.

    K is `state`, Kᵀ is `adjoint`, M is `mass`, F is `source_load`, and Y is `target_load`.
    Nonlinear equations are linearised at a `tangent`, or else at the lifting.

    The unknown y is the state less its `lifting`, so it is zero at the `fixed` nodes, as p is. At
    the other nodes the lifting is the state's expected level, which makes tolerances relative to
    how much the state varies. `lifted` has its values. `shares` has a weight for each slice.
    """

    shares = np.ones(1)

    def __init__(
        self, model: Model, space: fd.FunctionSpace, tangent: Tangent | None = None
    ) -> None:
        self._model = model
        self._space = space
        self.comm = model.spaces.comm
        self.symmetric = model.state.symmetric
        self.is_stabilised = model.state.penalty is not None
        self.fixed = model.dirichlet.fixed_in(space)

        self.lifting = model.dirichlet.lifting(space)
        level = model.expected_level(self.lifting)
        self.lifting.dat.data[~self.fixed] = level
        self.lifted = self.lifting.dat.data_ro

        tangent = tangent or Tangent(self.lifting)
        linear = model.state.linearised(tangent.state)
        self.state = AssembledForm(linear, space, self.fixed)
        self.adjoint = self.state
        if not self.symmetric:
            adjoint = model.state.adjoint(tangent.state)
            self.adjoint = AssembledForm(adjoint, space, self.fixed, transpose_of=self.state)

        v = fd.TestFunction(space)
        loads = data_loads(model.spaces, model.state.inside.load, model.source, v)
        loads += model.state.side_loads(v)
        loads += [-form for form in model.state.remainder(tangent.state, v)]
        if level or not model.state.homogeneous:
            loads.append(-linear.form(self.lifting, v))
        self.source_load = load_vector(self.fixed, *loads)
        self.mass, self.target_load = self._misfit(tangent)
        self._unpenalised: Equations | None = None

    @property
    def unpenalised(self) -> "Equations":
        """The equations whose M and Y are those of the misfit alone."""
        return self._unpenalised or self

    def with_penalty(self, penalty: Penalty | None) -> "Equations":
        """The equations with the same K, and with this penalty as a part of the misfit."""
        plain = self.unpenalised
        if penalty is None:
            return plain
        other = copy(plain)
        other._unpenalised = plain
        other.mass = plain._mass_with(penalty.weights)
        load = penalty.loads - penalty.weights * self.lifted
        other.target_load = plain.target_load + self.off_fixed(load)
        return other

    def residuals(
        self, y: np.ndarray, p: np.ndarray, control_load: np.ndarray, precise: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residuals of the state equation and of the adjoint equation."""
        state = self.state.apply(y, precise) - control_load - self.source_load
        adjoint = self.adjoint.apply(p, precise) - (self.mass @ y - self.target_load)
        return state, adjoint

    def state_of(self, y: np.ndarray) -> fd.Function:
        """The state that the unknown y stands for."""
        return function(self._space, self.values_of(y))

    def states_of(self, y: np.ndarray) -> list[fd.Function]:
        """The state of each slice."""
        slices = unstacked(self.values_of(y), len(self.shares))
        return [function(self._space, each) for each in slices]

    def adjoints_of(self, p: np.ndarray) -> list[fd.Function]:
        """The adjoint of each slice, without its weight."""
        slices = unstacked(p, len(self.shares)) / self.shares[:, None]
        return [function(self._space, each) for each in slices]

    def weighted(self, slices: Sequence[np.ndarray]) -> np.ndarray:
        """The stack of each slice's values times its weight."""
        return stacked([share * own for share, own in zip(self.shares, slices, strict=True)])

    def adopts_matrices(self, other: "Equations") -> bool:
        """Take over another's K and Kᵀ if they equal its own, and say whether they do."""
        is_alike = self.symmetric == other.symmetric
        if not (is_alike and self.state.matrix.petsc.equal(other.state.matrix.petsc)):
            return False
        self.state.matrix = other.state.matrix
        self.adjoint.matrix = other.adjoint.matrix
        return True

    def values_of(self, y: np.ndarray) -> np.ndarray:
        """That state's nodal values."""
        return self.lifted + self.off_fixed(y)

    def unknown_of(self, state: np.ndarray) -> np.ndarray:
        """The unknown y that stands for a state's nodal values."""
        return self.off_fixed(state - self.lifted)

    def off_fixed(self, z: np.ndarray) -> np.ndarray:
        """z with zeros at the fixed nodes."""
        return np.where(self.fixed, 0.0, z)

    def prolongations(self) -> list[PETSc.Mat]:
        """Those of a subdivided mesh's levels in P1, from the finest down, or of a welded one."""
        model = self._model
        if model.state.contacts:
            conductivity = model.coefficients.conductivity
            return welding_prolongations(
                model.spaces, model.state.contacts, conductivity, self.fixed
            )
        # A drift needs the algebraic levels, which follow it.
        return nested_prolongations(self._space, self.fixed) if self.symmetric else []

    def to_upwind(self, form: AssembledForm) -> PETSc.Mat:
        """K or its transpose with lumped contacts, along which upwinding would else conduct."""
        lumpings = [contact.linear.lumping() for contact in self._model.state.contacts]
        free_parts = [Matrix(each, self.fixed, self.fixed).petsc for each in lumpings]
        return sum_of([form.matrix.petsc, *free_parts])

    def shift(self, share: float) -> None:
        """Add this share of the diagonal to K and to its transpose."""
        self.state.matrix.shift(share)
        if not self.symmetric:
            self.adjoint.matrix.shift(share)

    def _mass_with(self, diagonal: np.ndarray) -> Matrix:
        mass = sum_of([self.mass.petsc, diagonal_matrix(self.comm, diagonal)])
        return Matrix(mass, self.fixed, self.fixed)

    def _misfit(self, tangent: Tangent) -> tuple[Matrix, np.ndarray]:
        """M and Y, from the observations and the curvature of any nonlinearity."""
        model = self._model
        space = self._space
        mass = model.observations.matrix(space)
        load = model.observations.target_load(space) - product_of(mass, self.lifting)
        if tangent.adjoint is not None and model.state.is_nonlinear:
            y = tangent.state
            p = tangent.adjoint

            def curvature_of(z: Expr) -> fd.Form:
                v = fd.TestFunction(space)
                return curvature(model.state, model.observations.forms, y, p, z, v, tangent.convex)

            form = curvature_of(fd.TrialFunction(space))
            if not form.empty():
                mass = sum_of([mass, assembled(-form)])
                load += load_vector(self.fixed, curvature_of(self.lifting - y))
        return Matrix(mass, self.fixed, self.fixed), self.off_fixed(load)
