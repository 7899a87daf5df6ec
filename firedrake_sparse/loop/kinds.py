"""The loops of problems that have no free control, and the choice among all loops."""

from collections.abc import Callable

from ..estimators.relative_errors import LevelErrors
from ..inputs.options import Options
from ..inputs.problem import Problem
from ..model.model import Model
from ..solvers.given import driven
from ..solvers.simulation import simulated
from ..solvers.solve import Guess
from .adaptivity import Loop


class SimulationLoop(Loop):
    """It solves for the state alone, and estimates, marks and refines as the paper's loop does."""

    _solution_on = staticmethod(simulated)

    def _solve(self, model: Model, guess: Guess | None) -> tuple[LevelErrors, None, None]:
        with self.clock.phase("solve"):
            solution = self._solution_on(model, self.options, guess, self.should_stop)
        with self.clock.phase("estimate"):
            errors = LevelErrors(solution)
            _ = errors.estimate
        return errors, None, None


class GivenActuatorsLoop(SimulationLoop):
    """It also finds the totals of the actuators on each level."""

    _solution_on = staticmethod(driven)


def loop_for(
    problem: Problem,
    options: Options,
    should_stop: Callable[[], bool] = lambda: False,
    compares: bool = False,
) -> Loop:
    """The loop that suits a problem. `Loop` describes the arguments."""
    if problem.has_free_control:
        return Loop(problem, options, should_stop, compares)
    kind = SimulationLoop if problem.is_simulation else GivenActuatorsLoop
    return kind(problem, options, should_stop)
