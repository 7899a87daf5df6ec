"""The paper's loop: solve, estimate, mark, refine."""

import gc
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import firedrake as fd
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..common.errors import InputError, SolverError, StoppedError
from ..common.parallel import total
from ..common.progress import set_heading
from ..estimators.control_error import control_error_with
from ..estimators.control_goal import Forecast, control_tolerance, norm_of
from ..estimators.indicators import Indicators
from ..estimators.residual import Estimate, Residuals
from ..estimators.true_error import true_error
from ..inputs.options import Options
from ..inputs.problem import Problem
from ..meshes.refinement import refined_mesh, refiner_of, sizes_of_bodies
from ..model.model import Model
from ..schemes import SCHEMES
from ..solvers.ladder import Ladder
from ..solvers.solution import Solution, model_of, prices_to_start_from
from ..solvers.system import checked_model, system
from .growth import MemoryWatch, forecast_ndof
from .level import Level
from .refining import refine_by_marks, refine_by_prediction
from .stopping import Ending, hides_a_feature, reason_to_end
from .timing import Clock

# Meshes are freed by the cycle collector. From this size on, it is worth running at once.
_LARGE = 50_000
# The default max_dofs is at least this many times the first mesh's Ndof.
_LEAST_GROWTH = 4
# The loop ends once cells that cannot be refined hold this share of the squared indicators.
_LOST_TO_FLOOR = 0.9
_COMPILING = ", compiling any new kernels"


