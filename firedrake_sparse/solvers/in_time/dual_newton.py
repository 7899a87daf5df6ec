"""Semismooth Newton on the dual problem, which needs only solves with K and with its transpose.

The unknown ξ is a guess at the state. It gives the adjoint p = K⁻ᵀ (M ξ − Y), that gives the
control, and that the true state y. The residual is ξ − y. Its norm in M is the root of twice the
duality gap, so the control is within that norm over √α of the optimum.
"""

import math
from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc

from ...common.errors import InputError, SolverError
from ...common.parallel import anywhere, dot
from ...common.progress import reword
from ...inputs.options import PetscOptions
from ...schemes.response import Response
from ..krylov import MapContext, python_matrix
from ..line_search import step_length
from ..newton import Iterate, Optimum, SearchLine
from ..petsc_options import inserted
from ..system import System
from .directions import Directions

# The steps and their lengths are ours.
_FIXED = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "none",
    "ksp_type": "preonly",
    "pc_type": "python",
}
_DEFAULTS: PetscOptions = {
    **_FIXED,
    # The control's error, as a share of its norm.
    "snes_rtol": 1e-5,
    "snes_max_it": 500,
    "snes_divergence_tolerance": -1,
}
# A residual of this share of the state is what the linear solvers leave. If it has stopped
# falling, the second share will do.
_ROUNDING = 1e-12
_STALLED = 1e-7
# A step is solved to a relative residual between these two.
_LOOSEST_STEP = 0.1
_TIGHTEST_STEP = 1e-4
# No step is solved further than to this share of what the tolerance asks.
_OF_TOLERANCE = 0.3
# From no control, α falls in strides of this factor. It begins where ‖S‖² / α is below the second
# number, with S the map from the control to what is observed.
_STRIDE = 10
_FIRST_COUPLING = 1e4
# On that way, the control's error may be this share of its norm.
_ON_THE_WAY = 1.0
_NONE = np.empty(0)
_Reason = PETSc.SNES.ConvergedReason


