"""What the time steps miss: of the state, and of the control."""

from collections.abc import Callable
from contextlib import closing
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..common.parallel import largest
from ..inputs.options import Options
from ..schemes import shared_control
from ..schemes.scheduled import ScheduledControl
from ..solvers.in_time.solution import SolutionInTime, fields_of, timeline_of
from ..solvers.in_time.stepping import March
from ..solvers.solution import all_actuators, model_of, weights_of
from ..solvers.solve import petsc_errors_explained
from .in_time import ErrorsInTime

# Halving the steps removes three quarters of an error of second order.
_OF_CHANGE = 4 / 3


class StateErrors(NamedTuple):
    """The `largest` error at any vertex and time, and by how much each step `changes` the error."""

    largest: float
    changes: np.ndarray


def state_errors(
    solution: SolutionInTime, options: Options, should_stop: Callable[[], bool]
) -> StateErrors:
    """Compare the states with those that the same control gives on halved steps."""
    timeline = timeline_of(solution)
    given = fields_of(solution)
    comm = timeline.spaces.comm
    patch = model_of(solution).patch

    @lru_cache(maxsize=1)
    def load_in(period: int) -> np.ndarray:
        return patch.load(patch.at_corners(given.controls[period]))

    sizes = []
    changes = []
    before = np.zeros(1)
    with (
        petsc_errors_explained(options.solver_options, comm, reads_all=False),
        closing(March(timeline, options.solver, should_stop)) as march,
    ):
        finer = march.states(timeline.steps.halved(1), given.initial.dat.data_ro, load_in)
        for state, better in zip(given.states[1::2], islice(finer, 3, None, 4), strict=True):
            error = _OF_CHANGE * (state.dat.data_ro - better)
            sizes.append(largest(comm, np.abs(error)))
            # An error that fades is no fault of this step.
            changes.append(largest(comm, np.minimum(np.abs(error - before), np.abs(error))))
            before = error
    return StateErrors(max(sizes), np.array(changes))


def control_squares_by_period(errors: ErrorsInTime) -> np.ndarray:
    """The square of what each period's constant misses of the control, in L²."""
    solution = errors.solution
    steps = timeline_of(solution).steps
    lengths = steps.period_lengths
    if solution.problem.has_free_control:
        control = shared_control(errors.model, solution.scheme)
        assert isinstance(control, ScheduledControl)
        return control.squares_in_time(errors.mean_adjoints, weights_of(solution))
    totals = all_actuators(solution).totals
    if len(lengths) == 1 or not totals.any():
        return np.zeros(len(lengths))
    # A schedule's neighbours give its slope.
    rises = lengths * np.gradient(totals, steps.switches[:-1] + lengths / 2, axis=1)
    shares = lengths * (rises**2).sum(axis=0) / 12 / (totals**2 @ lengths).sum()
    return shares * solution.control_l2**2
