"""The state from stage to stage, and for a linear equation the transpose of that."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing

import numpy as np

from ...common.errors import SolverError, StoppedError
from ...common.parallel import anywhere
from ...discretisation.matrices import KeptMatrices, reusing_matrices
from ...discretisation.spaces import function
from ...discretisation.steps import INITIAL, ByStage, Steps
from ...inputs.transient import naming_time
from ...model.model import Model
from ...model.timeline import Timeline
from ..inverses import Inverse
from ..state_operator import StateOperator
from ..state_solver import StateEquations, StateSolver

# A march keeps the factors of so many matrices.
_KEPT = 6


class StageOperators:
    """The operators K + capacity / (g τ). Stages with equal matrices share their factors.

    Unless it `keeps_all`, an operator lasts only until the next is asked for.
    """

    def __init__(self, timeline: Timeline, solver: str, keeps_all: bool) -> None:
        self._timeline = timeline
        self._solver = solver
        self._keeps_all = keeps_all
        self._owners: list[tuple[float, StateOperator]] = []
        self._known: dict[tuple[Model, float], StateOperator] = {}
        self._matrices: KeptMatrices = {}

    def of(self, model: Model, rate: float) -> StateOperator:
        if (model, rate) not in self._known:
            if not self._keeps_all:
                self._known.clear()
            stage = stage_model(self._timeline, model, rate)
            with reusing_matrices(self._matrices):
                equations = StateEquations(stage, model.spaces.linear)
            self._known[model, rate] = self._operator(equations, rate)
        return self._known[model, rate]

    def close(self) -> None:
        while self._owners:
            self._owners.pop()[1].close()
        self._known.clear()
        self._matrices.clear()

    def _operator(self, equations: StateEquations, rate: float) -> StateOperator:
        for index, (own_rate, owner) in reversed(list(enumerate(self._owners))):
            if own_rate == rate:
                if equations.adopts_matrices(owner.equations):
                    return owner.lent_to(equations)
                if not self._keeps_all:
                    self._owners.pop(index)[1].close()
                break
        if not self._keeps_all and len(self._owners) == _KEPT:
            self._owners.pop(0)[1].close()
        self._owners.append((rate, StateOperator(equations, self._solver)))
        return self._owners[-1][1]


def stage_model(timeline: Timeline, model: Model, rate: float) -> Model:
    return model.with_storage(function(model.spaces.constant, rate * timeline.capacity))


class March:
    """Solves for any equation's states in turn. Call `close` to free the factors."""

    def __init__(self, timeline: Timeline, solver: str, should_stop: Callable[[], bool]) -> None:
        self._timeline = timeline
        self._solver = solver
        self._should_stop = should_stop
        self._operators = StageOperators(timeline, solver, keeps_all=False)
        self._nonlinear: dict[tuple[Model, float], StateSolver] = {}

    def initial(self) -> np.ndarray:
        """The state at time 0."""
        if self._timeline.given_initial is not None:
            return self._timeline.given_initial
        model = self._timeline.steady_start
        with closing(StateSolver(model, self._solver, self._should_stop)) as solver:
            solver.linearise(None)
            return solver.state(None).dat.data_ro.copy()

    def states(
        self, steps: Steps, initial: np.ndarray, load_in: ByStage | None = None
    ) -> Iterator[np.ndarray]:
        """Those of all stages. `load_in` gives the control's load in a period."""
        timeline = self._timeline
        latest = {INITIAL: initial}
        for stage, model in enumerate(timeline.models_for(steps)):
            if self._should_stop():
                raise StoppedError("stopped during a solve")
            load = timeline.masses * steps.before(stage, latest.__getitem__)
            if load_in is not None:
                load += load_in(steps.periods[stage])
            time = steps.stage_times[stage]
            try:
                with naming_time(time):
                    latest[stage] = self._state(model, steps.rates[stage], load, latest[stage - 1])
            except SolverError as error:
                raise SolverError(f"at t = {time:.6g}: {error}") from None
            latest.pop(stage - 2, None)
            yield latest[stage]

    def close(self) -> None:
        self._operators.close()
        while self._nonlinear:
            self._nonlinear.popitem()[1].close()

    def _state(self, model: Model, rate: float, load: np.ndarray, near: np.ndarray) -> np.ndarray:
        if not model.state.is_nonlinear:
            return _state_of(self._operators.of(model, rate), load)
        start = function(model.spaces.linear, near)
        if (model, rate) not in self._nonlinear:
            self.close()
            stage = stage_model(self._timeline, model, rate)
            self._nonlinear[model, rate] = StateSolver(stage, self._solver, self._should_stop)
            self._nonlinear[model, rate].linearise(start)
        return self._nonlinear[model, rate].state(start, load).dat.data_ro.copy()


