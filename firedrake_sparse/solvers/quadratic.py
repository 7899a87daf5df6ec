"""One semismooth Newton step of the variational scheme in P2, from a solution in P1."""

import math

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..discretisation.matrices import Matrix, Stiffness
from ..discretisation.spaces import function
from ..errors import SolverError
from ..schemes.equations import Equations
from ..schemes.variational import control_derivative, control_load
from ..solution import Solution
from .jacobian import BlockPreconditioner, NewtonMatrix, Solve, blocks
from .petsc_options import CONTROL_ERROR

# The step only has to be right to a few per cent.
_TOLERANCE = 3e-3
# Damps Jacobi's method, which the largest eigenvalues of D⁻¹K need.
_SMOOTHING = 0.6


def newton_step(solution: Solution, linear_solve: Solve) -> tuple[fd.Function, fd.Function]:
    """The adjoint in P2, before and after. `linear_solve` inverts the P1 stiffness matrix, exactly or not."""
    data = solution._data
    space = fd.FunctionSpace(data.mesh, "CG", 2)
    equations = Equations(data, space)
    fixed = equations.fixed
    y, p = (
        np.where(fixed, 0.0, fd.Function(space).interpolate(z).dat.data_ro) for z in (solution.state, solution.adjoint)
    )

    control = data.kinked_control(solution.adjoint)
    state_rows, adjoint_rows = equations.residuals(y, p, control_load(data, control, space, fixed))
    # The residual is exact. The Jacobian need not be, and spreads the free set over each of its cells.
    free = function(data.spaces.constant, control.free_share())
    matrix = NewtonMatrix(equations, data.problem.alpha, control_derivative(data, free, space, fixed)).as_petsc()
    step, residual = matrix.createVecs()
    residual.array[:] = np.concatenate([state_rows, adjoint_rows / math.sqrt(data.problem.alpha)])

    embedding = Matrix(fd.interpolate(fd.TrialFunction(data.spaces.linear), space), fixed, data.boundaries.fixed)
    ksp = PETSc.KSP().create(data.comm)
    ksp.setOperators(matrix)
    ksp.setType("gmres")
    ksp.setGMRESRestart(200)
    ksp.setTolerances(rtol=_TOLERANCE, atol=0, max_it=2000)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(BlockPreconditioner(_two_level(equations.stiffness, embedding, linear_solve)))
    ksp.setOptionsPrefix(CONTROL_ERROR)
    ksp.setFromOptions()
    ksp.solve(residual, step)
    converged = ksp.is_converged
    ksp.destroy()
    matrix.destroy()
    if not converged:
        raise SolverError("the linear solve for the estimate of the control's error did not converge.")
    return function(space, p), function(space, p - blocks(step.array_r, len(fixed))[1])


def _two_level(stiffness: Stiffness, embedding: Matrix, coarse: Solve) -> Solve:
    """Approximately K⁻¹ in P2: smooth, correct in P1, and smooth again."""
    smooth = _SMOOTHING / stiffness.diagonal

    def solve(load: np.ndarray) -> np.ndarray:
        z = smooth * load
        z += embedding @ coarse(embedding.transposed(load - stiffness @ z))
        return z + smooth * (load - stiffness @ z)

    return solve
