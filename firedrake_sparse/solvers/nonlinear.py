"""Nonlinear state equations: a sequence of linear-quadratic problems, each of which RSLS solves.

Near a solution that is Newton's method. Further off, each problem is made convex, and its control is approached only
as far as the true objective falls. Arrays are the state less its lifting, as in `Equations`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import firedrake as fd
import numpy as np

from ..common.errors import SolverError
from ..common.parallel import anywhere, dot, largest
from ..discretisation.matrices import load_vector
from ..discretisation.spaces import function
from ..model.checks import require_rising
from ..model.model import Model
from .equations import Equations, Tangent
from .ladder import Ladder
from .line_search import step_length

# Relative changes in the state: below which Newton's method takes over, and at which a convex sequence has converged.
_NEAR, _SETTLED = 3e-2, 1e-9
# Up to this relative change in the state, a single Newton step will do on the way to α = 0.
_SHORT = 0.5
# What Newton's step leaves is about the product of its changes.
_LEFT = 1e-11
_MOST_STEPS, _MOST_HALVINGS, _SUFFICIENT = 100, 30, 1e-3
# Stands for a slope that has overflowed.
_STEEP = 1e250


class Quadratic(Protocol):
    """The linear-quadratic problem at some tangent."""

    model: Model
    equations: Equations
    ladder: Ladder

    def linearise(self, tangent: Tangent, keep_ladder: bool = False) -> None: ...

    def optimise(self, y: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

    def control_of(self, p: np.ndarray) -> tuple[np.ndarray, float]:
        """Its load and its cost."""


@dataclass(frozen=True)
class _Feasible:
    """A control, by its load and a bound on its cost, with its state, and the adjoint that was last found."""

    y: np.ndarray
    p: np.ndarray
    load: np.ndarray
    cost: float


class Linearisations:
    def __init__(self, problem: Quadratic) -> None:
        self._problem, self._model, self._comm = problem, problem.model, problem.equations.comm
        self._lifting, self._fixed = problem.equations.lifting.dat.data_ro, problem.equations.fixed
        self._last = np.zeros(len(self._fixed))

    def run(self, y: np.ndarray, p: np.ndarray, is_warm: bool) -> tuple[np.ndarray, np.ndarray]:
        """If it `is_warm`, the problem is already linearised at y and p."""
        try:
            found = (self._newton(y, p) if is_warm else None) or self._descend(y, p)
        except SolverError:
            require_rising(self._model, self._state(self._last))
            raise
        require_rising(self._model, self._state(found[0]))
        return found

    def one_step(self, y: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """One Newton step for a problem that is linearised near y, and is then linearised anew. None if it is long."""
        try:
            next_y, next_p = self._problem.optimise(y, p)
        except SolverError:
            return None
        change = self._change(y, next_y)
        if not change < _SHORT:
            return None
        self._problem.linearise(self.tangent(next_y, next_p), keep_ladder=change < _NEAR)
        return next_y, next_p

    def tangent(self, y: np.ndarray, p: np.ndarray | None = None, convex: bool = False) -> Tangent:
        return Tangent(
            self._state(y), None if p is None else function(self._model.spaces.linear, p), convex
        )

    def _newton(self, y: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """None unless every step is much shorter than the one before."""
        before = 1.0
        while True:
            try:
                next_y, next_p = self._problem.optimise(y, p)
            except SolverError:
                return None
            change = self._change(y, next_y)
            of_adjoint = largest(self._comm, np.abs(next_p - p)) / (
                largest(self._comm, np.abs([p, next_p])) or 1
            )
            if change * max(change, of_adjoint) <= _LEFT:
                return next_y, next_p
            if not change < before / 2:
                return None
            y, p, before = next_y, next_p, change
            self._problem.linearise(self.tangent(y, p), keep_ladder=change < _NEAR)

    def _descend(self, y: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        problem, near = self._problem, _NEAR
        here = self._first(y, p)
        for _ in range(_MOST_STEPS):
            problem.linearise(self.tangent(here.y))
            observed = problem.equations
            problem.linearise(self.tangent(here.y, here.p, convex=True), keep_ladder=True)
            y, p = problem.optimise(here.y, here.p)
            if (change := self._change(here.y, y)) <= _SETTLED:
                return y, p
            load, cost = problem.control_of(p)
            promised = self._rise(problem.equations, here.y, y) + cost - here.cost
            if change <= near:
                problem.linearise(self.tangent(y, p), keep_ladder=True)
                if found := self._newton(y, p):
                    return found
                near = change / 10
            here = self._toward(here, _Feasible(y, p, load, cost), observed, promised, change)
        raise SolverError(f"the nonlinear problem did not converge in {_MOST_STEPS} steps.")

    def _first(self, y: np.ndarray, p: np.ndarray) -> _Feasible:
        """No control may leave no state to linearise at, as for a body that radiates to 0 K. So that comes last."""
        self._problem.linearise(self.tangent(y))
        try:
            next_y, next_p = self._problem.optimise(y, p)
            load, cost = self._problem.control_of(next_p)
            return _Feasible(self.state_for(load, y), next_p, load, cost)
        except SolverError:
            load, cost = self._problem.control_of(0 * p)
            return _Feasible(self.state_for(load, y), 0 * p, load, cost)

    def _toward(
        self, here: _Feasible, aim: _Feasible, observed: Equations, promised: float, change: float
    ) -> _Feasible:
        """The cost is convex, so that of a mixture is at most the mixture of the costs."""
        for t in 0.5 ** np.arange(_MOST_HALVINGS):
            load, cost = (
                here.load + t * (aim.load - here.load),
                here.cost + t * (aim.cost - here.cost),
            )
            try:
                y = self.state_for(load, here.y)
            except SolverError:
                continue
            # The objective's change is of second order, so rounding hides it for a short step.
            if (
                self._rise(observed, here.y, y) + cost - here.cost <= _SUFFICIENT * t * promised
                or t * change < 1e-6
            ):
                return _Feasible(y, here.p + t * (aim.p - here.p), load, cost)
        raise SolverError("the nonlinear problem did not converge: no step lowers the objective.")

    def state_for(self, load: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Newton's method from y. The operator is monotone, so the residual's slope along a step rises."""
        problem, space = self._problem, self._model.spaces.linear
        for _ in range(_MOST_STEPS):
            problem.linearise(self.tangent(y))
            self._last, linear = y, problem.equations
            residual = linear.state.apply(y, precise=True) - load - linear.source_load
            step = problem.ladder.solve(residual)
            if anywhere(self._comm, ~np.isfinite(step)):
                break
            if self._change(y, y - step) <= _SETTLED:
                return y - step
            state = self._state(y)
            form = self._model.state.form(state, fd.TestFunction(space))
            offset = residual - load_vector(self._fixed, form)
            slope = self._slope(state, form, y, step, offset)
            y = y - step_length(slope, -dot(self._comm, step, residual)) * step
        raise SolverError(
            "Newton's method found no state for a control. The loss may be unable to balance the load."
        )

    def _slope(
        self, state: fd.Function, form: fd.Form, y: np.ndarray, step: np.ndarray, offset: np.ndarray
    ) -> Callable[[float], float]:
        def slope(t: float) -> float:
            state.dat.data_wo[:] = self._lifting + y - t * step
            with np.errstate(all="ignore"):
                value = -dot(self._comm, step, load_vector(self._fixed, form) + offset)
            return value if abs(value) < _STEEP else _STEEP

        return slope

    def _state(self, y: np.ndarray) -> fd.Function:
        return function(self._model.spaces.linear, self._lifting + np.where(self._fixed, 0.0, y))

    def _change(self, y: np.ndarray, next_y: np.ndarray) -> float:
        size = largest(self._comm, np.abs([y, next_y]) + 1e-2 * np.abs(self._lifting))
        return largest(self._comm, np.abs(next_y - y)) / (size or 1)

    def _rise(self, equations: Equations, y: np.ndarray, next_y: np.ndarray) -> float:
        """In the misfit that these equations have."""
        return dot(
            self._comm, next_y - y, equations.mass @ ((y + next_y) / 2) - equations.target_load
        )
