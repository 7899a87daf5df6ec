"""A nonlinear state equation, by a sequence of linear-quadratic problems that RSLS solves.

Near a solution that is Newton's method. Further off, each problem is made convex, and the control
moves towards that problem's optimum only as far as the true objective falls.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..common.errors import SolverError, StoppedError
from ..common.parallel import dot, largest
from ..discretisation.stacks import stacked, unstacked
from ..model.checks import require_sound_at
from ..schemes.base import Control
from ..schemes.response import Response
from ..schemes.shared import SharedControl
from .equations import Equations, Tangent
from .newton import Iterate, Optimum
from .preconditioners import Preconditioners
from .stacked import equations_for, operator_for
from .state_newton import MOST_STEPS, NEAR, SETTLED, relative_change, state_for
from .state_operator import StateOperator
from .state_solver import state_solvers
from .system import System

# Up to this relative change in the state, a single Newton step will do on the way to α = 0.
_SHORT = 0.5
# Below this one, rounding hides the objective's change, which is of second order.
_HIDDEN = 1e-6
# Newton's method ends once the product of its changes, about the error that it leaves, is this.
_LEFT = 1e-11
# A step must lower the objective by this share of what its linearisation promises.
_SUFFICIENT = 1e-3
_MOST_HALVINGS = 30


@dataclass(frozen=True)
class _Feasible(Iterate):
    """A control, known by its `load` and a bound on its `cost`, with its own state y.

    p is only the adjoint that was found last.
    """

    load: np.ndarray
    cost: float


class NonlinearSystem(System):
    """Its `equations` are the latest linearisation."""

    def __init__(
        self,
        control: Control | SharedControl,
        solver: str,
        near: Sequence[Tangent] | None = None,
        should_stop: Callable[[], bool] = lambda: False,
    ) -> None:
        super().__init__(control, solver, near, should_stop)
        self._has_guess = near is not None
        self._last_state = np.zeros(len(self.equations.fixed))

    @property
    def keeps_operator(self) -> bool:
        return False

    def optimum(self, start: Iterate) -> Optimum:
        # After a guess or an earlier solve, the equations are linearised near the start.
        is_warm = self._has_guess or self.newton_iterations > 0
        try:
            found = self._by_newton(start) if is_warm else None
            found = found or self._by_descent(start)
        except SolverError:
            self._require_sound_at(self._last_state)
            raise
        self._require_sound_at(found.y)
        return found

    def rough_optimum(self, start: Iterate) -> Optimum | None:
        """One Newton step, after which the equations are linearised anew. None if it is long."""
        try:
            found = self._linear_optimum(start)
        except SolverError:
            return None
        change = self._change(start.y, found.y)
        if not change < _SHORT:
            return None
        self.linearise(found.y, found.p, keep_inverse=change < NEAR)
        return found

    def uncontrolled(self) -> np.ndarray:
        """y for u = 0. The equations are then linearised there."""
        zero = np.zeros(len(self.equations.fixed))
        y = self.state_for(zero, zero)
        self.linearise(y)
        return y

    def vanishing_beta(self) -> float:
        y = self.uncontrolled()
        if self.operator.is_shifted:  # It may be singular in truth, and then no β is enough.
            raise SolverError(
                "the state equation's derivative is singular where there is no control."
            )
        return self._vanishing_beta(y)

    def linearise(
        self,
        y: np.ndarray,
        p: np.ndarray | None = None,
        convex: bool = False,
        keep_inverse: bool = False,
    ) -> None:
        """Linearise as a `Tangent` says. The inverse of an earlier K preconditions well if near."""
        if self._should_stop():
            raise StoppedError("stopped during a solve")
        states = self.equations.states_of(y)
        adjoints = [None] * len(states) if p is None else self.equations.adjoints_of(p)
        tangents = [Tangent(*pair, convex) for pair in zip(states, adjoints, strict=True)]
        equations = equations_for(self.model, tangents).with_penalty(self._penalty)
        if keep_inverse and not self.operator.is_shifted:
            self.preconditioners.operator = self.operator.moved_to(equations)
            return
        fresh = Preconditioners(
            operator_for(equations, self.operator.solver), self.model.spaces.dim
        )
        self.preconditioners.close()
        self.preconditioners = fresh

    def state_for(self, load: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The state for a control's load, by Newton's method from y, with a line search."""

        def linearised(y: np.ndarray, _: bool) -> StateOperator:
            self.linearise(y)
            self._last_state = y
            return self.operator

        return state_for(self.model, linearised, load, y)

    def _require_sound_at(self, y: np.ndarray) -> None:
        for model, state in zip(self.model.slices, self.equations.states_of(y), strict=True):
            require_sound_at(model, state)

    def _by_newton(self, here: Iterate) -> Optimum | None:
        """Newton's method from the present linearisation. None unless each step halves the last."""
        change_before = 1.0
        while True:
            try:
                found = self._linear_optimum(here)
            except SolverError:
                return None
            change = self._change(here.y, found.y)
            adjoint_size = largest(self.comm, np.abs([here.p, found.p])) or 1
            adjoint_change = largest(self.comm, np.abs(found.p - here.p)) / adjoint_size
            if change * max(change, adjoint_change) <= _LEFT:
                return found
            if not change < change_before / 2:
                return None
            here = found
            change_before = change
            self.linearise(here.y, here.p, keep_inverse=change < NEAR)

    def _by_descent(self, start: Iterate) -> Optimum:
        """Follow convex problems downhill, and try Newton's method once their steps are short."""
        near = NEAR
        here = self._first_feasible(start)
        for _ in range(MOST_STEPS):
            self.linearise(here.y)
            true_misfit = self.equations
            self.linearise(here.y, here.p, convex=True, keep_inverse=True)
            optimum = self._linear_optimum(here)
            change = self._change(here.y, optimum.y)
            if change <= SETTLED:
                return optimum
            aim = self._feasible(optimum.y, optimum.response)
            promised = self._misfit_rise(self.equations, here.y, aim.y) + aim.cost - here.cost
            if change <= near:
                self.linearise(aim.y, aim.p, keep_inverse=True)
                found = self._by_newton(optimum)
                if found is not None:
                    return found
                near = change / 10
            here = self._towards(here, aim, true_misfit, promised, change)
        raise SolverError(f"the nonlinear problem did not converge in {MOST_STEPS} steps.")

    def _first_feasible(self, start: Iterate) -> _Feasible:
        """The linearised problem's control with its true state, or else the idle control.

        The idle one is the last resort. A body that only radiates would cool to 0 K without a
        control, and cannot be linearised there.
        """
        self.linearise(start.y)
        try:
            response = self._linear_optimum(start).response
            return self._feasible(self.state_for(response.load, start.y), response)
        except SolverError:
            response = self.law.respond(np.zeros_like(start.p), start.weights)
            return self._feasible(self.state_for(response.load, start.y), response)

    def _feasible(self, y: np.ndarray, response: Response) -> _Feasible:
        return _Feasible(y, response.p, response.weights, response.load, self.cost_of(response))

    def _towards(
        self, here: _Feasible, aim: _Feasible, misfit: Equations, promised: float, change: float
    ) -> _Feasible:
        """Mix two controls so that the objective falls by enough of what was `promised`.

        The cost is convex, so that of a mixture is at most the mixture of the costs.
        """
        for t in 0.5 ** np.arange(_MOST_HALVINGS):
            load = here.load + t * (aim.load - here.load)
            cost = here.cost + t * (aim.cost - here.cost)
            try:
                y = self.state_for(load, here.y)
            except SolverError:
                continue
            rise = self._misfit_rise(misfit, here.y, y) + cost - here.cost
            if rise <= _SUFFICIENT * t * promised or t * change < _HIDDEN:
                return replace(aim, y=y, p=here.p + t * (aim.p - here.p), load=load, cost=cost)
        raise SolverError("the nonlinear problem did not converge: no step lowers the objective.")

    def _change(self, y: np.ndarray, next_y: np.ndarray) -> float:
        return relative_change(self.equations, y, next_y)

    def _misfit_rise(self, equations: Equations, y: np.ndarray, next_y: np.ndarray) -> float:
        """How much the misfit of these equations rises from one state to the next."""
        gradient = equations.mass @ ((y + next_y) / 2) - equations.target_load
        return dot(self.comm, next_y - y, gradient)


class NonlinearCases(NonlinearSystem):
    """For a given control the cases are independent, so each finds its state by its own steps."""

    def state_for(self, load: np.ndarray, y: np.ndarray) -> np.ndarray:
        starts = self.equations.states_of(y)
        loads = unstacked(load, len(starts))
        with state_solvers(self.model, self.operator.solver, self._should_stop, starts) as solvers:
            given = zip(solvers, starts, loads, strict=True)
            states = [solver.state(start, own).dat.data_ro for solver, start, own in given]
        return self.equations.unknown_of(stacked(states))
