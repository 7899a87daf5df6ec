"""The state of a nonlinear equation for a given load, by Newton's method."""

from collections.abc import Callable

import firedrake as fd
import numpy as np

from ..common.errors import SolverError
from ..common.parallel import anywhere, dot, largest
from ..discretisation.matrices import load_vector
from ..model.model import Model
from .equations import Equations
from .line_search import step_length
from .state_operator import StateOperator

# Below this relative change in the state, the inverse of an earlier K is kept.
NEAR = 3e-2
# At this one, a sequence of states has converged.
SETTLED = 1e-9
MOST_STEPS = 100
# A change is relative to how much the state varies, plus this share of its level.
_OF_LEVEL = 1e-2
# A damped step is at least this share of a full one.
_SHORTEST = 1e-20
# Stands for a slope that has overflowed.
_STEEP = 1e250

# Takes y, and whether that is near the last one. Returns the operator that is linearised there.
Linearise = Callable[[np.ndarray, bool], StateOperator]


def relative_change(equations: Equations, y: np.ndarray, next_y: np.ndarray) -> float:
    """The largest change in the state, relative to its size."""
    level = np.abs(equations.lifted)
    size = largest(equations.comm, np.abs([y, next_y]) + _OF_LEVEL * level)
    return largest(equations.comm, np.abs(next_y - y)) / (size or 1)


def state_for(model: Model, linearise: Linearise, load: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The state for a control's load, by Newton's method from y, with a line search."""
    comm = model.spaces.comm
    is_near = False
    for _ in range(MOST_STEPS):
        operator = linearise(y, is_near)
        equations = operator.equations
        residual = equations.state.apply(y, precise=True) - load - equations.source_load
        step = operator.forward.solve_with_matrix(residual)
        if anywhere(comm, ~np.isfinite(step)):
            break
        change = relative_change(equations, y, y - step)
        if change <= SETTLED:
            return y - step
        is_near = change < NEAR
        line = _Line(model, operator, y, step, residual)
        length = line.least_energy() if model.state.is_monotone else line.contracting(is_near)
        if not length:
            break
        y = y - length * step
    raise SolverError(
        "Newton's method found no state. The losses and the conduction may be unable to carry "
        "away the load."
    )


class _Line:
    """The states y − t step, and two ways to choose t."""

    def __init__(
        self,
        model: Model,
        operator: StateOperator,
        y: np.ndarray,
        step: np.ndarray,
        residual: np.ndarray,
    ) -> None:
        self._operator = operator
        self._equations = operator.equations
        self._comm = model.spaces.comm
        self._y = y
        self._step = step
        self._first_residual = residual
        self._state = self._equations.state_of(y)
        self._equation = model.state
        self._test = fd.TestFunction(model.spaces.linear)
        self._form = model.state.form(self._state, self._test)
        self._loads = residual - load_vector(self._equations.fixed, self._form)

    def least_energy(self) -> float:
        """For a monotone operator, whose residual, tested with −step, rises along the line."""

        def slope(t: float) -> float:
            with np.errstate(all="ignore"):
                value = -dot(self._comm, self._step, self._residual_at(t))
            return value if abs(value) < _STEEP else _STEEP

        return step_length(slope, -dot(self._comm, self._step, self._first_residual))

    def contracting(self, is_near: bool) -> float:
        """For any operator: halve t until the next step, with the same K, is shorter. Else 0."""
        square = dot(self._comm, self._step, self._step)
        t = 1.0
        while t > _SHORTEST:
            residual = self._residual_at(t)
            if not anywhere(self._comm, ~(np.abs(residual) < _STEEP**0.5)):
                if is_near:
                    return t
                after = self._operator.forward.solve_with_matrix(residual)
                if dot(self._comm, after, after) <= (1 - t / 4) ** 2 * square:
                    return t
            t /= 2
        return 0.0

    def _residual_at(self, t: float) -> np.ndarray:
        equations = self._equations
        self._state.dat.data_wo[:] = equations.lifted + self._y - t * self._step
        if self._equation.contacts:  # The form holds the state's jumps as they were.
            self._form = self._equation.form(self._state, self._test)
        return load_vector(equations.fixed, self._form) + self._loads
