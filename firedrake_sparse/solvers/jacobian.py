"""The optimality system's Jacobian and its block preconditioner, as PETSc Python objects.

The unknowns are (y, p, u) on each rank. The adjoint's rows are divided by √α, which gives all rows the
units of a load. No monolithic matrix is assembled: RSLS would copy a new part of it at every step.
"""

import math
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from ..schemes.base import Linearisation
from ..schemes.equations import Equations

Solve = Callable[[np.ndarray], np.ndarray]


def blocks(values: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return values[:size], values[size : 2 * size], values[2 * size :]


class NewtonMatrix:
    """The Jacobian in y, p and some of the control's unknowns."""

    def __init__(self, equations: Equations, alpha: float, control: Linearisation) -> None:
        self.equations, self.control = equations, control
        self.size, self.root_alpha = len(equations.fixed), math.sqrt(alpha)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        K, M, control = self.equations.stiffness, self.equations.mass, self.control
        dy, dp, du = blocks(x.array_r, self.size)
        state, adjoint, rows = blocks(result.array, self.size)
        state[:] = K @ dy - control.load(dp, du)
        adjoint[:] = (K @ dp - M @ dy) / self.root_alpha
        rows[:] = control.diagonal * du + control.coupling(dp)

    def as_petsc(self) -> PETSc.Mat:
        sizes = (2 * self.size + len(self.control.diagonal), PETSc.DECIDE)
        return PETSc.Mat().createPython((sizes, sizes), self, comm=self.equations.comm).setUp()


class Jacobian:
    """What SNES holds. RSLS asks it for the part on the inactive set, which always includes y and p."""

    def __init__(self, equations: Equations, alpha: float, linearise: Callable[..., Linearisation]) -> None:
        self.equations, self.alpha, self.linearise = equations, alpha, linearise
        self.adjoint = np.zeros(len(equations.fixed))

    def restricted(self, free: np.ndarray) -> NewtonMatrix:
        return NewtonMatrix(self.equations, self.alpha, self.linearise(self.adjoint, free))

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        self.restricted(np.arange(x.local_size - 2 * len(self.adjoint))).mult(matrix, x, result)

    def createSubMatrix(self, matrix: PETSc.Mat, rows: PETSc.IS, _columns: PETSc.IS, _reuse: object) -> PETSc.Mat:
        skipped = 2 * len(self.adjoint)
        return self.restricted(rows.indices[skipped:] - matrix.getOwnershipRange()[0] - skipped).as_petsc()


class BlockPreconditioner:
    """Solve for the state, then the adjoint, then the control: only the control's load is left out."""

    def __init__(self, solve: Solve) -> None:
        self.solve = solve

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        matrix: NewtonMatrix = pc.getOperators()[1].getPythonContext()
        state, adjoint, rows = blocks(residual.array_r, matrix.size)
        dy, dp, du = blocks(result.array, matrix.size)
        dy[:] = self.solve(state)
        dp[:] = self.solve(matrix.root_alpha * adjoint + matrix.equations.mass @ dy)
        du[:] = (rows - matrix.control.coupling(dp)) / matrix.control.diagonal
