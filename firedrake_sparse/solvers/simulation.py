"""The state equation alone, on one mesh."""

from collections.abc import Callable

import firedrake as fd

from ..inputs.options import Options
from ..model.cost_weights import CostWeights
from ..model.goals import Goals
from ..model.model import Model
from ..results.actuators import Actuators
from ..schemes.none import NoControl
from .solution import Solution
from .solve import Guess, petsc_errors_explained, starts_of
from .state_solver import StateSolver, state_solvers
from .summing import summed_up


def simulated(
    model: Model, options: Options, guess: Guess | None, should_stop: Callable[[], bool]
) -> Solution:
    """The state with no control. Its `adjoint` is that of what the mesh is refined for, or zero."""
    starts = starts_of(model, guess)
    with (
        petsc_errors_explained(options.solver_options, model.spaces.comm),
        state_solvers(model, options.solver, should_stop, starts) as solvers,
    ):
        slices = list(map(_simulated_slice, model.slices, solvers, starts))
    return summed_up(model, slices)


def _simulated_slice(model: Model, solver: StateSolver, start: fd.Function | None) -> Solution:
    goals = model.observations
    assert isinstance(goals, Goals)
    state = solver.state(start)
    load = None
    if goals.exist or model.limits:
        load = goals.load(state) + model.load_of_limits(state, gamma=0.0)
    adjoint = solver.adjoint(load)
    solved = model.at(state)
    return Solution(
        problem=model.problem,
        scheme=NoControl.name,
        state=state,
        adjoint=adjoint,
        control=fd.Function(model.spaces.constant, name="control"),
        subgradient=fd.Function(model.spaces.constant, name="subgradient"),
        cells=model.spaces.total_cells,
        ndof=NoControl(model).ndof,
        newton_iterations=solver.linearisations,
        krylov_iterations=0,
        cost_misfit=model.observations.value(state),
        cost_l1=0.0,
        control_l2=0.0,
        control_l1=0.0,
        support=0.0,
        beta=0.0,
        optimality_gap=None,
        _weights=CostWeights(0.0, 0.0),
        _actuators=lambda: Actuators([], 0.0, []),
        _model=lambda: solved,
    )
