"""The optimality system's Jacobian and its block preconditioners, as PETSc Python objects.

The unknowns are (y, p, u) on each rank. The adjoint's rows are divided by √α, which gives all rows the
units of a load. No monolithic matrix is assembled: RSLS would copy a new part of it at every step.
"""

import math
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from ..common.errors import SolverError
from .controls import Linearisation
from .equations import Equations

Solve = Callable[[np.ndarray], np.ndarray]


def blocks(values: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return values[:size], values[size : 2 * size], values[2 * size :]


class NewtonMatrix:
    """The Jacobian in y, p and some of the control's unknowns."""

    def __init__(self, equations: Equations, alpha: float, control: Linearisation) -> None:
        self.equations, self.control = equations, control
        self.size, self.root_alpha = len(equations.fixed), math.sqrt(alpha)

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        equations, control = self.equations, self.control
        dy, dp, du = blocks(x, self.size)
        state = equations.stiffness @ dy - control.load(dp, du)
        adjoint = (equations.adjoint_stiffness @ dp - equations.mass @ dy) / self.root_alpha
        return np.concatenate([state, adjoint, control.diagonal * du + control.coupling(dp)])

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array[:] = self @ x.array_r

    def with_control(self, dy: np.ndarray, dp: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """A whole step, in which the control's rows change by `rows`."""
        return np.concatenate([dy, dp, (rows - self.control.coupling(dp)) / self.control.diagonal])

    def as_petsc(self) -> PETSc.Mat:
        sizes = (2 * self.size + len(self.control.diagonal), PETSc.DECIDE)
        return PETSc.Mat().createPython((sizes, sizes), self, comm=self.equations.comm).setUp()


class Jacobian:
    """What SNES holds. RSLS asks it for the part on the inactive set, which always includes y and p."""

    def __init__(
        self, equations: Equations, alpha: float, linearise: Callable[..., Linearisation]
    ) -> None:
        self.equations, self.alpha, self.linearise = equations, alpha, linearise
        self.adjoint = np.zeros(len(equations.fixed))
        # Is told of each matrix that a Newton step is about to solve.
        self.prepare: Callable[[NewtonMatrix], None] | None = None

    def restricted(self, free: np.ndarray) -> NewtonMatrix:
        return NewtonMatrix(self.equations, self.alpha, self.linearise(self.adjoint, free))

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        self.restricted(np.arange(x.local_size - 2 * len(self.adjoint))).mult(matrix, x, result)

    def createSubMatrix(
        self, matrix: PETSc.Mat, rows: PETSc.IS, _columns: PETSc.IS, _reuse: object
    ) -> PETSc.Mat:
        skipped = 2 * len(self.adjoint)
        restricted = self.restricted(
            rows.indices[skipped:] - matrix.getOwnershipRange()[0] - skipped
        )
        if self.prepare is not None:
            self.prepare(restricted)
        return restricted.as_petsc()


def sweep(matrix: NewtonMatrix, for_state: Solve, for_adjoint: Solve) -> Solve:
    """A preconditioner that solves for the state, the adjoint and the control in turn. It leaves out the load."""

    def solve(residual: np.ndarray) -> np.ndarray:
        state, adjoint, rows = blocks(residual, matrix.size)
        dy = for_state(state)
        return matrix.with_control(
            dy, for_adjoint(matrix.root_alpha * adjoint + matrix.equations.mass @ dy), rows
        )

    return solve


def together(matrix: NewtonMatrix, inverse: Solve) -> Solve:
    """A preconditioner that eliminates the control, and leaves y and p to an inverse from `coupled`."""

    def solve(residual: np.ndarray) -> np.ndarray:
        state, adjoint, rows = blocks(residual, matrix.size)
        state = state + matrix.control.load(np.zeros(matrix.size), rows / matrix.control.diagonal)
        dy, dp = inverse(np.column_stack([state, adjoint]).ravel()).reshape(-1, 2).T
        return matrix.with_control(dy, matrix.root_alpha * dp, rows)

    return solve


class Applying:
    """A function of arrays as the context of a PETSc matrix or preconditioner. It counts its calls."""

    def __init__(self, function: Solve) -> None:
        self.function, self.calls = function, 0

    def mult(self, _: PETSc.Object, x: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array[:] = self.function(x.array_r)
        self.calls += 1

    apply = mult


def by_krylov(matrix: PETSc.Mat, preconditioner: Solve, load: np.ndarray) -> np.ndarray:
    x, right = matrix.createVecs()
    right.array[:] = load
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("gmres")
    ksp.setTolerances(rtol=1e-8, atol=0, max_it=1000)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(Applying(preconditioner))
    ksp.solve(right, x)
    converged = ksp.is_converged
    ksp.destroy()
    if not converged:
        raise SolverError("multigrid could not solve the state equation. Use --solver direct.")
    return x.array_r.copy()
