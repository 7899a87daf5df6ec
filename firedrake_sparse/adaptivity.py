"""The paper's loop: solve, estimate, mark, refine."""

import gc
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .discretisation.checks import check_data
from .discretisation.data import Data
from .errors import InputError, SolverError, StoppedError, require_type
from .estimators.control_error import control_error_with
from .estimators.control_goal import Forecast, control_indicator, control_tolerance, norm_of
from .estimators.marking import mark
from .estimators.residual import estimate
from .estimators.true_error import true_error
from .level import Level
from .meshes.refinement import bisect, make_mesh, mesh_of, vertex_fields
from .options import Options
from .parallel import from_root
from .problem import Problem, data_of
from .schemes import SCHEMES
from .solution import Solution
from .solvers.jacobian import Solve
from .solvers.system import system
from .stopping import Ending, reason_to_end
from .timing import Clock

# Meshes are freed by the cycle collector. From this size on, it is worth running at once.
_LARGE = 50_000


def adapt(
    problem: Problem,
    domain: Any,
    scheme: str = Options.scheme,
    *,
    marking: str = Options.marking,
    theta: float = Options.theta,
    weights: Mapping[str, float] | None = None,
    max_dofs: float | None = None,
    max_levels: int | None = None,
    tol: float | None = None,
    control_tol: float | None = None,
    control_rtol: float | None = None,
    solver: str = Options.solver,
    solver_options: Mapping[str, Any] | None = None,
    errors: bool = Options.errors,
    maxh: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Iterator[Level]:
    """Yield a `Level` for each mesh, until a tolerance or a limit is reached.

    `domain` is a Firedrake mesh, or whatever `make_mesh` takes, with `maxh` and `comm`. The other
    keywords are the problem file's. It warns if a limit ends the loop before a tolerance is met.
    """
    options = Options(**{name: value for name, value in locals().items() if name in Options.__annotations__})
    require_type("problem", problem, Problem)
    for key, datum in data_of(problem):
        if isinstance(datum, fd.Function) and options.max_levels != 1:
            raise InputError(f"{key}: a Function cannot follow refinement. Give a function of the coordinates.")
    loop = Loop(problem, options)
    first = loop.check(make_mesh(domain, maxh=maxh, comm=comm))

    def levels(start: Iterator[Level]) -> Iterator[Level]:
        yield from start
        if loop.ending and loop.ending.tolerance_reached is False:
            warnings.warn(str(loop.ending), stacklevel=2)

    return levels(loop.start(first))


class Loop:
    """Once its levels are exhausted, `ending` says why."""

    def __init__(self, problem: Problem, options: Options, should_stop: Callable[[], bool] = lambda: False) -> None:
        self.problem, self.options, self.should_stop = problem, options, should_stop
        self.ending: Ending | None = None
        self.forecast = Forecast()
        self.clock = Clock()
        self._scheme = SCHEMES[options.scheme]
        self._steering: tuple[int, Any] = (-1, None)

    def check(self, mesh: fd.MeshGeometry) -> Data:
        """Validate the problem on its first mesh."""
        with self.clock.phase("data"):
            data = Data(self.problem, mesh)
            check_data(data, first=True)
        if (ndof := self._scheme.ndof_on(data)) > self.options.dof_limit:
            raise InputError(
                f"max_dofs: the first mesh already has {ndof:,} Ndof, more than {self.options.dof_limit:,.0f}. "
                "Raise max_dofs, or start from a coarser mesh."
            )
        return data

    def start(self, first: Data) -> Iterator[Level]:
        level = self._solve(0, first, None, time.perf_counter())
        yield level
        # Only `resume` may hold the level, so that it is freed once the next one is done.
        rest = self.resume(level)
        del level, first
        yield from rest

    def resume(self, level: Level) -> Iterator[Level]:
        """The levels after this one."""
        while (reason := reason_to_end(level, self.options, self.forecast.resolved)) is None:
            began = time.perf_counter()
            self._pause_if_asked()
            if (refined := self._refine(level)) is None:
                reason = "max_dofs"
                break
            self._pause_if_asked()
            level = self._solve(level.number + 1, *refined, began)
            del refined
            yield level
        self.ending = Ending(reason, self.options)

    def _solve(self, number: int, data: Data, guess: list[fd.Function] | None, began: float) -> Level:
        options, phase, control_error = self.options, self.clock.phase, None
        try:
            with phase("solve"), system(data, options.scheme, options.solver, options.solver_options) as discrete:
                solution = discrete.solve(guess, self.should_stop)
                with phase("estimate"):
                    found = estimate(solution, weights=options.weights)
                    steering = control_indicator(solution, found) if options.aims_at_control else None
                if steering is not None:
                    with phase("control_error"):
                        control_error = self._control_error(solution, norm_of(steering), discrete.stiffness_solver)
                    self._steering = number, steering
        except SolverError as error:
            raise SolverError(f"level {number} ({self._scheme.ndof_on(data):,} Ndof): {error}") from None
        with phase("true_error"):
            true = true_error(solution) if options.errors and self.problem.exact else None
        return Level(
            number=number,
            solution=solution,
            estimate=found,
            true_error=true,
            control_error_estimate=control_error,
            seconds=time.perf_counter() - began,
        )

    def _control_error(self, solution: Solution, norm: float, linear_solve: Solve) -> float | None:
        """The estimate, on the levels where it could end the run."""
        if not self.forecast.could_reach(control_tolerance(self.options, solution), norm, solution):
            return None
        error = control_error_with(solution, linear_solve)
        self.forecast.learn(norm, error.total, error.resolved)
        return error.total

    def _indicator(self, level: Level) -> fd.Function:
        # The paper's indicator is the one that finds a control which the mesh cannot yet see.
        if not (self.options.aims_at_control and self.forecast.resolved):
            return level.indicator
        number, steering = self._steering
        return steering if number == level.number else control_indicator(level.solution, level.estimate)

    def _refine(self, level: Level) -> tuple[Data, list[fd.Function]] | None:
        """The next mesh's data and warm start, or None if it has too many Ndof."""
        options, phase, solution, comm = self.options, self.clock.phase, level.solution, level.mesh.comm
        with phase("mark"):
            marks = mark(self._indicator(level), options.marking, options.theta)
        with phase("refine"):
            fine = bisect(level.mesh, marks, carry=(solution.state, solution.adjoint))

            def least_ndof() -> int:
                arrays = fine.bisection.arrays
                return self._scheme.ndof(len(arrays.points) - len(np.unique(arrays.facets)), len(arrays.cells))

            if from_root(comm, least_ndof) > options.dof_limit:
                return None
        with phase("distribute"):
            if solution.cells > _LARGE:
                gc.collect()
            PETSc.garbage_cleanup(comm)
            mesh = mesh_of(fine.bisection, comm)
            guess = vertex_fields(mesh, fine.carried)
        with phase("data"):
            data = Data(self.problem, mesh)
            if self._scheme.ndof_on(data) > options.dof_limit:
                return None
            check_data(data, first=False)
        return data, guess

    def _pause_if_asked(self) -> None:
        if self.should_stop():
            raise StoppedError("stopped between two solves")
