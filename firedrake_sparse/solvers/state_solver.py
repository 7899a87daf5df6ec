"""The state equation on one mesh, for loads that are known."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager

import firedrake as fd
import numpy as np

from ..common.errors import SolverError, StoppedError
from ..common.parallel import anywhere
from ..discretisation.matrices import Matrix, diagonal_matrix
from ..discretisation.measures import Region
from ..discretisation.patches import CellPatch
from ..discretisation.spaces import function
from ..model.checks import require_sound_at
from ..model.model import Model
from .equations import Equations, Tangent
from .state_newton import MOST_STEPS, SETTLED, relative_change, state_for
from .state_operator import StateOperator

# A solve by multigrid leaves about this share of its error.
_LEFT_BY_MULTIGRID = 1e-8


class StateEquations(Equations):
    """It assembles no misfit. M is the lumped mass matrix, by which K's lowest mode is found."""

    def _misfit(self, tangent: Tangent) -> tuple[Matrix, np.ndarray]:
        spaces = self._model.spaces
        masses = CellPatch(spaces, Region(spaces.mesh)).load(np.ones(spaces.corner_nodes.shape))
        lumped = diagonal_matrix(self.comm, masses)
        return Matrix(lumped, self.fixed, self.fixed), np.zeros(len(masses))


class StateSolver:
    """Keeps the latest linearisation. Call `linearise` first, and `close` to free the factors."""

    def __init__(self, model: Model, solver: str, should_stop: Callable[[], bool]) -> None:
        self._model = model
        self._solver = solver
        self._should_stop = should_stop
        self._operator: StateOperator | None = None
        self._last: fd.Function | None = None
        self.linearisations = 0

    @property
    def operator(self) -> StateOperator:
        assert self._operator is not None
        return self._operator

    def linearise(
        self,
        state: fd.Function | None,
        keep_inverse: bool = False,
        lenders: Sequence[StateOperator] = (),
    ) -> StateOperator:
        """Linearise at a state, or else at the expected level. A lender with that K serves."""
        if self._should_stop():
            raise StoppedError("stopped during a solve")
        tangent = None if state is None else Tangent(state)
        equations = StateEquations(self._model, self._model.spaces.linear, tangent)
        self._last = equations.lifting if state is None else state
        self.linearisations += 1
        if keep_inverse and not self.operator.is_shifted:
            self._operator = self.operator.moved_to(equations)
        else:
            self.close()
            equal = (each for each in lenders if equations.adopts_matrices(each.equations))
            lender = next(equal, None)
            self._operator = (
                lender.lent_to(equations) if lender else StateOperator(equations, self._solver)
            )
        return self._operator

    def state(self, start: fd.Function | None, load: np.ndarray | float = 0.0) -> fd.Function:
        """The state under a further `load`, from a start that is near the last linearisation."""
        model = self._model
        equations = self.operator.equations
        y = np.zeros(len(equations.fixed))
        load = equations.off_fixed(load + y)
        if start is not None:
            y = equations.unknown_of(start.dat.data_ro)
        if model.state.is_nonlinear:
            y = self._by_newton(load, y)
        if not model.state.is_nonlinear or self.operator.is_shifted:
            y = corrected(self.operator, load + self.operator.equations.source_load, y)
        state = equations.state_of(y)
        state.rename("state")
        require_sound_at(model, state)
        return state

    def adjoint(self, load: np.ndarray | None) -> fd.Function:
        """The adjoint of the last linearisation for a load. With none it is zero."""
        operator = self.operator
        values: np.ndarray | float = 0.0
        if load is not None:
            values = operator.transposed.solve(operator.equations.off_fixed(load))
        return function(self._model.spaces.linear, values, "adjoint")

    def close(self) -> None:
        if self._operator is not None:
            self._operator.close()

    def _by_newton(self, load: np.ndarray, y: np.ndarray) -> np.ndarray:
        equations = self.operator.equations
        before = self.linearisations

        def linearised(y: np.ndarray, is_near: bool) -> StateOperator:
            is_first = self.linearisations == before
            return self.linearise(equations.state_of(y), keep_inverse=is_near or is_first)

        try:
            return state_for(self._model, linearised, load, y)
        except SolverError:
            require_sound_at(self._model, self._last)
            raise


@contextmanager
def state_solvers(
    model: Model,
    solver: str,
    should_stop: Callable[[], bool],
    starts: Sequence[fd.Function | None],
) -> Iterator[list[StateSolver]]:
    """A solver for each slice, linearised at its start. Linear ones share the factors they can."""
    with ExitStack() as stack:
        solvers: list[StateSolver] = []
        for own, start in zip(model.slices, starts, strict=True):
            lenders = [] if own.state.is_nonlinear else [each.operator for each in solvers]
            solvers.append(stack.enter_context(closing(StateSolver(own, solver, should_stop))))
            solvers[-1].linearise(start, lenders=lenders)
        yield solvers


def responses_of(solvers: Sequence[StateSolver], loads: Iterable[np.ndarray]) -> list[np.ndarray]:
    """For each solver, what each load adds to its state. Those with one K share the array."""
    operators = {id(each.operator.equations.state.matrix): each.operator for each in solvers}
    found: dict[int, list[np.ndarray]] = {key: [] for key in operators}
    for load in loads:
        for key, operator in operators.items():
            found[key].append(corrected(operator, operator.equations.off_fixed(load)))
    size = len(solvers[0].operator.equations.fixed)
    arrays = {key: np.reshape(rows, (len(rows), size)) for key, rows in found.items()}
    return [arrays[id(each.operator.equations.state.matrix)] for each in solvers]


def corrected(operator: StateOperator, load: np.ndarray, y: np.ndarray | None = None) -> np.ndarray:
    """K⁻¹ load, by correcting y, or else zero, until what a solve leaves is negligible."""
    equations = operator.equations
    share_left = min(operator.rounding, 1.0)
    if not operator.forward.is_exact:
        share_left = max(share_left, _LEFT_BY_MULTIGRID)
    for _ in range(MOST_STEPS):
        residual = -load if y is None else equations.state.apply(y, precise=True) - load
        step = operator.forward.solve(residual)
        if anywhere(equations.comm, ~np.isfinite(step)):
            break
        change = 1.0 if y is None else relative_change(equations, y, y - step)
        y = -step if y is None else y - step
        if change * share_left <= SETTLED:
            return y
    raise SolverError("the state equation is singular to working precision.")
