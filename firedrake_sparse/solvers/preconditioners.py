"""The preconditioners for Newton's matrix, from the cheapest to the surest.

A solve begins with the first, and moves on when one proves too weak. Its callers do not learn which
is in use, but only what it promises.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from ..common.errors import SolverError
from ..common.parallel import dot
from ..common.warning import warn
from ..discretisation.matrices import Matrix, Stiffness
from ..schemes.response import ControlDerivative
from .coupled import coupled_inverse
from .inverses import Inverse, stiffness_inverse
from .jacobian import NewtonMatrix, blocks
from .krylov import LinearMap
from .state_operator import StateOperator

# The Krylov iterations that a linear solve may take before the next preconditioner is tried. One
# that relies on a weak kind of multigrid gets more.
_MOST_ITERATIONS = 40
_MOST_ITERATIONS_OF_MULTIGRID = 200
# Block Gauss–Seidel leaves out K⁻¹ M K⁻¹ D. Beyond this norm of that, it is slow and loses digits.
_STRONGEST_COUPLING = 1e4
# It also needs rounding in K to be at most this share of K's smallest eigenvalue.
_TOLERATED_ROUNDING = 1e-7
# Damps Jacobi's method in P2, as the largest eigenvalues of the scaled matrix require.
_DAMPING = 0.6


@dataclass(frozen=True)
class Promise:
    """What may be relied on under a preconditioner.

    If the system `is_well_conditioned`, a small residual means a small error, and residuals may
    come from the matrices. If the preconditioner `is_exact`, it is the inverse of Newton's matrix
    in P1, except for any part of low rank. A linear solve should take at most `most_iterations`.
    """

    is_well_conditioned: bool
    is_exact: bool
    most_iterations: int


class Preconditioner(ABC):
    """A way to approximate the inverse of Newton's matrix."""

    def __init__(self) -> None:
        self._inverse: Inverse | None = None

    @abstractmethod
    def promise(self, operator: StateOperator) -> Promise: ...

    @abstractmethod
    def build(
        self, matrix: NewtonMatrix, operator: StateOperator, embedding: Matrix | None, is_last: bool
    ) -> LinearMap:
        """The approximate inverse of a matrix in P1, or in P2 with the `embedding` of P1.

        If this preconditioner `is_last`, no other can take over from it.
        """

    def close(self) -> None:
        """Free what the last `build` holds."""
        if self._inverse is not None:
            self._inverse.destroy()
        self._inverse = None


class BlockGaussSeidel(Preconditioner):
    """Solves for the state, the adjoint and the control in turn, leaving out the control's load."""

    def promise(self, operator: StateOperator) -> Promise:
        most = _MOST_ITERATIONS_OF_MULTIGRID if operator.cycles_with_drift else _MOST_ITERATIONS
        return Promise(is_well_conditioned=True, is_exact=False, most_iterations=most)

    def build(
        self, matrix: NewtonMatrix, operator: StateOperator, embedding: Matrix | None, is_last: bool
    ) -> LinearMap:
        equations = matrix.equations
        for_state = operator.forward.approximate
        for_adjoint = operator.transposed.approximate
        if embedding is not None and equations.is_stabilised:  # Jacobi's method would diverge.
            self._inverse = stiffness_inverse(equations.state.matrix.petsc, "direct", False)
            for_state = self._inverse
            for_adjoint = self._inverse.transposed
        elif embedding is not None:
            for_state = _two_level(equations.state.matrix, for_state, embedding)
            for_adjoint = _two_level(equations.adjoint.matrix, for_adjoint, embedding)

        def solve(residual: np.ndarray) -> np.ndarray:
            state, adjoint, rows = blocks(residual, matrix.size)
            dy = for_state(state)
            dp = for_adjoint(matrix.root_alpha * adjoint + equations.mass @ dy)
            return matrix.with_control(dy, dp, rows)

        return solve


