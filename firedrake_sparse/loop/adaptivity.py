"""The paper's loop: solve, estimate, mark, refine."""

import gc
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..common.errors import InputError, SolverError, StoppedError
from ..common.parallel import total
from ..common.progress import set_heading
from ..estimators.control_error import control_error_with
from ..estimators.control_goal import Forecast, control_tolerance, norm_of
from ..estimators.errors import errors_of
from ..estimators.indicators import INDICATORS, ForControl, Indicator
from ..estimators.relative_errors import LevelErrors
from ..estimators.true_error import true_error
from ..geometry.sources import Source
from ..inputs.options import Options
from ..inputs.problem import Problem
from ..meshes.measuring import sizes_of_bodies
from ..meshes.refinement import refined_mesh, refiner_of
from ..model.model import Model
from ..schemes import control_on
from ..solvers.solution import Solution, model_of
from ..solvers.solve import Guess, checked_model, solution_of, system_for, weights_to_start_from
from ..solvers.system import System
from ..storage.design import Design
from .first_mesh import first_mesh_for
from .growth import MemoryWatch, forecast_ndof
from .level import Level
from .refining import refinement_for
from .stopping import Ending, reason_to_end
from .timing import Clock

# Meshes are freed by the cycle collector. From this many cells on, it is worth running at once.
_LARGE = 50_000
# The default max_dofs is at least this many times the first mesh's Ndof.
_LEAST_GROWTH = 4
# The loop ends once cells that cannot be refined hold this share of the squared indicators.
_LOST_TO_FLOOR = 0.9
# A level with this share of max_dofs is likely to be the last.
_NEAR_LIMIT = 0.8
_COMPILING = ", compiling any new kernels"