class Loop:
    """Once its levels are exhausted, `ending` says why.

    If it `compares`, then `uncontrolled` is the last level's state for u = 0, where that level had the factors for it.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        should_stop: Callable[[], bool] = lambda: False,
        compares: bool = False,
    ) -> None:
        self.problem, self.options, self.should_stop = problem, options, should_stop
        self.ending: Ending | None = None
        self.compares = compares
        self.uncontrolled: fd.Function | None = None
        self.forecast = Forecast()
        self.clock = Clock()
        self._scheme = SCHEMES[options.scheme]
        self._memory: MemoryWatch | None = None

    def check(self, mesh: fd.MeshGeometry) -> Model:
        """Validate the problem on its first mesh."""
        set_heading(f"level 0{_COMPILING}")
        with self.clock.phase("data"):
            model = checked_model(self.problem, mesh, self.options.solver)
        self.make_room_for(ndof := self._scheme(model).ndof)
        if ndof > self.options.dof_limit:
            raise InputError(
                f"max_dofs: the first mesh already has {ndof:,} Ndof, more than {self.options.dof_limit:,.0f}. "
                "Raise max_dofs, or start from a coarser mesh."
            )
        return model

    def make_room_for(self, first_ndof: int) -> None:
        """A limit that the user did not set lets the first mesh be refined."""
        if self.options.max_dofs is None and _LEAST_GROWTH * first_ndof > self.options.dof_limit:
            self.options = replace(self.options, max_dofs=_LEAST_GROWTH * first_ndof)

    def start(self, first: Model) -> Iterator[Level]:
        level = self._solve(0, first, None, time.perf_counter())
        yield level
        # Only `_after` may hold the level, so that it is freed once the next one is done.
        rest = self._after(level)
        del level, first
        yield from rest

    def resume(self, level: Level) -> Iterator[Level]:
        """The levels after a stored one. Format 1 did not store what its cells are marked by."""
        with self.clock.phase("estimate"):
            indicators = Indicators(Residuals(level.solution))
            indicator = self._indicator(indicators, level.estimate)
            norm = norm_of(indicators.control) if self.options.aims_at_control else None
        forecast = self._forecast_ndof(level.solution, level.estimator, norm)
        return self._after(replace(level, marking_indicator=indicator, forecast_ndof=forecast))

    def _after(self, level: Level) -> Iterator[Level]:
        while (reason := reason_to_end(level, self.options, self.forecast)) is None:
            began = time.perf_counter()
            self._pause_if_asked()
            if _is_lost_to_floor(level):
                reason = "cell_size"
                break
            if (refined := self._refine(level)) is None:
                reason = "max_dofs"
                break
            self._pause_if_asked()
            level = self._solve(level.number + 1, *refined, began)
            del refined
            yield level
        set_heading("")
        spaces, caveat = model_of(level.solution).spaces, None
        if self.options.aims_at_control:
            caveat = self.forecast.caveat(
                level.control_error_estimate, control_tolerance(self.options, level.solution)
            )
        self.ending = Ending(
            reason,
            self.options,
            floor=spaces.place_of(spaces.at_floor),
            caveat=caveat,
            bodies=sizes_of_bodies(level.mesh),
            hidden_feature=model_of(level.solution).data.features.hidden_feature,
        )

    def _solve(
        self, number: int, model: Model, guess: list[fd.Function] | None, began: float
    ) -> Level:
        options, phase, control_error = self.options, self.clock.phase, None
        memory = self._watch(model.spaces.comm)
        set_heading(
            f"level {number}, {model.spaces.total_cells:,} cells{_COMPILING * (number == 0)}"
        )
        try:
            with (
                phase("solve"),
                system(
                    model, options.scheme, options.solver, options.solver_options, guess
                ) as discrete,
            ):
                solution = discrete.solve(self.should_stop)
                if self.compares:
                    with phase("misfit"):
                        # A user's options may have made the factors inexact.
                        is_cheap = discrete.has_factors and not options.solver_options
                        self.uncontrolled = discrete.uncontrolled_state() if is_cheap else None
                with phase("estimate"):
                    indicators = Indicators(Residuals(solution))
                    found = indicators.residuals.estimate(options.weights)
                    norm = norm_of(indicators.control) if options.aims_at_control else None
                if norm is not None:
                    with phase("control_error"):
                        control_error = self._control_error(indicators, norm, discrete.ladder)
        except SolverError as error:
            raise SolverError(
                f"level {number} ({self._scheme(model).ndof:,} Ndof): {error}"
            ) from None
        with phase("estimate"):
            indicator = self._indicator(indicators, found)
        with phase("true_error"):
            true = true_error(solution) if options.errors and self.problem.exact else None
        if (forecast := self._forecast_ndof(solution, found.total, norm)) is not None:
            memory.warn_of(solution, forecast)
        return Level(
            number=number,
            solution=solution,
            estimate=found,
            true_error=true,
            control_error_estimate=control_error,
            marking_indicator=indicator,
            forecast_ndof=forecast,
            seconds=time.perf_counter() - began,
        )

    def _control_error(self, indicators: Indicators, norm: float, ladder: Ladder) -> float | None:
        """The estimate, on the levels where it could end the run, and now and then for the forecast."""
        solution = indicators.residuals.solution
        # Predictive marking has few levels, and aims by the last estimate.
        always = self.options.chosen_marking == "predictive"
        if not (
            always
            or self.forecast.is_due(control_tolerance(self.options, solution), norm, solution)
        ):
            return None
        error = control_error_with(solution, ladder, indicators.singular)
        self.forecast.learn(norm, solution.ndof, error)
        return error.total

    def _forecast_ndof(
        self, solution: Solution, estimator: float, norm: float | None
    ) -> float | None:
        """At which the first tolerance is met. `norm` is that of the indicator for the control."""
        options, forecast, found = self.options, self.forecast, []
        if options.tol is not None:
            found.append(forecast_ndof(solution, estimator, options.tol))
        if norm is not None and forecast.norm and forecast.resolved and solution.control_l2:
            found.append(
                forecast_ndof(solution, forecast.ratio * norm, control_tolerance(options, solution))
            )
        return min(found, default=None)

    @property
    def _indicator_name(self) -> str:
        # The balanced one finds a control which the mesh cannot yet see.
        chosen = self.options.chosen_indicator
        return "balanced" if chosen == "control" and not self.forecast.resolved else chosen

    def _indicator(self, indicators: Indicators, estimate: Estimate) -> fd.Function:
        chosen = (
            estimate.indicator
            if self._indicator_name == "paper"
            else getattr(indicators, self._indicator_name)
        )
        return indicators.with_hidden_features(chosen)

    def _watch(self, comm: MPI.Comm) -> MemoryWatch:
        self._memory = self._memory or MemoryWatch(self.options, comm)
        return self._memory

    def _refine(self, level: Level) -> tuple[Model, list[fd.Function]] | None:
        """The next mesh's model and warm start, or None if it has too many Ndof."""
        options, phase, solution, comm = (
            self.options,
            self.clock.phase,
            level.solution,
            level.mesh.comm,
        )
        with phase("refine"):
            refiner = refiner_of(
                level.mesh, (solution.state, solution.adjoint), lambda: phase("place")
            )
            # No forecast knows how many refinements a hidden feature needs, so those are made one by one.
            if options.chosen_marking == "predictive" and not hides_a_feature(solution):
                fits = refine_by_prediction(refiner, level, options, self._indicator_name)
            else:
                fits = refine_by_marks(refiner, level, options)
            if not fits:
                return None
            self._watch(comm).require_room(
                solution, comm.bcast(refiner and len(refiner.arrays.cells))
            )
        with phase("distribute"):
            if solution.cells > _LARGE:
                gc.collect()
            PETSc.garbage_cleanup(comm)
            mesh, guess = refined_mesh(refiner, comm)
        with phase("data"):
            model = checked_model(self.problem, mesh, options.solver, model_of(solution))
            model.adopt(*prices_to_start_from(solution))
        return model, guess

    def _pause_if_asked(self) -> None:
        if self.should_stop():
            raise StoppedError("stopped between two solves")


def _is_lost_to_floor(level: Level) -> bool:
    spaces, squares = model_of(level.solution).spaces, level.marking_indicator.dat.data_ro**2
    return total(spaces.comm, squares[spaces.at_floor]) > _LOST_TO_FLOOR * total(
        spaces.comm, squares
    )
