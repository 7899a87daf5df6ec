"""The totals of given actuators on one mesh.

A linear state is the sum of the actuators' responses, so one factorisation leaves a small dense
problem. A nonlinear equation is linearised again and again, as in the Gauss–Newton method.
"""

import math
from collections.abc import Callable
from functools import partial

import firedrake as fd
import numpy as np

from ..common.errors import SolverError
from ..discretisation.spaces import function
from ..inputs.options import Options
from ..model.cost_weights import CostWeights
from ..model.given_shapes import GivenShapes
from ..model.model import Model
from ..results.given_actuators import given_actuators
from ..schemes.given import GivenControl
from .fits import FITS, Fit
from .solution import Solution
from .solve import Guess, petsc_errors_explained
from .state_newton import MOST_STEPS, relative_change
from .state_solver import StateSolver, corrected
from .totals import Best

# The sequence ends once a step would change the state, or the objective, by less than this share.
_SETTLED = 1e-7
# A step must lower the objective by this share of what its linearisation promises.
_SUFFICIENT = 1e-3
_MOST_HALVINGS = 20
# In judging a step, a limit's excess costs this many times what it gains.
_OF_PRESSURE = 2


def driven(
    model: Model, options: Options, guess: Guess | None, should_stop: Callable[[], bool]
) -> Solution:
    """The best totals for the model's given actuators, with their state."""
    shapes = model.shapes
    assert shapes is not None
    fit = FITS[model.problem.misfit or "squares"](model, shapes)
    with petsc_errors_explained(options.solver_options, model.spaces.comm):
        solver = StateSolver(model, options.solver, should_stop)
        try:
            solver.linearise(None if guess is None else guess.state)
            best, expected = _linear_best(solver, shapes, fit)
            state = solver.state(expected, shapes.load(best.totals))
            if model.state.is_nonlinear:
                best, state = _by_descent(solver, shapes, fit, best.totals, state)
            adjoint = solver.adjoint(fit.adjoint_load(state) + model.load_of_limits(state, 0.0))
        finally:
            solver.close()
    return _solution(model.at(state), shapes, fit, best, state, adjoint, solver.linearisations)


def _linear_best(solver: StateSolver, shapes: GivenShapes, fit: Fit) -> tuple[Best, fd.Function]:
    """The best totals for the present linearisation, and the state that it gives them."""
    operator = solver.operator
    equations = operator.equations
    base = corrected(operator, equations.source_load)
    loads = (equations.off_fixed(shapes.load(unit)) for unit in np.eye(len(shapes)))
    responses = np.array([corrected(operator, load) for load in loads])
    best = fit.best(equations.state_of(base), responses)
    return best, equations.state_of(base + best.totals @ responses)


def _by_descent(
    solver: StateSolver, shapes: GivenShapes, fit: Fit, totals: np.ndarray, state: fd.Function
) -> tuple[Best, fd.Function]:
    """Move towards each linearisation's best totals, as far as the true objective falls."""
    for _ in range(MOST_STEPS):
        solver.linearise(state)
        equations = solver.operator.equations
        aim, expected = _linear_best(solver, shapes, fit)
        merit = partial(fit.objective, price=_OF_PRESSURE * aim.pressure)
        objective = merit(state, totals)
        promised = objective - merit(expected, aim.totals)
        unknowns = (equations.unknown_of(each.dat.data_ro) for each in (state, expected))
        is_near = relative_change(equations, *unknowns) <= _SETTLED
        if is_near or promised <= _SETTLED * objective:
            last = solver.state(expected, shapes.load(aim.totals))
            if is_near or merit(last, aim.totals) <= (1 + _SETTLED) * objective:
                return aim, last
            return Best(totals, aim.beta), state
        for t in 0.5 ** np.arange(_MOST_HALVINGS):
            mixed = (1 - t) * totals + t * aim.totals
            trial = solver.state(state, shapes.load(mixed))
            if merit(trial, mixed) <= objective - _SUFFICIENT * t * promised:
                break
        else:
            raise SolverError("the totals did not converge: no step lowers the objective.")
        totals = mixed
        state = trial
    raise SolverError(f"the totals did not converge in {MOST_STEPS} steps.")


def _solution(
    model: Model,
    shapes: GivenShapes,
    fit: Fit,
    best: Best,
    state: fd.Function,
    adjoint: fd.Function,
    linearisations: int,
) -> Solution:
    problem = model.problem
    patch = model.patch
    totals = best.totals
    values = shapes.control(totals)
    control = patch.function(0, values)
    control.rename("control")
    spending = float(np.abs(totals).sum())
    actuators = given_actuators(problem, shapes, totals)
    return Solution(
        problem=problem,
        scheme=GivenControl.name,
        state=state,
        adjoint=adjoint,
        control=control,
        subgradient=function(control.function_space(), 0.0, "subgradient"),
        cells=model.spaces.total_cells,
        ndof=GivenControl(model).ndof,
        newton_iterations=linearisations,
        krylov_iterations=0,
        cost_misfit=fit.misfit(state),
        cost_l1=(problem.beta or 0) * spending,
        control_l2=math.sqrt(fit.squares @ totals**2),
        control_l1=spending,
        support=float(shapes.integrals(values != 0).sum()) / patch.size,
        beta=float(best.beta),
        optimality_gap=None,
        _weights=CostWeights(problem.alpha or 0.0, float(best.beta)),
        _actuators=lambda: actuators,
        _model=lambda: model,
    )
