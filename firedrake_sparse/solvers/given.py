"""The totals of given actuators on one mesh. They have a row for each slice.

A linear state is the sum of the actuators' responses, so one factorisation leaves a small dense
problem. A nonlinear equation is linearised again and again, as in the Gauss–Newton method.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import firedrake as fd
import numpy as np

from ..common.errors import SolverError
from ..discretisation.spaces import function
from ..inputs.load_cases import sharing_of
from ..inputs.options import Options
from ..model.cost_weights import CostWeights
from ..model.given_shapes import GivenShapes
from ..model.model import Model
from ..results.actuators import Actuators
from ..results.given_actuators import given_actuators
from ..schemes.given import GivenControl
from .fits import Fit, Fits, beta_of
from .solution import Solution
from .solve import Guess, petsc_errors_explained, starts_of
from .state_newton import MOST_STEPS, relative_change
from .state_solver import StateSolver, corrected, responses_of, state_solvers
from .summing import summed_up
from .totals import Best

# The sequence ends once a step would change the state, or the objective, by less than this share.
_SETTLED = 1e-7
# A step must lower the objective by this share of what its linearisation promises.
_SUFFICIENT = 1e-3
_MOST_HALVINGS = 20
# In judging a step, a limit's excess costs this many times what it gains.
_OF_PRESSURE = 2

States = list[fd.Function]


def driven(
    model: Model, options: Options, guess: Guess | None, should_stop: Callable[[], bool]
) -> Solution:
    """The best totals for the model's given actuators, with their state."""
    shapes = model.shapes
    assert shapes is not None
    fits = Fits(model)
    with (
        petsc_errors_explained(options.solver_options, model.spaces.comm),
        state_solvers(model, options.solver, should_stop, starts_of(model, guess)) as solvers,
    ):
        search = _Search(solvers, shapes, fits)
        best, expected = search.linear_best()
        states = search.states(expected, best.totals)
        if model.state.is_nonlinear:
            best, states = search.by_descent(best.totals, states)
        actuators = given_actuators(model, shapes, best.totals)
        solution = partial(_slice, shapes, actuators, float(best.beta))
        slices = list(map(solution, model.slices, fits.each, solvers, best.totals, states))
    spending = sharing_of(model.problem).spending(best.totals)
    return summed_up(
        model,
        slices,
        cost_l1=beta_of(model.problem) * spending,
        control_l1=spending,
        support=shapes.support(np.abs(best.totals).max(axis=0)),
    )


class _Search:
    """It has a solver for each slice."""

    def __init__(self, solvers: Sequence[StateSolver], shapes: GivenShapes, fits: Fits) -> None:
        self._solvers = solvers
        self._shapes = shapes
        self._fits = fits

    def states(self, starts: States, totals: np.ndarray) -> States:
        given = zip(self._solvers, starts, totals, strict=True)
        return [solver.state(start, self._shapes.load(own)) for solver, start, own in given]

    def linear_best(self) -> tuple[Best, States]:
        """The best totals for the present linearisations, and the states that those give them."""
        operators = [solver.operator for solver in self._solvers]
        responses = responses_of(self._solvers, map(self._shapes.load, np.eye(len(self._shapes))))
        bases = [
            each.equations.state_of(corrected(each, each.equations.source_load))
            for each in operators
        ]
        best = self._fits.best(bases, responses)
        for base, totals, own in zip(bases, best.totals, responses, strict=True):
            base.dat.data[:] += totals @ own
        return best, bases

    def by_descent(self, totals: np.ndarray, states: States) -> tuple[Best, States]:
        """Move towards each linearisation's best totals, as far as the true objective falls."""
        for _ in range(MOST_STEPS):
            for solver, state in zip(self._solvers, states, strict=True):
                solver.linearise(state)
            aim, expected = self.linear_best()
            merit = partial(self._fits.objective, price=_OF_PRESSURE * aim.pressure)
            objective = merit(states, totals)
            promised = objective - merit(expected, aim.totals)
            is_near = max(map(_change, self._solvers, states, expected)) <= _SETTLED
            if is_near or promised <= _SETTLED * objective:
                last = self.states(expected, aim.totals)
                if is_near or merit(last, aim.totals) <= (1 + _SETTLED) * objective:
                    return aim, last
                return Best(totals, aim.beta), states
            for t in 0.5 ** np.arange(_MOST_HALVINGS):
                mixed = (1 - t) * totals + t * aim.totals
                trial = self.states(states, mixed)
                if merit(trial, mixed) <= objective - _SUFFICIENT * t * promised:
                    break
            else:
                raise SolverError("the totals did not converge: no step lowers the objective.")
            totals = mixed
            states = trial
        raise SolverError(f"the totals did not converge in {MOST_STEPS} steps.")


def _change(solver: StateSolver, state: fd.Function, other: fd.Function) -> float:
    equations = solver.operator.equations
    unknowns = (equations.unknown_of(each.dat.data_ro) for each in (state, other))
    return relative_change(equations, *unknowns)


def _slice(
    shapes: GivenShapes,
    actuators: Actuators,
    beta: float,
    model: Model,
    fit: Fit,
    solver: StateSolver,
    totals: np.ndarray,
    state: fd.Function,
) -> Solution:
    problem = model.problem
    control = model.patch.function(0, shapes.control(totals))
    control.rename("control")
    spending = float(np.abs(totals).sum())
    solved = model.at(state)
    return Solution(
        problem=problem,
        scheme=GivenControl.name,
        state=state,
        adjoint=solver.adjoint(fit.adjoint_load(state) + model.load_of_limits(state, 0.0)),
        control=control,
        subgradient=function(control.function_space(), 0.0, "subgradient"),
        cells=model.spaces.total_cells,
        ndof=GivenControl(model).ndof,
        newton_iterations=solver.linearisations,
        krylov_iterations=0,
        cost_misfit=fit.misfit(state),
        cost_l1=beta_of(problem) * spending,
        control_l2=math.sqrt(fit.squares @ totals**2),
        control_l1=spending,
        support=shapes.support(totals),
        beta=beta,
        optimality_gap=None,
        _weights=CostWeights(problem.alpha or 0.0, beta),
        _actuators=lambda: actuators,
        _model=lambda: solved,
    )