class DualNewton:
    """One solve of a `system`, from a `start`. It uses the `directions`, and adds to them."""

    def __init__(self, system: System, start: Iterate, directions: Directions) -> None:
        self._system = system
        self._directions = directions
        self._norm = directions.norm
        self._comm = system.comm
        self._start = start
        self._response = system.law.respond(start.p, start.weights)
        self._state = system.solve_forward(self._response.load)
        self._error = math.inf
        self._enough = 0.0
        self.steps = 0

    def run(self) -> Optimum:
        """Raises `SolverError` unless it converges."""
        snes = PETSc.SNES().create(self._comm)
        matrix = python_matrix(MapContext(self._product), len(self._state), self._comm)
        x = matrix.createVecRight()
        try:
            with inserted(_DEFAULTS, override=False):
                self._set_up(snes, matrix)
                self._tolerance = tolerance = snes.getTolerances()[0]
                x.array[:] = self._first_guess()
                for alpha in self._larger_alphas(x.array_r):
                    self._solve(snes, x, alpha, _ON_THE_WAY)
                self._solve(snes, x, self._start.weights.alpha, tolerance)
        except PETSc.Error as error:
            # PETSc wraps what a callback raises.
            raise error.__cause__ or error from None
        finally:
            snes.destroy()
            matrix.destroy()
            x.destroy()
        response = self._response
        return Optimum(self._state, response.p, response.weights, response)

    def _solve(self, snes: PETSc.SNES, x: PETSc.Vec, alpha: float, tolerance: float) -> None:
        here = self._response
        if alpha != here.weights.alpha:
            self._move_to(self._system.law.respond(here.p, replace(here.weights, alpha=alpha)))
        self._tolerance = tolerance
        self._error = math.inf
        snes.solve(None, x)
        if snes.getConvergedReason() <= 0:
            raise SolverError(
                f"Newton's method did not converge in {self.steps} step(s), at a relative error "
                f"of {self._error / (self._scale or math.nan):.1e}. A larger alpha makes it easier."
            )

    def _larger_alphas(self, guess: np.ndarray) -> list[float]:
        """Those by way of which a start from no control reaches its own α."""
        if anywhere(self._comm, self._start.p != 0):
            return []
        _, gain = self._system.pull_of(self._directions.adjoint_along(guess - self._state))
        alpha = self._start.weights.alpha
        strides = math.ceil(math.log(max(gain / (_FIRST_COUPLING * alpha), 1), _STRIDE))
        return [alpha * _STRIDE**stride for stride in range(strides, 0, -1)]

    def _set_up(self, snes: PETSc.SNES, matrix: PETSc.Mat) -> None:
        for name, value in _FIXED.items():
            if PETSc.Options().getString(name) != value:
                raise InputError(f"solver.options: {name} is fixed in time, as {value}.")
        snes.setFunction(
            lambda _, x, result: result.setArray(x.array_r - self._state), matrix.createVecRight()
        )
        snes.setJacobian(lambda *_: self._linearise(), matrix)
        pc = snes.getKSP().getPC()
        pc.setType("python")
        pc.setPythonContext(MapContext(self._step))
        snes.setFromOptions()
        snes.setLineSearchPreCheck(self._search)
        snes.setConvergenceTest(self._test)

    def _first_guess(self) -> np.ndarray:
        """The ξ after a full step from the start's adjoint, which need not be that of its state."""
        start = self._start
        system = self._system
        equations = system.equations
        self._linearise()
        p = system.solve_transposed(equations.mass @ start.y - equations.target_load)
        residual = start.y - self._state - system.solve_forward(self._load_change(p - start.p))
        enough = max(_LOOSEST_STEP * self._norm(start.y - self._state), self._tolerated())
        step = self._directions.solved(self._load_change, residual, enough)
        self._move_to(system.law.respond(p - step.adjoint, self._response.weights))
        self.steps += 1
        return start.y - step.change

    def _move_to(self, response: Response) -> None:
        """The adjoint is linear in ξ, so it has needed no sweep of its own."""
        self._response = response
        self._state = self._system.solve_forward(response.load)

    def _linearise(self) -> None:
        reword(f"Newton step {self.steps + 1}")
        self._derivative = self._system.law.derivative(self._response, _NONE.astype(int))

    def _load_change(self, dp: np.ndarray) -> np.ndarray:
        return self._derivative.load(dp, _NONE)

    def _product(self, change: np.ndarray) -> np.ndarray:
        """Newton's matrix times a change."""
        system = self._system
        dp = system.solve_transposed(system.equations.mass @ change)
        return change - system.solve_forward(self._load_change(dp))

    def _step(self, residual: np.ndarray) -> np.ndarray:
        share = np.clip(self._error / (self._scale or self._error), _TIGHTEST_STEP, _LOOSEST_STEP)
        enough = max(share * self._error, _OF_TOLERANCE * self._enough)
        change, self._dp = self._directions.solved(self._load_change, residual, enough)
        return change

    def _search(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Shorten the step, which PETSc subtracts, to where the dual objective is least."""
        comm = self._comm
        here: Response = self._response
        weighted = self._system.equations.mass @ step.array_r
        line = SearchLine(self._system.law, here, self._dp)
        first_slope = -dot(comm, weighted, x.array_r - self._state)
        curvature = dot(comm, weighted, step.array_r)

        def slope(t: float) -> float:
            by_control = dot(comm, self._dp, line.response_at(t).load - here.load)
            return first_slope + t * curvature + by_control

        length = step_length(slope, first_slope)
        step.array[:] *= length
        self._move_to(line.response_at(length))
        self.steps += 1
        return True

    def _test(self, snes: PETSc.SNES, *_: object) -> int:
        before = self._error
        self._error = self._norm(snes.getFunction()[0].array_r)
        self._enough = self._tolerated()
        if not math.isfinite(self._error):
            return _Reason.DIVERGED_FUNCTION_NANORINF
        if self._error <= self._enough:
            return _Reason.CONVERGED_FNORM_RELATIVE
        if before / 2 < self._error <= _STALLED * self._norm(self._state):
            return _Reason.CONVERGED_FNORM_ABS
        if self.steps >= snes.getTolerances()[3]:
            return _Reason.DIVERGED_MAX_IT
        return _Reason.ITERATING

    @property
    def _scale(self) -> float:
        """√α ‖u‖."""
        return math.sqrt(self._response.weights.alpha * self._response.square)

    def _tolerated(self) -> float:
        return self._tolerance * self._scale + _ROUNDING * self._norm(self._state)
