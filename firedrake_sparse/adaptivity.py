"""The paper's loop: solve, estimate, mark, refine."""

import gc
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .discretisation.checks import check_data
from .discretisation.data import Data
from .errors import InputError, SolverError, StoppedError
from .estimators.control_error import control_error_with
from .estimators.control_goal import Forecast, control_indicator, control_tolerance, norm_of
from .estimators.marking import mark
from .estimators.residual import estimate
from .estimators.true_error import true_error
from .level import Level
from .meshes.refinement import bisect, make_mesh, mesh_of, vertex_fields
from .options import LIMITS, Options
from .parallel import from_root
from .problem import Problem
from .schemes import SCHEMES
from .solution import Solution
from .solvers.jacobian import Solve
from .solvers.system import system

# Meshes are freed by the cycle collector. From this size on, it is worth running at once.
_LARGE = 50_000


def adapt(
    problem: Problem,
    domain: Any,
    scheme: str = "p0",
    *,
    marking: str = "maximum",
    theta: float = 0.5,
    weights: Mapping[str, float] | None = None,
    max_dofs: float | None = None,
    max_levels: int | None = None,
    tol: float | None = None,
    control_tol: float | None = None,
    control_rtol: float | None = None,
    solver: str = "direct",
    solver_options: Mapping[str, Any] | None = None,
    errors: bool = True,
    maxh: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Iterator[Level]:
    """Yield a `Level` for each mesh, until a tolerance or a limit is reached.

    `domain` is a Firedrake mesh, or whatever `make_mesh` takes, with `maxh` and `comm`. The other
    keywords are the problem file's. It warns if a limit ends the loop before a tolerance is met.
    """
    options = Options(**{name: value for name, value in locals().items() if name in Options.__annotations__})
    for key, datum in problem.data():
        if isinstance(datum, fd.Function) and max_levels != 1:
            raise InputError(f"{key}: a Function cannot follow refinement. Give a function of the coordinates.")
    loop = Loop(problem, options)
    first = loop.check(make_mesh(domain, maxh=maxh, comm=comm))

    def levels(start: Iterator[Level]) -> Iterator[Level]:
        yield from start
        if loop.missed_tolerance:
            warnings.warn(loop.explanation, stacklevel=2)

    return levels(loop.start(first))


class Loop:
    """Once its levels are exhausted, `reason` names the key that ended it, or is "zero_estimator"."""

    def __init__(self, problem: Problem, options: Options, should_stop: Callable[[], bool] = lambda: False) -> None:
        self.problem, self.options, self.should_stop = problem, options, should_stop
        self.reason: str | None = None
        self.forecast = Forecast()
        self.seconds: dict[str, float] = defaultdict(float)
        self._scheme = SCHEMES[options.scheme]
        self._steering: tuple[int, Any] = (-1, None)

    def check(self, mesh: fd.MeshGeometry) -> Data:
        """Validate the problem on its first mesh."""
        with self.phase("data"):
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
        while (reason := self._reason_to_end(level)) is None:
            began = time.perf_counter()
            self._pause_if_asked()
            if (refined := self._refine(level)) is None:
                reason = "max_dofs"
                break
            self._pause_if_asked()
            level = self._solve(level.number + 1, *refined, began)
            del refined
            yield level
        self.reason = reason

    def _solve(self, number: int, data: Data, guess: list[fd.Function] | None, began: float) -> Level:
        options, control_error = self.options, None
        try:
            with self.phase("solve"), system(data, options.scheme, options.solver, options.solver_options) as discrete:
                solution = discrete.solve(guess, self.should_stop)
                with self.phase("estimate", inside="solve"):
                    found = estimate(solution, weights=options.weights)
                    steering = control_indicator(solution, found) if options.aims_at_control else None
                if steering is not None:
                    with self.phase("control_error", inside="solve"):
                        control_error = self._control_error(solution, norm_of(steering), discrete.stiffness_solver)
                    self._steering = number, steering
        except SolverError as error:
            raise SolverError(f"level {number} ({self._scheme.ndof_on(data):,} Ndof): {error}") from None
        with self.phase("true_error"):
            true = true_error(solution) if options.errors and self.problem.exact else None
        return Level(
            number=number,
            solution=solution,
            estimate=found,
            error=true,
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
        options, solution, comm = self.options, level.solution, level.mesh.comm
        with self.phase("mark"):
            marks = mark(self._indicator(level), options.marking, options.theta)
        with self.phase("refine"):
            fine = bisect(level.mesh, marks, carry=(solution.state, solution.adjoint))

            def least_ndof() -> int:
                arrays = fine.bisection.arrays
                return self._scheme.ndof(len(arrays.points) - len(np.unique(arrays.facets)), len(arrays.cells))

            if from_root(comm, least_ndof) > options.dof_limit:
                return None
        with self.phase("distribute"):
            if solution.cells > _LARGE:
                gc.collect()
            PETSc.garbage_cleanup(comm)
            mesh = mesh_of(fine.bisection, comm)
            guess = vertex_fields(mesh, fine.carried)
        with self.phase("data"):
            data = Data(self.problem, mesh)
            if self._scheme.ndof_on(data) > options.dof_limit:
                return None
            check_data(data, first=False)
        return data, guess

    def _reason_to_end(self, level: Level) -> str | None:
        options, error = self.options, level.control_error_estimate
        if options.tol is not None and level.estimator <= options.tol:
            return "tol"
        trusted = options.aims_at_control and self.forecast.resolved
        if trusted and error is not None and error <= control_tolerance(options, level.solution):
            return "control_tol" if error <= (options.control_tol or -1) else "control_rtol"
        if level.estimator == 0:
            return "zero_estimator"
        if options.max_levels is not None and level.number + 1 >= options.max_levels:
            return "max_levels"
        return None

    @property
    def missed_tolerance(self) -> bool:
        return self.reason in LIMITS and bool(self.options.tolerances)

    @property
    def explanation(self) -> str:
        """Why the loop ended, in words."""
        options = self.options
        words = {
            "tol": "the estimator reached tol",
            "control_tol": "the control's estimated error reached control_tol",
            "control_rtol": "the control's estimated relative error reached control_rtol",
            "zero_estimator": "the estimator is zero",
            "max_levels": f"max_levels = {options.max_levels or 0:.0f} was reached",
            "max_dofs": f"the next mesh would exceed max_dofs = {options.dof_limit:.0f}",
        }[str(self.reason)]
        wanted = ", ".join(f"{name} = {value:g}" for name, value in options.tolerances.items())
        return f"the tolerance was not reached ({wanted}): {words}" if self.missed_tolerance else words

    def _pause_if_asked(self) -> None:
        if self.should_stop():
            raise StoppedError("stopped between two solves")

    @contextmanager
    def phase(self, name: str, inside: str | None = None) -> Iterator[None]:
        """Add the time to this phase, and take it from the one that it runs inside."""
        began = time.perf_counter()
        try:
            with PETSc.Log.Event(f"sparse: {name}"):
                yield
        finally:
            self.seconds[name] += (spent := time.perf_counter() - began)
            if inside:
                self.seconds[inside] -= spent
