"""Solve a scheme's optimality system with PETSc's reduced-space active-set Newton method."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from ..errors import InputError, SolverError, StoppedError
from ..schemes.base import Scheme
from ..schemes.equations import Equations
from .jacobian import BlockPreconditioner, Jacobian, Solve, blocks
from .line_search import step_length
from .petsc_options import inserted

_DEFAULTS = {
    "snes_type": "vinewtonrsls",
    "snes_linesearch_type": "none",
    "snes_rtol": 1e-11,
    "snes_max_it": 200,
    # Both are absolute, and so would depend on the units.
    "snes_stol": 0,
    "snes_vi_zero_tolerance": 0,
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 500,
    "ksp_max_it": 5000,
    "ksp_atol": 0,
}
# Far from the solution, a Newton step is solved to this relative residual.
_LOOSEST_STEP = 1e-3
# A residual that rounding explains is accepted, but never above this.
_WORST_ROUNDING = 1e-6

_Reason = PETSc.SNES.ConvergedReason


@dataclass(frozen=True)
class Optimum:
    y: np.ndarray
    p: np.ndarray
    newton_iterations: int
    krylov_iterations: int


class Newton:
    """The callbacks of one solve. `should_stop` is collective, and is asked at every step."""

    def __init__(self, equations: Equations, scheme: Scheme, solve: Solve, should_stop: Callable[[], bool]) -> None:
        self.equations, self.scheme, self.solve, self.should_stop = equations, scheme, solve, should_stop
        self.comm, self.size, self.alpha = equations.comm, len(equations.fixed), scheme.data.problem.alpha
        self.jacobian = Jacobian(equations, self.alpha, scheme.linearise)
        self._error = math.inf
        self._stopped = False

    def residual(self, x: np.ndarray) -> np.ndarray:
        y, p, u = blocks(x, self.size)
        load, rows = self.scheme.residual(p, u)
        state, adjoint = self.equations.residuals(y, p, load)
        return np.concatenate([state, adjoint / math.sqrt(self.alpha), rows])

    def run(self, y: np.ndarray, p: np.ndarray) -> Optimum:
        """Start from y and p."""
        sizes = (2 * self.size + len(self.scheme.box[0]), PETSc.DECIDE)
        matrix = PETSc.Mat().createPython((sizes, sizes), self.jacobian, comm=self.comm).setUp()
        x, residual, lower, upper = (matrix.createVecRight() for _ in range(4))
        x.array[:] = self._with_control(y, p)
        for vector, none, bound in zip((lower, upper), (-np.inf, np.inf), self.scheme.box, strict=True):
            bounds = np.concatenate([np.full(2 * self.size, none), bound])
            vector.array[:] = np.clip(bounds, PETSc.NINFINITY, PETSc.INFINITY)
        self._data_sizes = [self._dual_norm(self.equations.source_load), self._dual_norm(self.equations.target_load)]
        self._own_krylov_tolerance = not PETSc.Options().hasName("ksp_rtol")

        snes = PETSc.SNES().create(self.comm)
        try:
            snes.setFunction(lambda _, x, f: f.setArray(self.residual(x.array_r)), residual)
            snes.setJacobian(self._linearise, matrix)
            snes.getKSP().getPC().setType("python")
            snes.getKSP().getPC().setPythonContext(BlockPreconditioner(self.solve))
            # RSLS reads the options again whenever the active set changes.
            with inserted(_DEFAULTS, override=False):
                snes.setFromOptions()
                if (snes.getType(), snes.getKSP().getPC().getType()) != (_DEFAULTS["snes_type"], "python"):
                    raise InputError(
                        "solver.options: snes_type and pc_type are fixed. "
                        "Choose solver.kind, or set stiffness_pc_type for the inner solver."
                    )
                snes.setVariableBounds(lower, upper)
                snes.setLineSearchPreCheck(lambda x, step: self._search(snes, x, step))
                snes.setConvergenceTest(self._test)
                snes.solve(None, x)
            self._require_convergence(snes)
            y, p, _ = blocks(x.array_r.copy(), self.size)
            return Optimum(y, p, snes.getIterationNumber(), snes.getLinearSolveIterations())
        finally:
            snes.destroy()
            matrix.destroy()

    def _with_control(self, y: np.ndarray, p: np.ndarray) -> np.ndarray:
        # RSLS clips this to the box, which completes the projection formula and makes its active set the paper's.
        return np.concatenate([y, p, self.scheme.unknowns(p)])

    def _linearise(self, snes: PETSc.SNES, x: PETSc.Vec, *_: PETSc.Mat) -> None:
        self.jacobian.adjoint = blocks(x.array_r, self.size)[1].copy()
        if self._own_krylov_tolerance:
            # Tighter as Newton converges, but no tighter than the last step needs.
            enough = 0.03 * snes.getTolerances()[0] / self._error
            snes.getKSP().setTolerances(rtol=min(_LOOSEST_STEP, max(self._error, enough)))

    def _search(self, snes: PETSc.SNES, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Shorten the step, and aim the control at its projection formula. PETSc subtracts the step."""
        y, p, u = blocks(x.array_r, self.size)
        dy, dp, du = blocks(step.array, self.size)
        # The adjoint equation is linear, so it holds after one full step. From then on, the state
        # equation's residual is the gradient of a convex function of p: the dual objective.
        if snes.getIterationNumber() > 0:
            K = self.equations.stiffness
            at_start, change = self._dot(dp, K @ y - self.equations.source_load), self._dot(dp, K @ dy)

            def slope(t: float) -> float:
                return self._dot(dp, self.scheme.load(p - t * dp)) - at_start + t * change

            length = step_length(slope, -self._dot(dp, snes.getFunction()[0].array_r[: self.size]))
            dy *= length
            dp *= length
        du[:] = u - self.scheme.unknowns(p - dp)
        return True

    def _test(self, snes: PETSc.SNES, iteration: int, _norms: tuple[float, ...]) -> int:
        """Converged when the residuals are a relative change of snes_rtol in the data, in the dual energy norm.

        That means the same on every mesh and in all units. The control's rows hold by construction.
        """
        x, residual = snes.getSolution().array_r, snes.getFunction()[0].array_r
        tolerance, _, _, limit = snes.getTolerances()
        before, self._error = self._error, self._relative_error(x, residual)
        if not math.isfinite(self._error):
            return _Reason.DIVERGED_FUNCTION_NANORINF
        if self._error <= tolerance:
            return _Reason.CONVERGED_FNORM_RELATIVE
        if before / 2 < self._error <= _WORST_ROUNDING and self._error <= 10 * self._rounding_error(x, residual):
            return _Reason.CONVERGED_FNORM_ABS
        self._stopped = self.should_stop()
        return _Reason.DIVERGED_MAX_IT if self._stopped or iteration >= limit else _Reason.ITERATING

    def _relative_error(self, x: np.ndarray, residual: np.ndarray) -> float:
        errors = []
        for index, scale in enumerate((1.0, math.sqrt(self.alpha))):
            z, rows = blocks(x, self.size)[index], scale * blocks(residual, self.size)[index]
            size = max(math.sqrt(abs(self._dot(z, self.equations.stiffness @ z))), self._data_sizes[index])
            error = self._dual_norm(rows)
            errors.append(error / max(size, error) if error else 0.0)
        return float(np.max(errors))

    def _rounding_error(self, x: np.ndarray, residual: np.ndarray) -> float:
        """What changing the last digit of y and p does. A tiny α or a jump in κ can lift it above the tolerance."""
        noise = np.random.default_rng(self.comm.rank).choice([-1.0, 1.0], (2, self.size)) * np.finfo(float).eps
        y, p = np.stack(blocks(x, self.size)[:2]) * (1 + noise)
        nearby = np.concatenate([y, p, np.clip(self.scheme.unknowns(p), *self.scheme.box)])
        return self._relative_error(x, self.residual(nearby) - residual)

    def _dual_norm(self, load: np.ndarray) -> float:
        return math.sqrt(abs(self._dot(load, self.solve(load))))

    def _dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return self.comm.allreduce(float(a @ b))

    def _require_convergence(self, snes: PETSc.SNES) -> None:
        reason, steps = snes.getConvergedReason(), snes.getIterationNumber()
        if self._stopped:
            raise StoppedError("stopped during a solve")
        if reason in (_Reason.CONVERGED_FNORM_RELATIVE, _Reason.CONVERGED_FNORM_ABS):
            return
        if reason == _Reason.DIVERGED_MAX_IT:
            cause = f"it reached its limit of {steps} step(s) (snes_max_it) at a relative residual of {self._error:.1e}"
        elif reason == _Reason.DIVERGED_LINEAR_SOLVE:
            ksp = snes.getKSP()
            cause = (
                f"the linear solve of step {steps + 1} failed after {ksp.getIterationNumber()} iteration(s) "
                f"({_name(PETSc.KSP.ConvergedReason, ksp.getConvergedReason())}). A larger alpha makes it easier"
            )
        elif reason == _Reason.DIVERGED_FUNCTION_NANORINF:
            cause = "the residual is not finite. The data may be too large, or alpha too small"
        else:
            cause = f"PETSc gave the reason {_name(_Reason, reason)}"
        raise SolverError(f"Newton's method did not converge: {cause}.")


def _name(reasons: type, code: int) -> str:
    return next((name for name, value in vars(reasons).items() if name.isupper() and value == code), str(code))
