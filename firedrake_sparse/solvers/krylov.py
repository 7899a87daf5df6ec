"""Functions of NumPy arrays, as PETSc's matrices and preconditioners."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..common.errors import SolverError

# A linear map of the values that this rank owns.
LinearMap = Callable[[np.ndarray], np.ndarray]

# A state or an adjoint on its own is solved to this relative residual, within so many iterations.
_TOLERANCE = 1e-8
_MOST_ITERATIONS = 1000


class MapContext:
    """A linear map as the context of a PETSc matrix or preconditioner. It counts its `calls`."""

    def __init__(self, function: LinearMap) -> None:
        self.function = function
        self.calls = 0

    def mult(self, _: PETSc.Object, x: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array[:] = self.function(x.array_r)
        self.calls += 1

    apply = mult


def python_matrix(context: object, local_size: int, comm: MPI.Comm) -> PETSc.Mat:
    """A square PETSc matrix that leaves its work to a context."""
    sizes = (local_size, PETSc.DECIDE)
    return PETSc.Mat().createPython((sizes, sizes), context, comm=comm).setUp()


def solve_by_gmres(matrix: PETSc.Mat, preconditioner: LinearMap, load: np.ndarray) -> np.ndarray:
    solution, right = matrix.createVecs()
    right.array[:] = load
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("gmres")
    ksp.setTolerances(rtol=_TOLERANCE, atol=0, max_it=_MOST_ITERATIONS)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(MapContext(preconditioner))
    ksp.solve(right, solution)
    converged = ksp.is_converged
    ksp.destroy()
    if not converged:
        raise SolverError("multigrid could not solve the state equation. Use --solver direct.")
    return solution.array_r.copy()
