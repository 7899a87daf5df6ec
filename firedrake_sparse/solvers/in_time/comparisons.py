"""What a control in time is compared with: no control, and one schedule for each actuator."""

from contextlib import closing
from dataclasses import asdict

import numpy as np
from mpi4py import MPI

from ...results.actuators import actuators_with_owners
from ...results.extremes import range_of
from ...results.limits import margins_of
from ...results.over_time import margins_in_time
from ...schemes import shared_control
from ...storage.course import OneSchedule
from ...storage.summary import Misfit
from ..solution import model_of
from .reduction import best_schedule
from .solution import (
    SolutionInTime,
    as_states,
    fields_of,
    misfits_of_states,
    timeline_of,
)
from .stepping import LinearStages, March

# Only the strongest actuators get a schedule, so that there are at most so many totals.
_MOST_TOTALS = 800
# A shape on which β's weight is 0 counts as having this weight.
_FREE_OF_COST = 1e-3


def uncontrolled_misfits(solution: SolutionInTime, solver: str) -> list[Misfit]:
    """The misfits for u = 0."""
    timeline = timeline_of(solution)
    with closing(March(timeline, solver, lambda: False)) as march:
        rows = list(march.states(timeline.steps, fields_of(solution).initial.dat.data_ro))
    return misfits_of_states(timeline, as_states(timeline, rows))


def with_one_schedule(solution: SolutionInTime, solver: str) -> OneSchedule | None:
    """The best that a free control's actuators can do, each in the shape of its rating.

    It is None if there is no actuator.
    """
    timeline = timeline_of(solution)
    model = model_of(solution)
    comm = timeline.spaces.comm
    steps = timeline.steps
    control = shared_control(model, solution.scheme)
    scheme = control.own
    rating = scheme.nodes.at_nodes(solution.control)
    actuators, owners = actuators_with_owners(model, scheme.signed_parts(rating, 0 * rating))
    rows = actuators.rows[: _MOST_TOTALS // len(steps.period_lengths)]
    if not rows:
        return None

    # A node belongs to the first actuator that has a simplex at it, and has its sign.
    shapes = []
    is_free = np.ones(len(rating), bool)
    for index, row in enumerate(rows):
        is_own = scheme.nodes_at(owners == index) & (rating * row["total"] > 0) & is_free
        is_free &= ~is_own
        shapes.append(is_own * np.abs(rating) / scheme.integral(is_own * np.abs(rating)))
    reaches = [
        [_reach(comm, shape, sign * bound) for shape in shapes]
        for sign, bound in zip((-1, 1), control.bounds, strict=True)
    ]
    bounds = np.array([-np.transpose(reaches[0]), np.transpose(reaches[1])])
    loads = np.array([scheme.nodes.load(shape) for shape in shapes])
    squares = np.array([scheme.integral(shape**2) for shape in shapes])
    costs = np.array([scheme.integral(scheme.nodes.beta_weights * shape) for shape in shapes])
    # In these units a total's cost is its magnitude.
    units = np.where(costs > 0, costs, _FREE_OF_COST)
    with closing(LinearStages(timeline, solver, lambda: False)) as stages:
        best = best_schedule(stages, loads / units[:, None], bounds * units, squares / units**2)

    states = as_states(timeline, best.states)
    lowest, highest = range_of(comm, best.states)
    by_stage = [
        margins_of(own.over_range(highest - lowest), state)
        for own, state in zip(timeline.stages, states, strict=True)
    ]
    totals = (best.totals / units)[steps.periods[1::2]].T
    return OneSchedule(
        schedule={row["name"]: own.tolist() for row, own in zip(rows, totals, strict=True)},
        misfits=list(map(asdict, misfits_of_states(timeline, states))),
        limits=list(map(dict, margins_in_time(by_stage, steps.stage_times.tolist()))),
        highest=highest,
        left_out=len(actuators.rows) - len(rows),
    )


def _reach(comm: MPI.Comm, shape: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """For each period, the largest total with which a shape stays below a bound at every node."""
    own = (bound[shape > 0] / shape[shape > 0, None]).min(axis=0, initial=np.inf)
    return np.min(comm.allgather(own), axis=0)
