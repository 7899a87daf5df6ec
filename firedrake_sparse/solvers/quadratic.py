"""One semismooth Newton step of the variational scheme in P2, on the curved geometry, from a solution in P1."""

import math
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl import Form
from ufl.core.expr import Expr

from ..common.errors import SolverError
from ..common.parallel import anywhere, dot
from ..discretisation.matrices import Matrix, load_vector
from ..discretisation.patches import Facets
from ..discretisation.quadrature import DATA_DEGREE
from ..discretisation.spaces import function
from ..forms.bending import bending_residual, moved
from ..model.model import Model
from .equations import Equations, Tangent
from .jacobian import Applying, NewtonMatrix, Solve, blocks
from .ladder import Ladder
from .petsc_options import CONTROL_ERROR
from .projected_control import control_derivative, control_load, within_budget
from .solution import Solution, model_of

# The step only has to be right to a few per cent.
_TOLERANCE = 3e-3
# GMRES holds this many vectors.
_RESTART = 40
# How often GMRES may find that it took the step for larger than it is, and go on.
_PASSES = 5


@dataclass(frozen=True)
class Improvement:
    """The adjoint after the step, as UFL; what the singular points add to that, in P1; and the nodal change by both."""

    adjoint: Expr
    remainder: fd.Function
    change: np.ndarray
    beta: float


def newton_step(solution: Solution, ladder: Ladder, remainder: np.ndarray) -> Improvement:
    """`remainder` gives for each vertex the error that P2 leaves on its edges, as a multiple of what it removes."""
    model = model_of(solution)
    spaces, linear, curving = model.spaces, model.spaces.linear, model.curving
    space = fd.FunctionSpace(spaces.mesh, "CG", 2)
    equations = Equations(model, space, Tangent(solution.state, solution.adjoint))
    fixed, alpha = equations.fixed, model.control.alpha
    embedding = Matrix(fd.interpolate(fd.TrialFunction(linear), space), np.zeros_like(fixed))
    state, p = (embedding @ z.dat.data_ro for z in (solution.state, solution.adjoint))
    y = np.where(fixed, 0.0, state - equations.lifting.dat.data_ro)

    patch, coarse_fixed = model.patch, model.dirichlet.fixed
    control, beta = within_budget(model, solution.adjoint, solution.beta)
    rows = np.array(
        equations.residuals(
            y, p, control_load(patch, control, space, fixed), precise=ladder.coupled
        )
    )
    if curving.exists:
        u = patch.function(1, control.control_projection(patch.nodes(1)))
        rows += [
            _where_finite(load_vector(fixed, form)) for form in _bending(model, solution, u, space)
        ]
    residual = np.concatenate([rows[0], rows[1] / math.sqrt(float(alpha))])

    # The residual is exact. The Jacobian need not be, and spreads the free set over each of its cells.
    derivative = control_derivative(model, control, 0, space, fixed)
    coarse = NewtonMatrix(
        ladder.equations,
        float(alpha),
        control_derivative(model, control, 0, linear, coarse_fixed).load,
    )
    matrix = NewtonMatrix(equations, float(alpha), derivative.load)
    ladder.match(coarse.control)
    inner = embedding.without(fixed, coarse_fixed)
    steps = blocks(_solve(matrix, residual, ladder, inner), len(fixed))[:2]

    adjoint, change, added = function(space, p - steps[1]), -steps[1], fd.Function(linear)
    if anywhere(spaces.comm, remainder):
        # P2 adds a bubble to each edge. Those at a singular point, enlarged, pull on the P1 system as the rest would.
        factor = 2 * (embedding @ remainder)
        at_vertices = (
            fd.Function(linear).interpolate(function(space, step)).dat.data_ro for step in steps
        )
        bubbles = [
            factor * (step - embedding @ z) for step, z in zip(steps, at_vertices, strict=True)
        ]
        pull = np.concatenate(
            [
                inner.transposed(part)
                for part in blocks(matrix @ np.concatenate(bubbles), len(fixed))[:2]
            ]
        )
        added = function(linear, blocks(_solve(coarse, pull, ladder), len(coarse_fixed))[1])
        change = change + embedding @ added.dat.data_ro
    if curving.exists and not isinstance(patch, Facets):
        # The step's values belong to the displaced points.
        adjoint = adjoint - fd.dot(curving.displacement, fd.grad(solution.adjoint))
    return Improvement(adjoint, added, change, max(beta + derivative.beta(change), 0))


def _bending(
    model: Model, solution: Solution, u: fd.Function, space: fd.FunctionSpace
) -> list[Form]:
    """The change in the residual of each equation on the bent mesh, whose Dirichlet nodes have other data."""
    state, observation, loads, V = (
        model.state,
        model.observation,
        model.loads,
        model.curving.displacement,
    )
    there, here = (
        model.dirichlet.lifting(space, lambda datum: moved(datum, V)),
        model.dirichlet.lifting(space),
    )
    lift = function(space, _where_finite(there.dat.data_ro - here.dat.data_ro))
    v, degree = fd.TestFunction(space), DATA_DEGREE[model.spaces.dim]
    misfit = observation.measure.restrict(solution.state) - loads.target.linear
    return [
        bending_residual(
            state,
            solution.state,
            model.control.as_source(u) + loads.source.linear,
            model.control.as_flux(u),
            v,
            V,
            degree,
        )
        + state.linearised(solution.state).form(lift, v),
        bending_residual(
            state.adjoint(solution.state),
            solution.adjoint,
            misfit,
            observation.as_flux(solution.state),
            v,
            V,
            degree,
        )
        - observation.product(lift, v, degree),
    ]


def _where_finite(change: np.ndarray) -> np.ndarray:
    """A datum need not be defined just outside the domain, where a displaced point may lie. It then does not move."""
    return np.where(np.isfinite(change), change, 0.0)


def _solve(
    matrix: NewtonMatrix, residual: np.ndarray, ladder: Ladder, embedding: Matrix | None = None
) -> np.ndarray:
    while (
        step := _gmres(matrix, residual, ladder.preconditioner(matrix, embedding), ladder.patience)
    ) is None:
        if not ladder.climb():
            raise SolverError(
                "the linear solve for the estimate of the control's error did not converge."
            )
    return step


def _gmres(
    matrix: NewtonMatrix, residual: np.ndarray, preconditioner: Solve, limit: int
) -> np.ndarray | None:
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
