"""The loop of a simulation, which solves for the state alone."""

from collections.abc import Callable

from ..estimators.relative_errors import LevelErrors
from ..inputs.options import Options
from ..inputs.problem import Problem
from ..model.model import Model
from ..solvers.simulation import simulated
from ..solvers.solve import Guess
from .adaptivity import Loop


class SimulationLoop(Loop):
    """It estimates, marks and refines as the paper's loop does."""

    def _solve(self, model: Model, guess: Guess | None) -> tuple[LevelErrors, None, None]:
        with self.clock.phase("solve"):
            solution = simulated(model, self.options, guess, self.should_stop)
        with self.clock.phase("estimate"):
            errors = LevelErrors(solution)
            _ = errors.estimate
        return errors, None, None


def loop_for(
    problem: Problem, options: Options, should_stop: Callable[[], bool] = lambda: False
) -> Loop:
    """The loop that suits a problem, for a run that ends with a conclusion."""
    if problem.is_simulation:
        return SimulationLoop(problem, options, should_stop)
    return Loop(problem, options, should_stop, compares=True)