class Coupled(Preconditioner):
    """Eliminates the control, and solves for the state and the adjoint together."""

    @abstractmethod
    def prolongations(self, operator: StateOperator) -> list[PETSc.Mat]:
        """Those of its cycle in P1, from the finest level down. The coarsest is factorised."""

    def build(
        self, matrix: NewtonMatrix, operator: StateOperator, embedding: Matrix | None, is_last: bool
    ) -> LinearMap:
        if embedding is None:
            prolongations = self.prolongations(operator)
        elif is_last:  # The last resort in P2 is to factorise it.
            prolongations = []
        else:
            prolongations = [embedding.petsc, *self.prolongations(operator)]
        inverse = self._inverse = coupled_inverse(matrix, prolongations)
        control = matrix.control

        def solve(residual: np.ndarray) -> np.ndarray:
            state, adjoint, rows = blocks(residual, matrix.size)
            state = state + control.load(np.zeros(matrix.size), rows / control.diagonal)
            paired = np.column_stack([state, adjoint]).ravel()
            dy, dp = inverse(paired).reshape(-1, 2).T
            return matrix.with_control(dy, matrix.root_alpha * dp, rows)

        return solve


class CoupledMultigrid(Coupled):
    """A V-cycle on the levels of K's multigrid."""

    def promise(self, operator: StateOperator) -> Promise:
        most = _MOST_ITERATIONS_OF_MULTIGRID
        return Promise(is_well_conditioned=False, is_exact=False, most_iterations=most)

    def prolongations(self, operator: StateOperator) -> list[PETSc.Mat]:
        return operator.prolongations()


class CoupledFactors(Coupled):
    """MUMPS's LU factors."""

    def promise(self, operator: StateOperator) -> Promise:
        return Promise(is_well_conditioned=False, is_exact=True, most_iterations=_MOST_ITERATIONS)

    def prolongations(self, operator: StateOperator) -> list[PETSc.Mat]:
        return []


class Preconditioners:
    """The preconditioners that remain for an `operator`, of which the first is in use."""

    def __init__(self, operator: StateOperator, dim: int) -> None:
        self.operator = operator
        self._remaining: list[Preconditioner] = [BlockGaussSeidel()]
        if operator.equations.is_stabilised:  # The cycle's smoother cannot follow a strong drift.
            self._remaining += [CoupledFactors()]
        elif operator.solver == "direct" and dim == 2:
            self._remaining += [CoupledFactors(), CoupledMultigrid()]
        else:  # In 3D the coupled factors cost far more than multigrid.
            self._remaining += [CoupledMultigrid(), CoupledFactors()]
        if not operator.rounding <= _TOLERATED_ROUNDING:
            self.strengthen()

    @property
    def promise(self) -> Promise:
        return self._remaining[0].promise(self.operator)

    def strengthen(self) -> bool:
        """Move on to the next preconditioner. Returns whether there was one."""
        if len(self._remaining) == 1:
            return False
        self._remaining.pop(0).close()
        operator = self.operator
        is_root = operator.equations.comm.rank == 0
        if operator.cycles_with_drift and self.promise.is_exact and is_root:
            warn(
                "solver",
                "multigrid is too weak for this velocity and this alpha, so MUMPS's factors take "
                "its place. They need more memory.",
            )
        return True

    def suit(self, control: ControlDerivative) -> None:
        """Move on if a Rayleigh quotient shows that this derivative in P1 couples too strongly."""
        if not self.promise.is_well_conditioned:
            return
        operator = self.operator
        dp = operator.probe
        du = -control.coupling(dp) / control.diagonal
        coupling = -dot(operator.equations.comm, dp, control.load(dp, du))
        if coupling > _STRONGEST_COUPLING * operator.observed:
            self.strengthen()

    def build(self, matrix: NewtonMatrix, embedding: Matrix | None = None) -> LinearMap:
        """The approximate inverse of a matrix, which lasts until the next is asked for.

        The matrix is in P1, or in P2 with the `embedding` of P1.
        """
        while True:
            current = self._remaining[0]
            current.close()
            try:
                return current.build(matrix, self.operator, embedding, len(self._remaining) == 1)
            except SolverError:
                if not self.strengthen():
                    raise

    def close(self) -> None:
        """Free the preconditioner in use, and the operator's inverses."""
        self._remaining[0].close()
        self.operator.close()


def _two_level(K: Stiffness, coarse: LinearMap, embedding: Matrix) -> LinearMap:
    """Approximate K⁻¹ in P2: smooth, correct in P1, and smooth again."""
    smooth = _DAMPING / K.diagonal

    def solve(load: np.ndarray) -> np.ndarray:
        z = smooth * load
        z += embedding @ coarse(embedding.transposed(load - K @ z))
        return z + smooth * (load - K @ z)

    return solve
