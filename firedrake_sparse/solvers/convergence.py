"""When Newton's method has converged. Both measures mean the same on every mesh and in all units."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from firedrake.petsc import PETSc

from ..common.parallel import dot, total
from .equations import Equations
from .jacobian import blocks
from .ladder import Ladder

# An error that has stopped falling is put down to rounding up to this: for a residual, and for a step.
_ROUNDING_IN_RESIDUAL, _ROUNDING_IN_STEP = 1e-8, 1e-6
# Up to this, an error that has stopped falling is compared with what rounding does.
_SUSPECT = 1e-3
# After this many steps that change only p's last digit, no more can be had.
_STUCK = 5
# A step leaves at most this share of its own size as error.
_LEFT_BY_STEP = 1e-3

_Reason = PETSc.SNES.ConvergedReason


class Convergence:
    """Under the sweep, the residuals must be a small relative change in the data, in the dual energy norm. That
    says little about the solution where a coupled solver is needed, so there the last step must have been small.

    The control's rows hold by construction. `residual_of` takes y and p.
    """

    def __init__(
        self,
        equations: Equations,
        ladder: Ladder,
        alpha: float,
        residual_of: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> None:
        self._equations, self._ladder, self._residual_of = equations, ladder, residual_of
        self._comm, self._size, self._root_alpha = (
            equations.comm,
            len(equations.fixed),
            math.sqrt(alpha),
        )
        self._data_sizes = [
            self._dual_norm(equations.source_load, 0),
            self._dual_norm(equations.target_load, 1),
        ]
        self._steps = [math.inf, math.inf]
        self._steps_in_last_digit = 0
        self.error = math.inf

    def note_step(self, values: Sequence[np.ndarray], changes: Sequence[np.ndarray]) -> None:
        """Takes y, p and the control's load, and what a full step subtracts from each."""
        sizes = [
            (
                total(self._comm, np.abs(change)),
                total(self._comm, np.abs(value) + np.abs(value - change)),
            )
            for value, change in zip(values, changes, strict=True)
        ]
        # y is the state less its expected level, which it may equal. The control's load and p then speak for it.
        sizes[0] = (
            sizes[0][0],
            sizes[0][1]
            + _LEFT_BY_STEP * total(self._comm, abs(self._equations.lifting.dat.data_ro)),
        )
        shares = [change / size if change else 0.0 for change, size in sizes]
        self._steps.append(float(np.max(shares)))
        self._steps_in_last_digit = (
            self._steps_in_last_digit + 1 if shares[1] <= np.finfo(float).eps else 0
        )

    @property
    def step_is_noise(self) -> bool:
        """Whether the last step is so small that a line search would see only rounding."""
        return self._steps[-1] <= _ROUNDING_IN_STEP

    def verdict(self, x: np.ndarray, residual: np.ndarray, tolerance: float) -> int:
        """A SNES reason. DIVERGED_INNER means that rounding keeps the sweep from going on, and
        DIVERGED_LOCAL_MIN that it spoils the control.
        """
        coupled = self._ladder.coupled
        if coupled:
            before, self.error, tolerance = (
                self._steps[-2],
                min(self._steps[-1], 1.0),
                tolerance / _LEFT_BY_STEP,
            )
        else:
            before, self.error = self.error, self._relative_residual(x, residual)
        if not math.isfinite(self.error):
            return _Reason.DIVERGED_FUNCTION_NANORINF
        if self.error <= tolerance:
            return _Reason.CONVERGED_FNORM_RELATIVE
        if self._steps_in_last_digit > _STUCK:
            # The control is (|p| − β) / α, so p's last digit can be a good part of it.
            return (
                _Reason.CONVERGED_FNORM_ABS
                if self.error <= _SUSPECT
                else _Reason.DIVERGED_LOCAL_MIN
            )
        if self.error > before / 2:
            if coupled and self.step_is_noise:
                return _Reason.CONVERGED_FNORM_ABS
            if (
                not coupled
                and self.error <= _SUSPECT
                and self.error <= 10 * self._rounding(x, residual)
            ):
                return (
                    _Reason.CONVERGED_FNORM_ABS
                    if self.error <= _ROUNDING_IN_RESIDUAL
                    else _Reason.DIVERGED_INNER
                )
        return _Reason.ITERATING

    def _relative_residual(self, x: np.ndarray, residual: np.ndarray) -> float:
        errors = []
        for index, scale in enumerate((1.0, self._root_alpha)):
            z, rows = blocks(x, self._size)[index], scale * blocks(residual, self._size)[index]
            size = max(self._norm(z), self._data_sizes[index])
            error = self._dual_norm(rows, index)
            errors.append(error / max(size, error) if error else 0.0)
        return float(np.max(errors))

    def _rounding(self, x: np.ndarray, residual: np.ndarray) -> float:
        """What changing the last digit of y and p does. A tiny α or a jump in κ can lift it above the tolerance."""
        noise = (
            np.random.default_rng(self._comm.rank).choice([-1.0, 1.0], (2, self._size))
            * np.finfo(float).eps
        )
        y, p = np.stack(blocks(x, self._size)[:2]) * (1 + noise)
        return self._relative_residual(x, self._residual_of(y, p) - residual)

    def _norm(self, z: np.ndarray) -> float:
        """A matrix that is not symmetric need not be definite, so its diagonal stands for it."""
        K = self._equations.stiffness
        return math.sqrt(
            abs(dot(self._comm, z, K @ z if self._equations.symmetric else np.abs(K.diagonal) * z))
        )

    def _dual_norm(self, load: np.ndarray, index: int) -> float:
        """Of a load on the state, or on the adjoint."""
        response = (self._ladder.stiffness, self._ladder.adjoint_stiffness)[index](load)
        return (
            math.sqrt(abs(dot(self._comm, load, response)))
            if self._equations.symmetric
            else self._norm(response)
        )
