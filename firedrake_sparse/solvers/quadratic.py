"""One Newton step of the variational scheme in P2, on the curved geometry, from a solution in P1.

The step shows what the solution misses, and the estimate of the control's error is made of it.
"""

import math
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from ..common.errors import SolverError
from ..common.parallel import anywhere, dot
from ..discretisation.matrices import Matrix
from ..discretisation.quadrature import DATA_DEGREE
from ..discretisation.spaces import function
from ..forms.bending import bending_residual, moved
from ..meshes.internals import assemble_vector
from ..model.cost_weights import CostWeights
from ..model.misfit import product_of
from ..schemes.budget import law_of
from ..schemes.variational import Variational
from .equations import Equations, Tangent
from .jacobian import NewtonMatrix, blocks
from .krylov import LinearMap, MapContext, python_matrix
from .petsc_options import CONTROL_ERROR
from .preconditioners import Preconditioners
from .solution import Solution, model_of, weights_of

# The step only has to be right to a few per cent.
_TOLERANCE = 3e-3
# GMRES holds this many vectors.
_RESTART = 40
# How often GMRES may find that it took the step for larger than it is, and go on.
_PASSES = 5
_NO_UNKNOWNS = np.empty(0, int)


@dataclass(frozen=True)
class Improvement:
    """The `adjoint` and the `beta` after the step.

    `remainder` is what the singular points add to that adjoint, in P1. `change` has the nodal
    values in P2 of what both change.
    """

    adjoint: Expr
    remainder: fd.Function
    change: np.ndarray
    beta: float


def quadratic_step(
    solution: Solution, preconditioners: Preconditioners, remainder: np.ndarray
) -> Improvement:
    """Take the step, with the preconditioners of the solution's own system.

    `remainder` has, for each vertex, the error that P2 leaves on its edges, as a multiple of the
    error that it removes there.
    """
    model = model_of(solution)
    linear = model.spaces.linear
    space = fd.FunctionSpace(model.spaces.mesh, "CG", 2)
    equations = Equations(model, space, Tangent(solution.state, solution.adjoint))
    embedding = Matrix(
        fd.interpolate(fd.TrialFunction(linear), space), np.zeros_like(equations.fixed)
    )
    free_embedding = embedding.without(equations.fixed, model.dirichlet.fixed)
    y = equations.unknown_of(embedding @ solution.state.dat.data_ro)
    p = embedding @ solution.adjoint.dat.data_ro

    # The residual is exact. The Jacobian need not be, and spreads the free set over its cells.
    fine_control = law_of(Variational(model, space, free_degree=0))
    coarse_control = law_of(Variational(model, free_degree=0))
    response = fine_control.respond(solution.adjoint.dat.data_ro, weights_of(solution))
    weights = response.weights
    derivative = fine_control.derivative(response, _NO_UNKNOWNS)
    fine = NewtonMatrix(equations, weights.alpha, derivative)
    coarse_derivative = coarse_control.derivative(response, _NO_UNKNOWNS)
    coarse = NewtonMatrix(preconditioners.operator.equations, weights.alpha, coarse_derivative)

    precise = not preconditioners.promise.is_well_conditioned
    rows = np.array(equations.residuals(y, p, response.load, precise))
    if model.curving.exists:
        rows += equations.off_fixed(_where_finite(_bending(solution, weights, space)))
    residual = np.concatenate([rows[0], rows[1] / fine.root_alpha])
    preconditioners.suit(coarse_derivative)
    dy, dp, _ = blocks(_solve(fine, residual, preconditioners, free_embedding), fine.size)

    change = -dp
    added = fd.Function(linear)
    if anywhere(model.spaces.comm, remainder):
        # P2 adds a bubble to each edge. Those at a singular point, enlarged, pull on the P1 system
        # as the rest of the error would.
        factor = 2 * (embedding @ remainder)
        bubbles = [factor * _bubbles(function(space, step), embedding, linear) for step in (dy, dp)]
        pulls = blocks(fine @ np.concatenate(bubbles), fine.size)[:2]
        pull = np.concatenate([free_embedding.transposed(part) for part in pulls])
        _, further, _ = blocks(_solve(coarse, pull, preconditioners), coarse.size)
        added = function(linear, further)
        change = change + embedding @ further
    adjoint = function(space, p - dp)
    if model.curving.exists:
        adjoint = model.patch.where_bent(adjoint, solution.adjoint, model.curving.displacement)
    return Improvement(adjoint, added, change, max(weights.beta + derivative.beta(change), 0))


