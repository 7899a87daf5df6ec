"""One solve, from a problem and a mesh to a `Solution`."""

from collections.abc import Callable, Iterator, Sequence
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
from ..discretisation.stacks import stacked
from ..discretisation.steps import Steps
from ..inputs.faults import require_control
from ..inputs.load_cases import naming_case
from ..inputs.options import Options, PetscOptions, require_suited
from ..inputs.problem import Problem
from ..meshes.origins import accept_mesh
from ..model.checks import check_data
from ..model.cost_weights import CostWeights
from ..model.model import Model, model_for
from ..model.timeline import Timeline
from ..results.doubts import doubts_about_model
from ..schemes import control_class, shared_control
from .continuation import alpha_to_start_from, towards_zero
from .equations import Tangent
from .free_solution import free_solution
from .limited import STRIDE, Found, within_limits
from .newton import Iterate
from .nonlinear import NonlinearCases, NonlinearSystem
from .penalised import optimum_of
from .petsc_options import inserted, warn_of_unused
from .sensitivity import with_sensitivity
from .solution import Solution, require_limits, require_solution, slices_of, weights_of
from .system import System

# PETSc's error codes.
_BAD_OPTION = (62, 63, 86, 92)
_OUT_OF_MEMORY = 55


@dataclass(frozen=True)
class Guess:
    """Each slice's state and adjoint to start from, with the α and β that they had, if known."""

    states: Sequence[fd.Function]
    adjoints: Sequence[fd.Function]
    weights: CostWeights | None = None

    @classmethod
    def at(cls, solution: Solution, weights: CostWeights | None = None) -> "Guess":
        slices = slices_of(solution)
        return cls([each.state for each in slices], [each.adjoint for each in slices], weights)


def starts_of(model: Model, guess: Guess | None) -> Sequence[fd.Function | None]:
    """The state from which each slice starts, if there is a guess."""
    return [None] * len(model.slices) if guess is None else guess.states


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
    if problem.time is not None:
        raise InputError("time: is not solved for by solve. Use adapt, with max_levels=1.")
    options = Options(scheme=scheme, solver=solver, solver_options=solver_options)
    require_suited(options, problem)
    accept_mesh(mesh)
    start = None
    if guess is not None:
        require_solution(guess, "guess")
        if guess.mesh is not mesh:
            raise InputError("guess: must be a solution on the same mesh.")
        if list(guess.cases) != list(problem.cases):
            raise InputError("guess: must have the same cases as the problem.")
        weights = weights_to_start_from(guess) if problem.alpha == guess.problem.alpha else None
        # Another problem's γ may be far too large.
        weights = weights and replace(weights, gamma=0.0)
        start = Guess.at(guess, weights)
    model = checked_model(problem, mesh, options.solver)
    issue(doubts_about_model(model), mesh.comm.rank)
    with system_for(model, options.scheme, options.solver, options.solver_options, start) as system:
        solution = solution_of(system, start)
    require_limits(solution)
    return solution


def checked_model(
    problem: Problem,
    mesh: fd.MeshGeometry,
    solver: str,
    coarser: Model | None = None,
    steps: Steps | None = None,
) -> Model:
    """A model that is ready to be solved. It shares the files that a `coarser` one has read.

    In time it has these `steps`, or else those that its data need.
    """
    library = coarser.library if coarser else None
    if problem.time is not None:
        model = Timeline(problem, mesh, library, steps, first=coarser is None).model
        if problem.has_free_control:
            shared_control(model, Options.scheme).require_zero_allowed()
        return model
    model = model_for(problem, mesh, library)
    if not model.cases:
        check_data(model, first=coarser is None)
        return with_sensitivity(model, solver)
    for name, case in model.cases.items():
        with naming_case(name):
            check_data(case, first=coarser is None)
    if problem.has_free_control:
        shared_control(model, Options.scheme).require_zero_allowed()
    return model


def weights_to_start_from(solution: Solution) -> CostWeights:
    """The α, β and γ from which the solve of a nearby problem starts."""
    weights = weights_of(solution)
    if weights.gamma and not all(margin["met"] for margin in solution.limits):
        # The last stride shows again whether they can be.
        weights = replace(weights, gamma=weights.gamma / STRIDE)
    if solution.optimality_gap is None:
        return weights
    alpha = alpha_to_start_from(weights, solution.optimality_gap, solution.objective)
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
    kind = System
    if model.state.is_nonlinear:
        kind = NonlinearCases if model.cases else NonlinearSystem
    near = None if guess is None else list(map(Tangent, guess.states, guess.adjoints))
    control = shared_control(model, scheme) if model.cases else control_class(scheme)(model)
    with petsc_errors_explained(options, model.spaces.comm):
        system = kind(control, solver, near, should_stop)
        try:
            yield system
        finally:
            system.close()


@contextmanager
def petsc_errors_explained(
    options: PetscOptions | None, comm: MPI.Comm, reads_all: bool = True
) -> Iterator[None]:
    """Work under a user's PETSc options, and report those that are refused.

    Work that `reads_all` of the sound ones also reports those that are not used.
    """
    try:
        with inserted(options or {}, override=True):
            yield
            if options and reads_all and comm.rank == 0:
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
    return free_solution(system, optimum_found(system, guess, tolerated_gap))


def optimum_found(system: System, guess: Guess | None, tolerated_gap: float = 0.0) -> Found:
    """The optimum that `solution_of` describes."""
    solve_from = partial(_optimum_from, system, tolerated_gap)
    return within_limits(system, _first_iterate(system, guess), solve_from)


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
    y = equations.unknown_of(stacked([each.dat.data_ro for each in guess.states]))
    p = equations.off_fixed(equations.weighted([each.dat.data_ro for each in guess.adjoints]))
    return Iterate(y, p, CostWeights.of(problem, guess.weights))
