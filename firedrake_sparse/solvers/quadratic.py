"""One semismooth Newton step of the variational scheme in P2, on the curved geometry, from a solution in P1."""

import math
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..discretisation.matrices import Matrix, load_vector
from ..discretisation.spaces import function
from ..errors import SolverError
from ..parallel import anywhere, dot
from ..schemes.curved import curved_lifting, shape_residuals, where_finite
from ..schemes.equations import Equations
from ..schemes.variational import control_derivative, control_load
from ..solution import Solution
from .jacobian import Applying, NewtonMatrix, Solve, blocks
from .ladder import Ladder
from .petsc_options import CONTROL_ERROR

# The step only has to be right to a few per cent.
_TOLERANCE = 3e-3
# GMRES holds this many vectors.
_RESTART = 40
# How often GMRES may find that it took the step for larger than it is, and go on.
_PASSES = 5


@dataclass(frozen=True)
class Improvement:
    """The adjoint after the step, as UFL; what the singular points add to that, in P1; and the nodal change by both."""

    adjoint: Any
    remainder: fd.Function
    change: np.ndarray


def newton_step(solution: Solution, ladder: Ladder, remainder: np.ndarray) -> Improvement:
    """`remainder` gives for each vertex the error that P2 leaves on its edges, as a multiple of what it removes."""
    data, linear = solution._data, solution._data.spaces.linear
    space = fd.FunctionSpace(data.mesh, "CG", 2)
    equations = Equations(data, space)
    fixed, root_alpha = equations.fixed, math.sqrt(data.problem.alpha)
    embedding = Matrix(fd.interpolate(fd.TrialFunction(linear), space), np.zeros_like(fixed))
    state, p = (embedding @ z.dat.data_ro for z in (solution.state, solution.adjoint))
    y = np.where(fixed, 0.0, state - equations.lifting.dat.data_ro)

    control = data.kinked_control(solution.adjoint)
    rows = list(equations.residuals(y, p, control_load(data, control, space, fixed), precise=ladder.coupled))
    if data.curving.exists:
        u = function(data.spaces.broken_linear, control.control_projection(np.eye(data.spaces.dim + 1)))
        lift = curved_lifting(data, space)
        for index, form in enumerate(shape_residuals(data, solution.state, solution.adjoint, u, lift)):
            rows[index] = rows[index] + where_finite(load_vector(fixed, form))
    residual = np.concatenate([rows[0], rows[1] / root_alpha])

    # The residual is exact. The Jacobian need not be, and spreads the free set over each of its cells.
    free = function(data.spaces.constant, control.free_share())
    coarse_fixed = data.boundaries.fixed
    coarse = NewtonMatrix(ladder.equations, data.problem.alpha, control_derivative(data, free, linear, coarse_fixed))
    matrix = NewtonMatrix(equations, data.problem.alpha, control_derivative(data, free, space, fixed))
    ladder.match(coarse.control)
    inner = embedding.without(fixed, coarse_fixed)
    steps = blocks(_solve(matrix, residual, ladder, inner), len(fixed))[:2]

    adjoint, change, added = function(space, p - steps[1]), -steps[1], fd.Function(linear)
    if anywhere(data.comm, remainder):
        # P2 adds a bubble to each edge. Those at a singular point, enlarged, pull on the P1 system as the rest would.
        factor = 2 * (embedding @ remainder)
        at_vertices = (fd.Function(linear).interpolate(function(space, step)).dat.data_ro for step in steps)
        bubbles = [factor * (step - embedding @ z) for step, z in zip(steps, at_vertices, strict=True)]
        pull = np.concatenate(
            [inner.transposed(part) for part in blocks(matrix @ np.concatenate(bubbles), len(fixed))[:2]]
        )
        added = function(linear, blocks(_solve(coarse, pull, ladder), len(coarse_fixed))[1])
        change = change + embedding @ added.dat.data_ro
    if data.curving.exists:
        # The step's values belong to the displaced points.
        adjoint = adjoint - fd.dot(data.curving.displacement, fd.grad(solution.adjoint))
    return Improvement(adjoint, added, change)


def _solve(matrix: NewtonMatrix, residual: np.ndarray, ladder: Ladder, embedding: Matrix | None = None) -> np.ndarray:
    while (step := _gmres(matrix, residual, ladder.preconditioner(matrix, embedding), ladder.patience)) is None:
        if not ladder.climb():
            raise SolverError("the linear solve for the estimate of the control's error did not converge.")
    return step


def _gmres(matrix: NewtonMatrix, residual: np.ndarray, preconditioner: Solve, limit: int) -> np.ndarray | None:
    """It ends on the preconditioned residual, with y and p each in units of its own step. None if it fails."""
    comm, sizes = matrix.equations.comm, (len(residual), PETSc.DECIDE)
    rest = guess = preconditioner(residual)
    step = np.zeros_like(residual)
    for _ in range(_PASSES):
        norms = [math.sqrt(dot(comm, part, part)) for part in blocks(guess, matrix.size)[:2]]
        units = np.repeat([norm or 1.0 for norm in norms], matrix.size)
        if dot(comm, rest / units, rest / units) <= (2 * _TOLERANCE) ** 2:
            return step
        context = Applying(lambda x, units=units: preconditioner(matrix @ (units * x)) / units)  # type: ignore[misc]
        operator = PETSc.Mat().createPython((sizes, sizes), context, comm=comm).setUp()
        x, load = operator.createVecs()
        load.array[:] = rest / units
        ksp = PETSc.KSP().create(comm)
        ksp.setOperators(operator)
        ksp.setType("gmres")
        ksp.setGMRESRestart(_RESTART)
        ksp.setTolerances(rtol=0, atol=_TOLERANCE, max_it=2 * limit)
        ksp.getPC().setType("none")
        ksp.setOptionsPrefix(CONTROL_ERROR)
        ksp.setFromOptions()
        ksp.solve(load, x)
        converged = ksp.is_converged
        ksp.destroy()
        operator.destroy()
        if not converged:
            break
        guess = step = step + units * x.array_r
        rest = preconditioner(residual - matrix @ step)
    return None
