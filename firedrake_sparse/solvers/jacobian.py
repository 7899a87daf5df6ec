"""The optimality system's Jacobian, as PETSc Python objects.

On each rank the unknowns are y, p and the control's own, u. The adjoint's rows are divided by √α,
which gives all rows the units of a load. No monolithic matrix is assembled, since RSLS would copy a
new part of it at every step.
"""

import math
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from ..schemes.response import ControlDerivative
from .equations import Equations
from .krylov import python_matrix


def blocks(values: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Views of the parts of y, p and u, where y has this `size`."""
    return values[:size], values[size : 2 * size], values[2 * size :]


class NewtonMatrix:
    """The Jacobian in y, p and the control's free unknowns."""

    def __init__(self, equations: Equations, alpha: float, control: ControlDerivative) -> None:
        self.equations = equations
        self.control = control
        self.size = len(equations.fixed)
        self.root_alpha = math.sqrt(alpha)

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        equations = self.equations
        control = self.control
        dy, dp, du = blocks(x, self.size)
        state = equations.state.apply(dy) - control.load(dp, du)
        adjoint = (equations.adjoint.apply(dp) - equations.mass @ dy) / self.root_alpha
        return np.concatenate([state, adjoint, control.diagonal * du + control.coupling(dp)])

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array[:] = self @ x.array_r

    def with_control(self, dy: np.ndarray, dp: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Complete a step by the δu with which the control's rows change by `rows`."""
        du = (rows - self.control.coupling(dp)) / self.control.diagonal
        return np.concatenate([dy, dp, du])

    def as_petsc(self) -> PETSc.Mat:
        return python_matrix(self, 2 * self.size + len(self.control.diagonal), self.equations.comm)


class Jacobian:
    """The context of SNES's matrix. RSLS asks it for the part on the inactive set.

    That set always includes y and p, each of this `size`. `restricted` takes the indices of the
    control's unknowns in it. `prepare` is told of each matrix that a step is about to solve with.
    """

    def __init__(
        self,
        size: int,
        restricted: Callable[[np.ndarray], NewtonMatrix],
        prepare: Callable[[NewtonMatrix], None],
    ) -> None:
        self._always_free = 2 * size
        self._restricted = restricted
        self._prepare = prepare
        self._whole: NewtonMatrix | None = None

    def fix_whole(self) -> None:
        """Make the matrix of the present iterate, for a SNES that asks for no part of it."""
        self._whole = self._restricted(np.empty(0, int))
        self._prepare(self._whole)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        whole = self._whole or self._restricted(np.arange(x.local_size - self._always_free))
        whole.mult(matrix, x, result)

    def createSubMatrix(
        self, matrix: PETSc.Mat, rows: PETSc.IS, _columns: PETSc.IS, _reuse: object
    ) -> PETSc.Mat:
        first_of_control = matrix.getOwnershipRange()[0] + self._always_free
        restricted = self._restricted(rows.indices[self._always_free :] - first_of_control)
        self._prepare(restricted)
        return restricted.as_petsc()

    def release(self) -> None:
        """Let go of the callbacks. PETSc's references would keep their meshes alive."""
        del self._restricted
        del self._prepare
        self._whole = None