def _bubbles(field: fd.Function, embedding: Matrix, linear: fd.FunctionSpace) -> np.ndarray:
    """What a field in P2 has beyond its interpolant in P1."""
    return field.dat.data_ro - embedding @ fd.Function(linear).interpolate(field).dat.data_ro


def _bending(solution: Solution, weights: CostWeights, space: fd.FunctionSpace) -> np.ndarray:
    """What the bent mesh changes in each equation's residual, by its Dirichlet values too."""
    model = model_of(solution)
    patch = model.patch
    place = model.control.place
    y = solution.state
    V = model.curving.displacement
    v = fd.TestFunction(space)
    degree = DATA_DEGREE[model.spaces.dim]
    there = model.dirichlet.lifting(space, lambda datum: moved(datum, V))
    here = model.dirichlet.lifting(space)
    lift = function(space, _where_finite(there.dat.data_ro - here.dat.data_ro))

    kinked = model.kinks.of(solution.adjoint, weights)
    u = patch.function(1, kinked.control_projection(patch.nodes(1)))
    source = place.as_source(u) + model.source.linear
    of_state = bending_residual(model.state, y, source, place.as_flux(u), v, V, degree)
    of_state += model.state.linearised(y).form(lift, v)

    load = model.observations.adjoint_load(y)
    adjoint = model.state.adjoint(y)
    of_adjoint = bending_residual(adjoint, solution.adjoint, load.source, load.flux, v, V, degree)
    rows = np.array([assemble_vector(of_state), assemble_vector(of_adjoint)])
    if not model.state.homogeneous:
        rows[1] -= product_of(model.observations.matrix(space), lift)
    return rows


def _where_finite(change: np.ndarray) -> np.ndarray:
    """A displaced point may lie where a datum is not defined. That datum then does not change."""
    return np.where(np.isfinite(change), change, 0.0)


def _solve(
    matrix: NewtonMatrix,
    residual: np.ndarray,
    preconditioners: Preconditioners,
    embedding: Matrix | None = None,
) -> np.ndarray:
    """Solve with the first preconditioner that is strong enough."""
    while True:
        preconditioner = preconditioners.build(matrix, embedding)
        step = _gmres(matrix, residual, preconditioner, preconditioners.promise.most_iterations)
        if step is not None:
            return step
        if not preconditioners.strengthen():
            raise SolverError(
                "the linear solve for the estimate of the control's error did not converge."
            )


def _gmres(
    matrix: NewtonMatrix, residual: np.ndarray, preconditioner: LinearMap, most_iterations: int
) -> np.ndarray | None:
    """Solve until the preconditioned residual is small beside the step. None if that fails.

    y and p are each measured in units of their own step, which is only known once it is solved.
    """
    comm = matrix.equations.comm
    rest = guess = preconditioner(residual)
    step = np.zeros_like(residual)
    for _ in range(_PASSES):
        norms = [math.sqrt(dot(comm, part, part)) for part in blocks(guess, matrix.size)[:2]]
        units = np.repeat([norm or 1.0 for norm in norms], matrix.size)
        if dot(comm, rest / units, rest / units) <= (2 * _TOLERANCE) ** 2:
            return step
        correction = _scaled_gmres(matrix, preconditioner, rest, units, 2 * most_iterations)
        if correction is None:
            break
        guess = step = step + correction
        rest = preconditioner(residual - matrix @ step)
    return None


def _scaled_gmres(
    matrix: NewtonMatrix,
    preconditioner: LinearMap,
    rest: np.ndarray,
    units: np.ndarray,
    most_iterations: int,
) -> np.ndarray | None:
    """Solve for a preconditioned residual, to an absolute tolerance in these `units`."""
    comm = matrix.equations.comm
    context = MapContext(lambda x: preconditioner(matrix @ (units * x)) / units)
    operator = python_matrix(context, len(rest), comm)
    x, load = operator.createVecs()
    load.array[:] = rest / units
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(operator)
    ksp.setType("gmres")
    ksp.setGMRESRestart(_RESTART)
    ksp.setTolerances(rtol=0, atol=_TOLERANCE, max_it=most_iterations)
    ksp.getPC().setType("none")
    ksp.setOptionsPrefix(CONTROL_ERROR)
    ksp.setFromOptions()
    ksp.solve(load, x)
    converged = ksp.is_converged
    ksp.destroy()
    operator.destroy()
    return units * x.array_r if converged else None
