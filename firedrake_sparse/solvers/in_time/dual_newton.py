"""Semismooth Newton on the dual problem, which needs only solves with K and with its transpose.

The unknown ξ is a guess at the state. It gives the adjoint p = K⁻ᵀ (M ξ − Y), that gives the
control, and that the true state y. The residual is ξ − y. Its norm in M is the root of twice the
duality gap, so the control is within that norm over √α of the optimum. Newton's matrix is
I + K⁻¹ D K⁻ᵀ M, which is symmetric and positive in M's product.
"""

import math

import numpy as np
from firedrake.petsc import PETSc

from ...common.errors import InputError, SolverError
from ...common.parallel import dot
from ...common.progress import reword
from ...inputs.options import PetscOptions
from ...schemes.response import Response
from ..krylov import MapContext, python_matrix
from ..line_search import step_length
from ..newton import Iterate, Optimum, SearchLine
from ..petsc_options import inserted
from ..system import System

_DEFAULTS: PetscOptions = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "none",
    # The control's error, as a share of its norm.
    "snes_rtol": 1e-5,
    "snes_max_it": 500,
    "snes_divergence_tolerance": -1,
    "ksp_type": "preonly",
}
# A residual of this share of the state is what the linear solvers leave. If it has stopped
# falling, the second share will do.
_ROUNDING = 1e-12
_STALLED = 1e-7
# A step is solved to a relative residual between these two.
_LOOSEST_STEP = 0.03
_TIGHTEST_STEP = 1e-4
# No step is solved further than to this share of what the tolerance asks.
_OF_TOLERANCE = 0.3
# A step that is cut short here still descends.
_MOST_PRODUCTS = 400
_NONE = np.empty(0)
_Reason = PETSc.SNES.ConvergedReason


class DualNewton:
    """One solve of a `system`, from a `start`."""

    def __init__(self, system: System, start: Iterate) -> None:
        self._system = system
        self._equations = system.equations
        self._comm = system.comm
        self._start = start
        self._response = system.law.respond(start.p, start.weights)
        self._state = system.solve_forward(self._response.load)
        self._error = math.inf
        self._enough = 0.0
        self.steps = 0
        self.krylov_iterations = 0

    def run(self) -> Optimum:
        """Raises `SolverError` unless it converges."""
        snes = PETSc.SNES().create(self._comm)
        matrix = python_matrix(MapContext(self._product), len(self._state), self._comm)
        x = matrix.createVecRight()
        try:
            with inserted(_DEFAULTS, override=False):
                self._set_up(snes, matrix)
                self._tolerance = snes.getTolerances()[0]
                x.array[:] = self._first_guess()
                snes.solve(None, x)
            if snes.getConvergedReason() <= 0:
                raise SolverError(
                    f"Newton's method did not converge in {self.steps} step(s), at a relative "
                    f"error of {self._error / (self._scale or math.nan):.1e}. A larger alpha makes "
                    "it easier."
                )
        except PETSc.Error as error:
            # PETSc wraps what a callback raises.
            raise error.__cause__ or error from None
        finally:
            snes.destroy()
            matrix.destroy()
            x.destroy()
        response = self._response
        return Optimum(self._state, response.p, response.weights, response)

    def _set_up(self, snes: PETSc.SNES, matrix: PETSc.Mat) -> None:
        snes.setFunction(
            lambda _, x, result: result.setArray(self._residual(x.array_r)), matrix.createVecRight()
        )
        snes.setJacobian(lambda *_: self._linearise(), matrix)
        pc = snes.getKSP().getPC()
        pc.setType("python")
        pc.setPythonContext(MapContext(self._step))
        snes.setFromOptions()
        if snes.getType() != _DEFAULTS["snes_type"] or pc.getType() != "python":
            raise InputError("solver.options: snes_type and pc_type are fixed.")
        snes.setLineSearchPreCheck(self._search)
        snes.setConvergenceTest(self._test)

    def _first_guess(self) -> np.ndarray:
        """The ξ after a full step from the start's adjoint, which need not be that of its state."""
        start = self._start
        self._linearise()
        moved = self._derivative(self._adjoint_of(start.y) - start.p, _NONE)
        residual = start.y - self._state - self._system.solve_forward(moved)
        enough = max(_LOOSEST_STEP * self._norm(start.y - self._state), self._tolerated())
        self.steps += 1
        return start.y - self._solved(residual, enough)

    def _adjoint_of(self, guess: np.ndarray) -> np.ndarray:
        equations = self._equations
        return self._system.solve_transposed(equations.mass @ guess - equations.target_load)

    def _residual(self, guess: np.ndarray) -> np.ndarray:
        self._response = self._system.law.respond(self._adjoint_of(guess), self._response.weights)
        self._state = self._system.solve_forward(self._response.load)
        return guess - self._state

    def _linearise(self) -> None:
        reword(f"Newton step {self.steps + 1}")
        self._derivative = self._system.law.derivative(self._response, _NONE.astype(int)).load

    def _product(self, change: np.ndarray, weighted: np.ndarray | None = None) -> np.ndarray:
        """Newton's matrix times a change, of which `weighted` is the product with M."""
        system = self._system
        dp = system.solve_transposed(
            self._equations.mass @ change if weighted is None else weighted
        )
        self.krylov_iterations += 1
        return change - system.solve_forward(self._derivative(dp, _NONE))

    def _step(self, residual: np.ndarray) -> np.ndarray:
        share = np.clip(self._error / (self._scale or self._error), _TIGHTEST_STEP, _LOOSEST_STEP)
        return self._solved(residual, max(share * self._error, _OF_TOLERANCE * self._enough))

    def _solved(self, right: np.ndarray, enough: float) -> np.ndarray:
        """Conjugate gradients in M's product. PETSc's have none but Euclid's, and M is singular."""
        comm = self._comm
        mass = self._equations.mass
        found = np.zeros_like(right)
        residual = right.copy()
        direction = right.copy()
        weighted = mass @ residual
        square = dot(comm, residual, weighted)
        for _ in range(_MOST_PRODUCTS):
            if not square > enough**2:
                break
            product = self._product(direction, weighted)
            length = square / dot(comm, weighted, product)
            found += length * direction
            residual -= length * product
            of_residual = mass @ residual
            before = square
            square = dot(comm, residual, of_residual)
            direction = residual + square / before * direction
            weighted = of_residual + square / before * weighted
        return found

    def _search(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Shorten the step, which PETSc subtracts, to where the dual objective is least."""
        comm = self._comm
        here: Response = self._response
        weighted = self._equations.mass @ step.array_r
        dp = self._system.solve_transposed(weighted)
        line = SearchLine(self._system.law, here, dp)
        first_slope = -dot(comm, weighted, x.array_r - self._state)
        curvature = dot(comm, weighted, step.array_r)

        def slope(t: float) -> float:
            by_control = dot(comm, dp, line.response_at(t).load - here.load)
            return first_slope + t * curvature + by_control

        step.array[:] *= step_length(slope, first_slope)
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

    def _norm(self, values: np.ndarray) -> float:
        return math.sqrt(abs(dot(self._comm, values, self._equations.mass @ values)))
