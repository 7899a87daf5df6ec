"""The loop in time. Each level has one mesh for all steps, and steps that suit that mesh."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from ..discretisation.spaces import function
from ..discretisation.steps import Steps
from ..estimators.in_time import ErrorsInTime
from ..estimators.step_errors import StateErrors, control_squares_by_period, state_errors
from ..model.model import Model
from ..solvers.in_time.solution import (
    SolutionInTime,
    course_of,
    fields_of,
    range_over_time,
    steps_of,
)
from ..solvers.in_time.solving import solved_in_time
from ..solvers.solution import Solution, model_of
from ..solvers.solve import Guess, checked_model, weights_to_start_from
from ..storage.readings import tolerated_change
from .adaptivity import Loop
from .step_marking import with_shorter_periods, with_shorter_steps

# The steps' error is aimed at the mesh's, in the state's range, but between these two shares of
# what a settled answer may have.
_TIGHTEST = 0.04
_LOOSEST = 0.4
# A level is solved at most so often, on ever shorter steps, until their error is tolerable.
_MOST_SOLVES = 8
# A level has at most so many times the Ndof of the one before.
_MOST_GROWTH = 7
# The periods are refined while their squared error exceeds this share of the mesh's, which is
# about what the next mesh leaves.
_OF_MESH = 0.2
# A free control gets at most so many periods. Shapes get the second number, and so many totals.
_MOST_PERIODS = 128
_MOST_PERIODS_OF_SHAPES = 32
_MOST_TOTALS = 400


class LoopInTime(Loop):
    def _solve(self, model: Model, guess: Guess | None) -> tuple[ErrorsInTime, None, None]:
        timeline = model.timeline
        assert timeline is not None
        phase = self.clock.phase
        for solves_left in reversed(range(_MOST_SOLVES)):
            self._memory_watch(model.spaces.comm).require_room_in_time(timeline)
            with phase("solve"):
                solution = solved_in_time(timeline, self.options, guess, self.should_stop)
            with phase("time_error"):
                of_state = state_errors(solution, self.options, self.should_stop)
            tolerated = tolerated_change(*range_over_time(solution))
            if of_state.largest <= tolerated or timeline.span.steps or not solves_left:
                break
            if self._is_far_from_end(solution):
                break
            steps = with_shorter_steps(timeline.steps, of_state, _LOOSEST * tolerated)
            if len(steps) == len(timeline.steps):
                break
            guess = _guess_on(steps, solution, self._carried(solution))
            with phase("data"):
                timeline = timeline.with_steps(steps)
        with phase("estimate"):
            errors = ErrorsInTime(solution, self.options.weights)
            _ = errors.estimate
            self._plan(errors, of_state, is_fixed=timeline.span.steps is not None)
        return errors, None, None

    def _plan(self, errors: ErrorsInTime, of_state: StateErrors, is_fixed: bool) -> None:
        """Complete the solution's course by its errors, and by the steps of the next level."""
        solution = errors.solution
        course = course_of(solution)
        squares = control_squares_by_period(errors)
        course["state_error"] = of_state.largest
        course["control_error"] = float(np.sqrt(squares.sum()))
        if is_fixed:
            return
        lowest, highest = range_over_time(solution)
        tolerated = tolerated_change(lowest, highest)
        # The state's values err by about the square of its relative error in energy.
        of_mesh = errors.sum(errors.in_energy.fields)
        aim = np.clip(of_mesh * (highest - lowest), _TIGHTEST * tolerated, _LOOSEST * tolerated)
        if self._is_far_from_end(solution, levels=2):
            aim = max(aim, _LOOSEST * of_mesh * (highest - lowest))
        steps = with_shorter_steps(steps_of(solution), of_state, float(aim))

        most = _MOST_PERIODS
        enough = errors.sum(errors.control_squares)
        if not solution.problem.has_free_control:
            most = min(_MOST_PERIODS_OF_SHAPES, _MOST_TOTALS // max(len(solution.actuators), 1))
            enough = of_mesh * solution.control_l2**2
        steps = with_shorter_periods(steps, squares, _OF_MESH * enough, most)
        course["next_times"] = steps.times.tolist()
        course["next_switches"] = steps.switches.tolist()

    def _is_far_from_end(self, solution: Solution, levels: int = 1) -> bool:
        """Whether so many more levels are sure to follow, so that the steps can wait."""
        options = self.options
        if options.max_levels is not None or options.tolerances:
            return False
        return solution.ndof * _MOST_GROWTH**levels < options.dof_limit

    def _carried(self, solution: Solution) -> tuple[fd.Function, ...]:
        """Only a free control needs a start."""
        assert isinstance(solution, SolutionInTime)
        given = fields_of(solution)
        return (*given.states, *given.adjoints) if given.adjoints else (solution.state,)

    def _finer(
        self, solution: Solution, mesh: fd.MeshGeometry, carried: Sequence[fd.Function]
    ) -> tuple[Model, Guess | None]:
        assert isinstance(solution, SolutionInTime)
        course = course_of(solution)
        steps = Steps.between(course["next_times"], course["next_switches"])
        model = checked_model(self.problem, mesh, self.options.solver, model_of(solution), steps)
        return model, _guess_on(steps, solution, carried)


def _guess_on(
    steps: Steps, solution: SolutionInTime, carried: Sequence[fd.Function]
) -> Guess | None:
    """Interpolate the carried states and adjoints to the stages of other steps."""
    if not solution.problem.has_free_control:
        return None
    known = steps_of(solution).stage_times
    places = np.interp(steps.stage_times, known, np.arange(len(known)))

    def at(place: float, fields: Sequence[fd.Function]) -> fd.Function:
        index, share = divmod(place, 1)
        first = fields[int(index)]
        if not share:
            return first
        mixed = (1 - share) * first.dat.data_ro + share * fields[int(index) + 1].dat.data_ro
        return function(first.function_space(), mixed)

    states = [at(place, carried[: len(known)]) for place in places]
    adjoints = [at(place, carried[len(known) :]) for place in places]
    return Guess(states, adjoints, weights_to_start_from(solution))