def _state_of(operator: StateOperator, load: np.ndarray) -> np.ndarray:
    equations = operator.equations
    y = operator.forward.solve(equations.source_load + equations.off_fixed(load))
    if anywhere(equations.comm, ~np.isfinite(y)):
        raise SolverError("the state is not finite.")
    return equations.values_of(y)


class LinearStages:
    """A linear equation's stages as one operator. Arrays have a row for each stage.

    With its `initial` state and its data, but no control, it has the states `base`. Call `close` to
    free the factors.
    """

    def __init__(self, timeline: Timeline, solver: str, should_stop: Callable[[], bool]) -> None:
        self.timeline = timeline
        self.steps = steps = timeline.steps
        self._should_stop = should_stop
        self._pool = StageOperators(timeline, solver, keeps_all=True)
        with ExitStack() as stack:
            stack.callback(self.close)
            self.initial = March(timeline, solver, should_stop).initial()
            self.operators = list(map(self._pool.of, timeline.stages, steps.rates))
            self.is_free = ~self.operators[0].equations.fixed
            self._masses = timeline.masses * self.is_free
            self.base = np.empty((len(self.operators), len(self.initial)))
            for stage, operator in enumerate(self.operators):
                known = steps.before(stage, _with_initial(self.base, self.initial))
                self.base[stage] = _state_of(operator, self._masses * known)
            stack.pop_all()

    @property
    def is_time_invariant(self) -> bool:
        """Whether all stages have one matrix."""
        return len({id(each.equations.state.matrix) for each in self.operators}) == 1

    def responses(self, loads: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """What a load at each stage adds to the states. A load may have several rows."""
        self._stop_if_asked()
        latest: dict[int, np.ndarray] = {INITIAL: np.zeros(1)}
        for stage, (operator, load) in enumerate(zip(self.operators, loads, strict=True)):
            right = self.is_free * load + self._masses * self.steps.before(
                stage, latest.__getitem__
            )
            forward = operator.forward
            if right.ndim > 1 and forward.is_exact and isinstance(forward.approximate, Inverse):
                latest[stage] = forward.approximate.of_each(right)
            else:
                latest[stage] = forward.solve(right)
            latest.pop(stage - 2, None)
            yield latest[stage]

    def forward(self, loads: Iterable[np.ndarray]) -> np.ndarray:
        """The `responses`, as one array."""
        found = np.empty_like(self.base)
        for stage, response in enumerate(self.responses(loads)):
            found[stage] = response
        return found

    def backward(self, loads: np.ndarray) -> np.ndarray:
        """The transpose of `forward`."""
        self._stop_if_asked()
        found = np.empty_like(self.base)
        for stage in reversed(range(len(found))):
            later = self._masses * self.steps.after(stage, found.__getitem__)
            found[stage] = self.operators[stage].transposed.solve(
                self.is_free * loads[stage] + later
            )
        return found

    def close(self) -> None:
        self._pool.close()

    def _stop_if_asked(self) -> None:
        if self._should_stop():
            raise StoppedError("stopped during a solve")


def _with_initial(states: np.ndarray, initial: np.ndarray) -> ByStage:
    return lambda stage: initial if stage == INITIAL else states[stage]
