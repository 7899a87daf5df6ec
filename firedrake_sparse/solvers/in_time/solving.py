"""One solve in time, on given steps: with no control, with given shapes, or with a free one."""

import math
from collections.abc import Callable
from contextlib import closing

import numpy as np

from ...discretisation.spaces import function
from ...inputs.options import Options
from ...model.cost_weights import CostWeights
from ...model.timeline import Timeline
from ...results.actuators import actuators_of
from ...results.given_actuators import given_actuators
from ...schemes import shared_control
from ...schemes.given import GivenControl
from ...schemes.none import NoControl
from ...schemes.shared import SharedResponse
from ..fits import beta_of
from ..solve import Guess, optimum_found, petsc_errors_explained
from .reduction import best_schedule
from .solution import SolutionInTime, StageFields, as_states, solution_in_time
from .stepping import LinearStages, March
from .system import SystemInTime


def solved_in_time(
    timeline: Timeline, options: Options, guess: Guess | None, should_stop: Callable[[], bool]
) -> SolutionInTime:
    """A free control starts from the `guess`, which has the fields of each stage."""
    problem = timeline.problem
    with petsc_errors_explained(options.solver_options, timeline.spaces.comm):
        if problem.is_simulation:
            with closing(March(timeline, options.solver, should_stop)) as march:
                return _simulated(timeline, march)
        with closing(LinearStages(timeline, options.solver, should_stop)) as stages:
            return (
                _free(stages, options.scheme, guess)
                if problem.has_free_control
                else _driven(stages)
            )


def _simulated(timeline: Timeline, march: March) -> SolutionInTime:
    initial = march.initial()
    start, *states = as_states(timeline, [initial, *march.states(timeline.steps, initial)])
    off = function(timeline.spaces.constant, 0.0, "control")
    given = StageFields(start, states, [off] * len(timeline.steps.period_lengths))
    return solution_in_time(timeline, NoControl.name, given)


def _driven(stages: LinearStages) -> SolutionInTime:
    timeline = stages.timeline
    problem = timeline.problem
    model = timeline.model
    shapes = model.shapes
    assert shapes is not None
    lengths = timeline.steps.period_lengths
    by_stage = [
        np.array([each.shapes.lower, each.shapes.upper]) for each in timeline.stages if each.shapes
    ]
    means = [timeline.steps.mean_in(period, by_stage.__getitem__) for period in range(len(lengths))]
    bounds = np.stack(means, axis=1)
    loads = np.array([shapes.load(each) for each in np.eye(len(shapes))])
    squares = shapes.integrals(shapes.densities**2)
    best = best_schedule(stages, loads, bounds, squares)

    start, *states = as_states(timeline, [stages.initial, *best.states])
    controls = [model.patch.function(0, shapes.control(each)) for each in best.totals]
    spending = timeline.sharing.spending(best.totals)
    beta = float(problem.beta or best.beta)
    return solution_in_time(
        timeline,
        GivenControl.name,
        StageFields(start, states, controls),
        given_actuators(model, shapes, best.totals, bounds),
        CostWeights(problem.alpha or 0.0, beta),
        cost_l1=beta_of(problem) * spending,
        control_l2=math.sqrt(lengths @ best.totals**2 @ squares),
        control_l1=spending,
        support=shapes.support(np.abs(best.totals).max(axis=0)),
        beta=beta,
    )


def _free(stages: LinearStages, scheme: str, guess: Guess | None) -> SolutionInTime:
    timeline = stages.timeline
    model = timeline.model
    control = shared_control(model, scheme)
    with closing(SystemInTime(control, stages)) as system:
        found = optimum_found(system, guess)
    response = found.response
    assert isinstance(response, SharedResponse)
    (start,) = as_states(timeline, [stages.initial])
    states = system.equations.states_of(found.y)
    for state in states:
        state.rename("state")
    controls = [control.own.as_field(each) for each in response.projection.control.T]
    _, subgradient = response.fields()
    subgradient.rename("subgradient")
    return solution_in_time(
        timeline,
        scheme,
        StageFields(start, states, controls, system.equations.adjoints_of(response.p)),
        actuators_of(model, response),
        response.weights,
        subgradient=subgradient,
        newton_iterations=system.newton_iterations,
        krylov_iterations=system.krylov_iterations,
        cost_l1=(model.problem.beta or 0) * response.spending,
        control_l2=math.sqrt(response.square),
        control_l1=response.magnitude,
        support=response.support / model.patch.size,
        beta=found.beta,
        optimality_gap=found.gap,
    )
