"""One solve, from a problem and a mesh to a `Solution`."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..common.errors import InputError, SolverError, require_type
from ..common.stack import entry_point
from ..common.warning import issue
from ..discretisation.spaces import function
from ..inputs.faults import require_control
from ..inputs.options import Options, PetscOptions
from ..inputs.problem import Problem
from ..meshes.origins import accept_mesh
from ..model.checks import check_data
from ..model.cost_weights import CostWeights
from ..model.model import Model
from ..results.actuators import actuators_of
from ..results.doubts import doubts_about_model
from ..schemes import control_class
from .continuation import alpha_to_start_from, towards_zero
from .equations import Tangent
from .limited import STRIDE, Found, within_limits
from .newton import Iterate
from .nonlinear import NonlinearSystem
from .penalised import optimum_of
from .petsc_options import inserted, warn_of_unused
from .sensitivity import with_sensitivity
from .solution import Solution, model_of, require_limits, require_solution, weights_of
from .system import System

# PETSc's error codes.
_BAD_OPTION = (62, 63, 86, 92)
_OUT_OF_MEMORY = 55


@dataclass(frozen=True)
class Guess:
    """A state and an adjoint to start from, with the α and β that they had, if those are known."""

    state: fd.Function
    adjoint: fd.Function
    weights: CostWeights | None = None


@entry_point
def solve(
    problem: Problem,
    mesh: fd.MeshGeometry,
    scheme: str = Options.scheme,
    *,
    solver: str = Options.solver,
    solver_options: PetscOptions | None = None,
    guess: Solution | None = None,
) -> Solution:
    """The optimal control on this mesh. Raises `SolverError` if Newton's method does not converge.

    `solver` is "direct" (MUMPS) or "iterative" (multigrid), and `solver_options` are PETSc's.
    `guess` is a solution on the same mesh to start from, for instance for a nearby α or β.
    If no control keeps the problem's limits, it raises `LimitsError`.
    """
    require_type("problem", problem, Problem)
    require_control(problem)
    if problem.layout is not None:
        raise InputError("layout: is not found by solve, which keeps its mesh. Use adapt.")
    if problem.actuators:
        raise InputError("actuators: are not solved for by solve. Use adapt, with max_levels=1.")
    options = Options(scheme=scheme, solver=solver, solver_options=solver_options)
    accept_mesh(mesh)
    start = None
    if guess is not None:
        require_solution(guess, "guess")
        if guess.mesh is not mesh:
            raise InputError("guess: must be a solution on the same mesh.")
        weights = weights_to_start_from(guess) if problem.alpha == guess.problem.alpha else None
        # Another problem's γ may be far too large.
        weights = weights and replace(weights, gamma=0.0)
        start = Guess(guess.state, guess.adjoint, weights)
    model = checked_model(problem, mesh, options.solver)
    issue(doubts_about_model(model), mesh.comm.rank)
    with system_for(model, options.scheme, options.solver, options.solver_options, start) as system:
        solution = solution_of(system, start)
    require_limits(solution)
    return solution


def checked_model(
    problem: Problem, mesh: fd.MeshGeometry, solver: str, coarser: Model | None = None
) -> Model:
    """A model that is ready to be solved. It shares the files that a `coarser` one has read."""
    model = Model(problem, mesh, coarser.library if coarser else None)
    check_data(model, first=coarser is None)
    return with_sensitivity(model, solver)


def weights_to_start_from(solution: Solution) -> CostWeights:
    """The α, β and γ from which the solve of a nearby problem starts."""
    weights = weights_of(solution)
    if weights.gamma and not model_of(solution).limits.are_met(solution.state.dat.data_ro):
        # The last stride shows again whether they can be.
        weights = replace(weights, gamma=weights.gamma / STRIDE)
    if solution.optimality_gap is None:
        return weights
    alpha = alpha_to_start_from(weights.alpha, solution.optimality_gap, solution.objective)
    return replace(weights, alpha=alpha)


@contextmanager
def system_for(
    model: Model,
    scheme: str,
    solver: str,
    options: PetscOptions | None = None,
    guess: Guess | None = None,
    should_stop: Callable[[], bool] = lambda: False,
) -> Iterator[System]:
    """A system that lives under these PETSc options, and whose factors are freed at the end."""
    kind = NonlinearSystem if model.state.is_nonlinear else System
    near = None if guess is None else Tangent(guess.state, guess.adjoint)
    with petsc_errors_explained(options, model.spaces.comm):
        system = kind(control_class(scheme)(model), solver, near, should_stop)
        try:
            yield system
        finally:
            system.close()


@contextmanager
def petsc_errors_explained(options: PetscOptions | None, comm: MPI.Comm) -> Iterator[None]:
    """Work under a user's PETSc options, and report those that are refused or not used."""
    try:
        with inserted(options or {}, override=True):
            yield
            if options and comm.rank == 0:
                warn_of_unused(options)
    except PETSc.Error as error:
        if error.ierr in _BAD_OPTION:
            cause = str(error).rpartition("] ")[2]
            raise InputError(f"solver.options: PETSc refused an option: {cause}") from error
        if error.ierr == _OUT_OF_MEMORY and comm.size == 1:
            raise SolverError(
                "PETSc ran out of memory. Use --solver iterative, or more nodes."
            ) from error
        raise


