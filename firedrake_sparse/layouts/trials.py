"""How good some shapes are with their best totals, for the state equations as they are linearised.

A load, a state or an adjoint has a row for each slice.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import firedrake as fd
import numpy as np

from ..common.errors import StoppedError
from ..discretisation.gradients import interpolation_error
from ..discretisation.spaces import function
from ..inputs.load_cases import sharing_of
from ..model.model import Model
from ..model.observations.stand_in import StandIn
from ..solvers.fits import beta_of
from ..solvers.state_solver import StateSolver, corrected, responses_of, state_solvers
from .judges import Judge, Objective, Squares, Trial, Worst
from .jury import Jury
from .limited import Limited


class Slice:
    """One state equation as its solver has linearised it. `base` is its state with no control.

    `goal` is its problem's own objective, within its limits. `squares` is the misfit of `aimed`,
    which is the model itself if it has a target.
    """

    def __init__(self, model: Model, solver: StateSolver, weight: float) -> None:
        operator = solver.operator
        base = operator.equations.state_of(corrected(operator, operator.equations.source_load))
        problem = model.problem
        self.base = base.dat.data_ro
        self.aimed = model
        self.squares = Squares(model, base, problem.alpha or 0.0, beta_of(problem))
        own: Objective = Worst(model, base) if problem.misfit == "worst" else self.squares
        self.goal: Judge = own
        if model.limits:
            ((even,),) = responses_of([solver], [_even_load(model)])
            self.goal = Limited(model, own, self.base, even, weight)
        if not problem.has_misfit:
            stand_in = StandIn(model.observations.setting, model.limits, self.base)
            self.aimed = model.observing_only(stand_in)
            self.squares = Squares(self.aimed, base, alpha=0.0, beta=0.0)


class Trials:
    """The `slices` of a model on one rank. `squares` and `goal` judge all of them together."""

    def __init__(
        self, model: Model, solvers: Sequence[StateSolver], should_stop: Callable[[], bool]
    ) -> None:
        self.model = model
        self.sharing = sharing_of(model.problem)
        self._solvers = solvers
        self._should_stop = should_stop
        self._near: Sequence[fd.Function | None] = [None] * len(solvers)
        self._set_up()

    @property
    def no_responses(self) -> np.ndarray:
        """Those of no shape."""
        return np.empty((0, len(self.slices), self.model.spaces.linear.dim()))

    def affords(self, totals: np.ndarray) -> bool:
        """Whether the budget allows these totals in every slice."""
        spending = self.sharing.spending(np.tile(totals, (len(self.sharing.weights), 1)))
        return spending <= (self.model.problem.budget or math.inf)

    def responses(self, loads: np.ndarray) -> np.ndarray:
        """What each row of loads adds to the state of each slice."""
        if self._should_stop():
            raise StoppedError("stopped during the search for the layout, which is not saved.")
        return np.stack(responses_of(self._solvers, loads), axis=1)

    def adjoint(self, trial: Trial) -> np.ndarray:
        """The derivative of a trial's norm in the load at each vertex."""
        pulls = zip(self._solvers, trial.pull, strict=True)
        return np.array([solver.adjoint(pull).dat.data_ro for solver, pull in pulls])

    def mesh_error(self, load: np.ndarray) -> np.ndarray:
        """About how far the state under a load is off at each vertex, for the cells' sizes."""
        spaces = self.model.spaces
        errors = []
        for solver, each, own in zip(self._solvers, self.slices, load, strict=True):
            ((response,),) = responses_of([solver], [own])
            errors.append(
                interpolation_error(spaces, function(spaces.linear, each.base + response))
            )
        return np.array(errors)

    def true_states(self, load: np.ndarray) -> list[fd.Function]:
        """The states under a load. Nonlinear equations are then linearised there."""
        given = zip(self._solvers, self._near, load, strict=True)
        states = [solver.state(near, own) for solver, near, own in given]
        if self.model.state.is_nonlinear:
            for solver, state in zip(self._solvers, states, strict=True):
                solver.linearise(state)
            self._near = states
            self._set_up()
        return states

    def _set_up(self) -> None:
        problem = self.model.problem
        self.slices = list(map(Slice, self.model.slices, self._solvers, self.sharing.weights))
        self.squares = self.goal = Jury(problem, [each.squares for each in self.slices])
        if self.slices[0].goal is not self.slices[0].squares:
            self.goal = Jury(problem, [each.goal for each in self.slices])


def _even_load(model: Model) -> np.ndarray:
    """That of a total of 1, spread over the place where the control may act."""
    patch = model.patch
    load = patch.load(np.ones(patch.corner_nodes.shape) * (patch.acting_sizes > 0))
    return load / load.sum()


@contextmanager
def trials_on(model: Model, should_stop: Callable[[], bool]) -> Iterator[Trials]:
    """Trials whose factors are freed at the end."""
    with state_solvers(model, "direct", should_stop, [None] * len(model.slices)) as solvers:
        yield Trials(model, solvers, should_stop)
