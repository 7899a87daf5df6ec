"""When Newton's method has converged. Both measures mean the same on any mesh and in any units.

If the system is well conditioned, the residuals must amount to a small relative change in the data,
in the dual of the energy norm. Otherwise that says little about the solution, and the last step
must have been small. The control's own rows hold by construction.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ..common.parallel import dot, total
from .jacobian import blocks
from .state_operator import LinearOperator, StateOperator

# An error that has stopped falling is put down to rounding up to this, as a residual or as a step.
_ROUNDING_IN_RESIDUAL = 1e-8
_ROUNDING_IN_STEP = 1e-6
# Up to this, an error that has stopped falling is compared with what rounding does.
_SUSPECT = 1e-3
# It counts as rounding if it is at most this many times that.
_NEAR_ROUNDING = 10
# After this many steps that change only p's last digit, no more can be had.
_STUCK = 5
# A step leaves at most this share of its own size as error.
_LEFT_BY_STEP = 1e-3

_Reason = PETSc.SNES.ConvergedReason


class StepValues(NamedTuple):
    """y, p and the control's load, or what a step subtracts from each."""

    y: np.ndarray
    p: np.ndarray
    load: np.ndarray


class Convergence:
    """Follows one solve, whose latest relative `error` it has. `residual_of` takes y and p."""

    def __init__(
        self,
        operator: StateOperator,
        alpha: float,
        residual_of: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> None:
        equations = operator.equations
        self._operator = operator
        self._equations = equations
        self._residual_of = residual_of
        self._comm = equations.comm
        self._size = len(equations.fixed)
        self._root_alpha = math.sqrt(alpha)
        self._source_size = self._dual_norm(equations.source_load, operator.forward)
        self._target_size = self._dual_norm(equations.target_load, operator.transposed)
        self._last_step = math.inf
        self._step_before = math.inf
        self._steps_in_last_digit = 0
        self.error = math.inf

    def note_step(self, values: StepValues, changes: StepValues) -> None:
        """Measure a full step, relative to the values that it changes."""
        # y is the state less its expected level, and may be 0. The other two then speak for it.
        floor = _LEFT_BY_STEP * total(self._comm, np.abs(self._equations.lifted))
        of_state = self._relative_change(values.y, changes.y, floor)
        of_adjoint = self._relative_change(values.p, changes.p)
        of_load = self._relative_change(values.load, changes.load)
        self._step_before = self._last_step
        self._last_step = float(np.max([of_state, of_adjoint, of_load]))
        if of_adjoint <= np.finfo(float).eps:
            self._steps_in_last_digit += 1
        else:
            self._steps_in_last_digit = 0

    @property
    def step_is_noise(self) -> bool:
        """Whether the last step is so small that a line search would see only rounding."""
        return self._last_step <= _ROUNDING_IN_STEP

    def by_residual(self, x: np.ndarray, residual: np.ndarray, tolerance: float) -> int:
        """A SNES reason. DIVERGED_INNER means that rounding calls for a surer preconditioner."""
        before = self.error
        self.error = self._relative_residual(x, residual)
        if not math.isfinite(self.error):
            return _Reason.DIVERGED_FUNCTION_NANORINF
        if self.error <= tolerance:
            return _Reason.CONVERGED_FNORM_RELATIVE
        has_stalled = before / 2 < self.error <= _SUSPECT
        if not (has_stalled and self.error <= _NEAR_ROUNDING * self._rounding(x, residual)):
            return _Reason.ITERATING
        if self.error <= _ROUNDING_IN_RESIDUAL:
            return _Reason.CONVERGED_FNORM_ABS
        return _Reason.DIVERGED_INNER

    def by_step(self, tolerance: float) -> int:
        """A SNES reason. DIVERGED_LOCAL_MIN means that rounding spoils the control."""
        self.error = min(self._last_step, 1.0)
        if not math.isfinite(self.error):
            return _Reason.DIVERGED_FUNCTION_NANORINF
        if self.error <= tolerance / _LEFT_BY_STEP:
            return _Reason.CONVERGED_FNORM_RELATIVE
        if self._steps_in_last_digit > _STUCK:
            # The control is (|p| − β) / α, so p's last digit can be a good part of it.
            is_usable = self.error <= _SUSPECT
            return _Reason.CONVERGED_FNORM_ABS if is_usable else _Reason.DIVERGED_LOCAL_MIN
        if self.error > self._step_before / 2 and self.step_is_noise:
            return _Reason.CONVERGED_FNORM_ABS
        return _Reason.ITERATING

    def _relative_change(self, value: np.ndarray, change: np.ndarray, floor: float = 0) -> float:
        moved = total(self._comm, np.abs(change))
        size = total(self._comm, np.abs(value) + np.abs(value - change)) + floor
        return moved / size if moved else 0.0

    def _relative_residual(self, x: np.ndarray, residual: np.ndarray) -> float:
        y, p, _ = blocks(x, self._size)
        state_rows, adjoint_rows, _ = blocks(residual, self._size)
        errors = []
        for z, rows, operator, data_size in (
            (y, state_rows, self._operator.forward, self._source_size),
            (p, self._root_alpha * adjoint_rows, self._operator.transposed, self._target_size),
        ):
            size = max(self._norm(z), data_size)
            error = self._dual_norm(rows, operator)
            errors.append(error / max(size, error) if error else 0.0)
        return float(np.max(errors))

    def _rounding(self, x: np.ndarray, residual: np.ndarray) -> float:
        """The relative residual that a change in the last digits of y and p makes.

        A tiny α, or a jump in the conductivity, can lift it above the tolerance.
        """
        signs = np.random.default_rng(self._comm.rank).choice([-1.0, 1.0], (2, self._size))
        y, p = np.stack(blocks(x, self._size)[:2]) * (1 + signs * np.finfo(float).eps)
        return self._relative_residual(x, self._residual_of(y, p) - residual)

    def _norm(self, z: np.ndarray) -> float:
        """The energy norm. Without symmetry K need not be definite, and its diagonal serves."""
        K = self._equations.state.matrix
        product = K @ z if self._equations.symmetric else np.abs(K.diagonal) * z
        return math.sqrt(abs(dot(self._comm, z, product)))

    def _dual_norm(self, load: np.ndarray, operator: LinearOperator) -> float:
        """The norm of the operator's response to a load."""
        response = operator.approximate(load)
        if self._equations.symmetric:
            return math.sqrt(abs(dot(self._comm, load, response)))
        return self._norm(response)
