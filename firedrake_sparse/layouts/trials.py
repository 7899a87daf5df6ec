"""How good some shapes are with their best totals, for the state equation as it is linearised."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

import firedrake as fd
import numpy as np

from ..common.errors import StoppedError
from ..discretisation.gradients import interpolation_error
from ..discretisation.spaces import function
from ..model.model import Model
from ..model.observations.stand_in import StandIn
from ..solvers.fits import beta_of
from ..solvers.state_solver import StateSolver, corrected
from .judges import Judge, Objective, Squares, Trial, Worst
from .limited import Limited


class Trials:
    """The state equation of a model on one rank. `squares` and `goal` judge its responses.

    `goal` is the problem's own objective, within its limits. `squares` is the misfit of `aimed`,
    which is the model itself if it has a target.
    """

    def __init__(self, model: Model, solver: StateSolver, should_stop: Callable[[], bool]) -> None:
        self.model = model
        self.budget = model.problem.budget or math.inf
        self._solver = solver
        self._should_stop = should_stop
        self.linearise(None)

    def linearise(self, state: fd.Function | None) -> None:
        """Linearise at a state, or else at the expected level."""
        operator = self._solver.linearise(state)
        base = operator.equations.state_of(corrected(operator, operator.equations.source_load))
        self._near = state
        self._base = base.dat.data_ro
        model = self.model
        problem = model.problem
        self.aimed = model
        self.squares = Squares(model, base, problem.alpha or 0.0, beta_of(problem))
        own: Objective = Worst(model, base) if problem.misfit == "worst" else self.squares
        self.goal: Judge = own
        if model.limits:
            (even,) = self.responses(self._even_load()[None])
            self.goal = Limited(model, own, self._base, even)
        if not problem.has_misfit:
            stand_in = StandIn(model.observations.setting, model.limits, self._base)
            self.aimed = model.observing_only(stand_in)
            self.squares = Squares(self.aimed, base, alpha=0.0, beta=0.0)

    def responses(self, loads: np.ndarray) -> np.ndarray:
        """What each row of loads adds to the state."""
        if self._should_stop():
            raise StoppedError("stopped during the search for the layout, which is not saved.")
        operator = self._solver.operator
        found = [corrected(operator, operator.equations.off_fixed(load)) for load in loads]
        return np.reshape(found, loads.shape)

    def adjoint(self, trial: Trial) -> np.ndarray:
        """The derivative of a trial's norm in the load at each vertex."""
        operator = self._solver.operator
        return operator.transposed.solve(operator.equations.off_fixed(trial.pull))

    def mesh_error(self, load: np.ndarray) -> np.ndarray:
        """About how far the state under a load is off at each vertex, for the cells' sizes."""
        (response,) = self.responses(load[None])
        state = function(self.model.spaces.linear, self._base + response)
        return interpolation_error(self.model.spaces, state)

    def true_state(self, load: np.ndarray) -> fd.Function:
        """The state under a load. A nonlinear equation is then linearised there."""
        state = self._solver.state(self._near, load)
        if self.model.state.is_nonlinear:
            self.linearise(state)
        return state

    def _even_load(self) -> np.ndarray:
        """That of a total of 1, spread over the place where the control may act."""
        patch = self.model.patch
        load = patch.load(np.ones(patch.corner_nodes.shape) * (patch.acting_sizes > 0))
        return load / load.sum()


@contextmanager
def trials_on(model: Model, should_stop: Callable[[], bool]) -> Iterator[Trials]:
    """Trials whose factors are freed at the end."""
    with closing(StateSolver(model, "direct", should_stop)) as solver:
        yield Trials(model, solver, should_stop)