class Loop:
    """Yields the levels of one problem. Once they are exhausted, `ending` says why.

    If it `compares`, then `uncontrolled` has the last level's states for u = 0, provided that this
    level's own solver could get them cheaply.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        should_stop: Callable[[], bool] = lambda: False,
        compares: bool = False,
    ) -> None:
        if problem.contacts and options.subdivisions:
            raise InputError("subdivisions: cannot be used with [contacts]. Leave it out.")
        self.problem = problem
        self.options = options
        self.should_stop = should_stop
        self.compares = compares
        # The same question, for work that one rank does alone.
        self.should_stop_alone: Callable[[], bool] = lambda: False
        # It is given a line before any long wait that yields no level.
        self.tell: Callable[[str], None] = lambda _: None
        self.design: Design | None = None
        self.ending: Ending | None = None
        self.uncontrolled: list[fd.Function] | None = None
        self.forecast = Forecast()
        self.clock = Clock()
        self._memory: MemoryWatch | None = None

    def first_mesh(self, domain: Source | fd.MeshGeometry, **of_mesh: Any) -> fd.MeshGeometry:
        """The mesh to start from. The keywords are those of `make_mesh`."""
        return first_mesh_for(self.problem, self.options, domain, **of_mesh)

    def check(self, mesh: fd.MeshGeometry) -> Model:
        """Validate the problem on its first mesh."""
        set_heading(f"level 0{_COMPILING}")
        with self.clock.phase("data"):
            model = checked_model(self.problem, mesh, self.options.solver)
        ndof = self._ndof_of(model)
        self.make_room_for(ndof)
        if ndof > self.options.dof_limit:
            raise InputError(
                f"max_dofs: the first mesh already has {ndof:,} Ndof, more than "
                f"{self.options.dof_limit:,.0f}. Raise max_dofs, or start from a coarser mesh."
            )
        return model

    def make_room_for(self, first_ndof: int) -> None:
        """Raise a limit that the user did not set, so that the first mesh can be refined."""
        if self.options.max_dofs is None and _LEAST_GROWTH * first_ndof > self.options.dof_limit:
            self.options = replace(self.options, max_dofs=_LEAST_GROWTH * first_ndof)

    def start(self, first: Model) -> Iterator[Level]:
        """The levels, from the model that `check` has made."""
        level = self._level(0, first, None, time.perf_counter())
        yield level
        # Only `_after` may hold the level, so that it is freed once the next one is done.
        rest = self._after(level)
        del level, first
        yield from rest

    def resume(self, level: Level) -> Iterator[Level]:
        """The levels after a stored one. Format 1 did not store what its cells are marked by."""
        with self.clock.phase("estimate"):
            errors = errors_of(level.solution, estimate=level.estimate)
            indicator = self._indicator.for_marking(errors)
            norm = self._control_norm(errors)
        forecast = self._forecast_ndof(level.solution, level.estimator, norm)
        return self._after(replace(level, marking_indicator=indicator, forecast_ndof=forecast))

    def _after(self, level: Level) -> Iterator[Level]:
        while True:
            began = time.perf_counter()
            reason = reason_to_end(level, self.options, self.forecast)
            if reason is not None:
                break
            self._stop_if_asked()
            if _is_lost_to_floor(level):
                reason = "cell_size"
                break
            refined = self._refine(level)
            if refined is None:
                reason = "max_dofs"
                break
            self._stop_if_asked()
            level = self._level(level.number + 1, *refined, began)
            del refined
            yield level
        set_heading("")
        self.ending = self._ending(reason, level)

    def _level(self, number: int, model: Model, guess: Guess | None, began: float) -> Level:
        """Solve and estimate on one mesh."""
        memory = self._memory_watch(model.spaces.comm)
        note = _COMPILING if number == 0 else ""
        set_heading(f"level {number}, {model.spaces.total_cells:,} cells{note}")
        try:
            errors, norm, control_error = self._solve(model, guess)
        except SolverError as error:
            raise SolverError(f"level {number} ({self._ndof_of(model):,} Ndof): {error}") from None
        solution = errors.solution
        with self.clock.phase("estimate"):
            indicator = self._indicator.for_marking(errors)
        with self.clock.phase("true_error"):
            true = true_error(solution) if self.options.errors and self.problem.exact else None
        forecast = self._forecast_ndof(solution, errors.estimate.total, norm)
        if forecast is not None:
            memory.warn_of(solution, forecast)
        return Level(
            number=number,
            solution=solution,
            estimate=errors.estimate,
            true_error=true,
            control_error_estimate=control_error,
            marking_indicator=indicator,
            forecast_ndof=forecast,
            layout=self.design,
            seconds=time.perf_counter() - began,
        )

    def _solve(
        self, model: Model, guess: Guess | None
    ) -> tuple[LevelErrors, float | None, float | None]:
        """Do all that needs the level's factors.

        Returns the solution's errors. Under a tolerance on the control it also returns the norm of
        the control's indicator, and the estimate of its error if one was due.
        """
        options = self.options
        phase = self.clock.phase
        opened = system_for(
            model, options.scheme, options.solver, options.solver_options, guess, self.should_stop
        )
        with phase("solve"), opened as system:
            solution = solution_of(system, guess)
            with phase("estimate"):
                errors = errors_of(solution, options.weights)
                _ = errors.estimate
                norm = self._control_norm(errors)
            if self.compares:
                with phase("misfit"):
                    self.uncontrolled = self._cheap_uncontrolled(system, errors)
            if norm is None:
                return errors, None, None
            with phase("control_error"):
                return errors, norm, self._control_error(errors, norm, system)

    def _cheap_uncontrolled(self, system: System, errors: LevelErrors) -> list[fd.Function] | None:
        """With factors it costs next to nothing. With multigrid it pays on the last level alone."""
        options = self.options
        # A user's options may have made the inverse inexact.
        if options.solver_options or not system.keeps_operator:
            return None
        meets_tol = options.tol is not None and errors.estimate.total <= options.tol
        looks_last = meets_tol or errors.solution.ndof > _NEAR_LIMIT * options.dof_limit
        if system.operator.forward.is_exact or looks_last:
            with suppress(SolverError):
                return system.equations.states_of(system.uncontrolled())
        return None

    def _control_norm(self, errors: LevelErrors) -> float | None:
        """The norm of the control's indicator, if a tolerance needs it."""
        return norm_of(ForControl().field(errors)) if self.options.aims_at_control else None

    def _control_error(self, errors: LevelErrors, norm: float, system: System) -> float | None:
        """The estimate, on levels where it could end the run, and now and then for the forecast."""
        solution = errors.solution
        is_due = self.forecast.is_due(control_tolerance(self.options, solution), norm, solution)
        if not (is_due or refinement_for(self.options).needs_every_estimate):
            return None
        error = control_error_with(solution, system, errors.singular)
        self.forecast.learn(norm, solution.ndof, error)
        return error.total

    def _forecast_ndof(
        self, solution: Solution, estimator: float, control_norm: float | None
    ) -> float | None:
        """The Ndof at which the first tolerance will be met, if that can be told."""
        forecast = self.forecast
        found = []
        if self.options.tol is not None:
            found.append(forecast_ndof(solution, estimator, self.options.tol))
        if control_norm is not None and forecast.norm and forecast.resolved and solution.control_l2:
            tolerance = control_tolerance(self.options, solution)
            found.append(forecast_ndof(solution, forecast.ratio * control_norm, tolerance))
        return min(found, default=None)

    @property
    def _indicator(self) -> Indicator:
        chosen = INDICATORS[self.options.chosen_indicator](self.options.weights)
        return chosen if self.forecast.resolved else chosen.while_unresolved()

    def _refine(self, level: Level) -> tuple[Model, Guess | None] | None:
        """The next mesh's model and warm start, or None if it would have too many Ndof."""
        phase = self.clock.phase
        solution = level.solution
        comm = level.mesh.comm
        with phase("refine"):
            carried = self._carried(solution)
            refiner = refiner_of(level.mesh, carried, lambda: phase("place"))
            if not refinement_for(self.options).refine(refiner, level, self._indicator):
                return None
            size = refiner and (len(refiner.arrays.cells), refiner.child_count)
            graded_cells, child_count = comm.bcast(size)
            self._memory_watch(comm).require_room(solution, graded_cells * child_count, child_count)
        with phase("distribute"):
            if solution.cells > _LARGE:
                gc.collect()
            PETSc.garbage_cleanup(comm)
            mesh, fields = refined_mesh(refiner, comm, carried)
        with phase("data"):
            return self._finer(solution, mesh, fields)

    def _carried(self, solution: Solution) -> tuple[fd.Function, ...]:
        """The fields that the next level starts from."""
        near = Guess.at(solution)
        return (*near.states, *near.adjoints)

    def _finer(
        self, solution: Solution, mesh: fd.MeshGeometry, carried: Sequence[fd.Function]
    ) -> tuple[Model, Guess | None]:
        """The model on the next mesh, and the warm start from the fields carried there."""
        model = checked_model(self.problem, mesh, self.options.solver, model_of(solution))
        count = len(carried) // 2
        return model, Guess(carried[:count], carried[count:], weights_to_start_from(solution))

    def _ending(self, reason: str, level: Level) -> Ending:
        model = model_of(level.solution)
        caveat = None
        if self.options.aims_at_control:
            tolerance = control_tolerance(self.options, level.solution)
            caveat = self.forecast.caveat(level.control_error_estimate, tolerance)
        return Ending(
            reason,
            self.options,
            floor=model.spaces.place_of(model.spaces.at_floor),
            caveat=caveat,
            bodies=sizes_of_bodies(level.mesh),
            hidden_feature=model.hidden_feature,
            subdivisions=level.subdivisions,
        )

    def _ndof_of(self, model: Model) -> int:
        return control_on(model, self.options.scheme).ndof

    def _memory_watch(self, comm: MPI.Comm) -> MemoryWatch:
        if self._memory is None:
            self._memory = MemoryWatch(self.options, comm)
        return self._memory

    def _stop_if_asked(self) -> None:
        if self.should_stop():
            raise StoppedError("stopped between two solves")


def _is_lost_to_floor(level: Level) -> bool:
    """Whether nearly all of the error lies in cells that are too small to be refined."""
    spaces = model_of(level.solution).spaces
    squares = level.marking_indicator.dat.data_ro**2
    at_floor = total(spaces.comm, squares[spaces.at_floor])
    return at_floor > _LOST_TO_FLOOR * total(spaces.comm, squares)