def solution_of(system: System, guess: Guess | None = None, tolerated_gap: float = 0.0) -> Solution:
    """Solve a system for its problem's own α. If that is 0, a `tolerated_gap` may end it early."""
    solve_from = partial(_optimum_from, system, tolerated_gap)
    return _solution(system, within_limits(system, _first_iterate(system, guess), solve_from))


def _optimum_from(system: System, tolerated_gap: float, start: Iterate) -> Found:
    problem = system.model.problem
    if problem.alpha:
        optimum = optimum_of(system, start)
        weights = optimum.weights
        return Found(optimum.y, optimum.p, weights, optimum.response, weights.beta, gap=None)
    last = towards_zero(system, start, tolerated_gap)
    has_beta = problem.budget is None or last.budget_binds
    beta = last.weights.beta if has_beta else 0.0
    gap = min(last.gap, last.objective)  # No objective is negative.
    response = system.control.respond(last.p, last.weights)
    return Found(last.y, last.p, last.weights, response, beta, gap)


def _first_iterate(system: System, guess: Guess | None) -> Iterate:
    equations = system.equations
    problem = system.model.problem
    if guess is None:
        zero = np.zeros(len(equations.fixed))
        return Iterate(zero, zero, CostWeights.of(problem))
    y = equations.unknown_of(guess.state.dat.data_ro)
    p = equations.off_fixed(guess.adjoint.dat.data_ro)
    return Iterate(y, p, CostWeights.of(problem, guess.weights))


def _solution(system: System, found: Found) -> Solution:
    model = system.model
    response = found.response
    state = system.equations.state_of(found.y)
    control, subgradient = response.fields()
    state.rename("state")
    control.rename("control")
    subgradient.rename("subgradient")
    actuators = actuators_of(model, response)
    solved = model.at(state)
    return Solution(
        problem=model.problem,
        scheme=system.control.name,
        state=state,
        adjoint=function(model.spaces.linear, response.p, "adjoint"),
        control=control,
        subgradient=subgradient,
        cells=model.spaces.total_cells,
        ndof=system.control.ndof,
        newton_iterations=system.newton_iterations,
        krylov_iterations=system.krylov_iterations,
        cost_misfit=model.observations.value(state),
        cost_l1=(model.problem.beta or 0) * response.spending,
        control_l2=math.sqrt(response.square),
        control_l1=response.magnitude,
        support=response.support / model.patch.size,
        beta=found.beta,
        optimality_gap=found.gap,
        _weights=response.weights,
        _actuators=lambda: actuators,
        _model=lambda: solved,
    )
