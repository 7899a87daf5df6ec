"""The state equation alone, on one mesh."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..common.errors import SolverError, StoppedError
from ..common.parallel import anywhere
from ..discretisation.matrices import Matrix
from ..discretisation.spaces import function
from ..inputs.options import Options
from ..model.checks import require_sound_at
from ..model.cost_weights import CostWeights
from ..model.goals import Goals
from ..model.model import Model
from ..results.actuators import Actuators
from ..schemes.none import NoControl
from .equations import Equations, Tangent
from .solution import Solution
from .solve import Guess, petsc_errors_explained
from .state_newton import MOST_STEPS, SETTLED, relative_change, state_for
from .state_operator import StateOperator

# A solve by multigrid leaves about this share of its error.
_LEFT_BY_MULTIGRID = 1e-8


def simulated(
    model: Model, options: Options, guess: Guess | None, should_stop: Callable[[], bool]
) -> Solution:
    """The state with no control. Its `adjoint` is that of the misfit and the probes, or zero."""
    with petsc_errors_explained(options.solver_options, model.spaces.comm):
        solver = _StateSolver(model, options.solver, should_stop)
        try:
            state = solver.state(guess)
            adjoint = solver.adjoint(state)
        finally:
            solver.close()
    state.rename("state")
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


class _StateEquations(Equations):
    """It assembles no misfit. M is the lumped mass matrix, by which K's lowest mode is found."""

    def _misfit(self, tangent: Tangent) -> tuple[Matrix, np.ndarray]:
        patch = self._model.patch
        masses = patch.load(np.ones(patch.corner_nodes.shape))
        sizes = (len(masses), PETSc.DECIDE)
        first = self.comm.exscan(len(masses)) or 0
        starts = np.arange(len(masses) + 1, dtype=PETSc.IntType)
        csr = (starts, first + starts[:-1], masses)
        lumped = PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=self.comm)
        return Matrix(lumped, self.fixed, self.fixed), np.zeros(len(masses))


class _StateSolver:
    """Keeps the latest linearisation. Call `close` to free its factors."""

    def __init__(self, model: Model, solver: str, should_stop: Callable[[], bool]) -> None:
        self._model = model
        self._solver = solver
        self._should_stop = should_stop
        self._operator: StateOperator | None = None
        self._last: fd.Function | None = None
        self.linearisations = 0

    def state(self, guess: Guess | None) -> fd.Function:
        model = self._model
        first = self._linearised_at(None if guess is None else guess.state)
        equations = first.equations
        zero = np.zeros(len(equations.fixed))
        y = zero if guess is None else equations.unknown_of(guess.state.dat.data_ro)
        if not model.state.is_nonlinear:
            return equations.state_of(_corrected(first, y))

        def linearise(y: np.ndarray, is_near: bool) -> StateOperator:
            # The first linearisation is near the start, and so its factors serve there.
            is_near = is_near or self.linearisations == 1
            return self._linearised_at(equations.state_of(y), keep_inverse=is_near)

        try:
            y = state_for(model, linearise, zero, y)
        except SolverError:
            require_sound_at(model, self._last)
            raise
        if self._operator is not None and self._operator.is_shifted:
            y = _corrected(self._operator, y)
        state = equations.state_of(y)
        require_sound_at(model, state)
        return state

    def adjoint(self, state: fd.Function) -> fd.Function:
        goals = self._model.observations
        operator = self._operator
        assert isinstance(goals, Goals) and operator is not None
        values: np.ndarray | float = 0.0
        if goals.exist:
            values = operator.transposed.solve(operator.equations.off_fixed(goals.load(state)))
        return function(self._model.spaces.linear, values, "adjoint")

    def close(self) -> None:
        if self._operator is not None:
            self._operator.close()

    def _linearised_at(
        self, state: fd.Function | None, keep_inverse: bool = False
    ) -> StateOperator:
        if self._should_stop():
            raise StoppedError("stopped during a solve")
        tangent = None if state is None else Tangent(state)
        equations = _StateEquations(self._model, self._model.spaces.linear, tangent)
        self._last = equations.lifting if state is None else state
        self.linearisations += 1
        if keep_inverse and self._operator is not None and not self._operator.is_shifted:
            self._operator = self._operator.moved_to(equations)
        else:
            self.close()
            self._operator = StateOperator(equations, self._solver)
        return self._operator


def _corrected(operator: StateOperator, y: np.ndarray) -> np.ndarray:
    """The solution of linear equations, by correcting y until what a solve leaves is negligible."""
    equations = operator.equations
    share_left = min(operator.rounding, 1.0)
    if not operator.forward.is_exact:
        share_left = max(share_left, _LEFT_BY_MULTIGRID)
    for _ in range(MOST_STEPS):
        step = operator.forward.solve(
            equations.state.apply(y, precise=True) - equations.source_load
        )
        if anywhere(equations.comm, ~np.isfinite(step)):
            break
        change = relative_change(equations, y, y - step)
        y = y - step
        if change * share_left <= SETTLED:
            return y
    raise SolverError("the state equation is singular to working precision.")
