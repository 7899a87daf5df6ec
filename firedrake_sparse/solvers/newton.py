"""Solve a scheme's optimality system with PETSc's reduced-space active-set Newton method."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from ..common.errors import InputError, SolverError, StoppedError
from ..common.parallel import dot
from ..common.progress import reword
from ..inputs.options import PetscOptions
from .controls import AssembledControl
from .convergence import Convergence
from .equations import Equations
from .jacobian import Applying, Jacobian, NewtonMatrix, blocks
from .ladder import Ladder
from .line_search import step_length
from .petsc_options import inserted

_DEFAULTS: PetscOptions = {
    "snes_type": "vinewtonrsls",
    "snes_linesearch_type": "none",
    "snes_rtol": 1e-11,
    # Most solves take under 10. Where |p| is nearly β over a whole region, the free set takes hundreds to find.
    "snes_max_it": 2000,
    # These are absolute, and so would depend on the units.
    "snes_atol": 0,
    "snes_stol": 0,
    "snes_vi_zero_tolerance": 0,
    "ksp_atol": 0,
    # FGMRES holds twice this many vectors.
    "ksp_gmres_restart": 40,
}
# Far from the solution, a Newton step is solved to this relative residual. A coupled one always is to the second.
_LOOSEST_STEP, _COUPLED_STEP = 1e-3, 1e-6

_Reason = PETSc.SNES.ConvergedReason


@dataclass(frozen=True)
class Optimum:
    y: np.ndarray
    p: np.ndarray
    newton_iterations: int
    krylov_iterations: int


class Newton:
    """The callbacks of one solve. `should_stop` is collective, and is asked at every step."""

    def __init__(
        self,
        equations: Equations,
        control: AssembledControl,
        ladder: Ladder,
        should_stop: Callable[[], bool],
    ) -> None:
        self.equations, self.control, self.ladder, self.should_stop = (
            equations,
            control,
            ladder,
            should_stop,
        )
        self.comm, self.size, self.alpha = equations.comm, len(equations.fixed), control.alpha
        self.jacobian = Jacobian(equations, self.alpha, control.linearise)
        self._preconditioner = Applying(np.copy)
        self._steps = 0
        self._stopped = False
        self._failure: SolverError | None = None

    def residual(self, x: np.ndarray) -> np.ndarray:
        y, p, u = blocks(x, self.size)
        load, rows = self.control.residual(p, u)
        state, adjoint = self.equations.residuals(y, p, load, precise=self.ladder.coupled)
        return np.concatenate([state, adjoint / math.sqrt(self.alpha), rows])

    def run(self, y: np.ndarray, p: np.ndarray) -> Optimum:
        """Start from y and p."""
        sizes = (2 * self.size + len(self.control.box[0]), PETSc.DECIDE)
        matrix = PETSc.Mat().createPython((sizes, sizes), self.jacobian, comm=self.comm).setUp()
        x, residual, lower, upper = (matrix.createVecRight() for _ in range(4))
        x.array[:] = self._with_control(y, p)
        for vector, none, bound in zip(
            (lower, upper), (-np.inf, np.inf), self.control.box, strict=True
        ):
            bounds = np.concatenate([np.full(2 * self.size, none), bound])
            vector.array[:] = np.clip(bounds, PETSc.NINFINITY, PETSc.INFINITY)
        self._convergence = Convergence(self.equations, self.ladder, self.alpha, self._residual_of)
        self._given = set(PETSc.Options().getAll())

        snes = PETSc.SNES().create(self.comm)
        try:
            snes.setFunction(lambda _, x, f: f.setArray(self.residual(x.array_r)), residual)
            snes.setJacobian(self._linearise, matrix)
            self.jacobian.prepare = lambda restricted: self._prepare(snes, restricted)
            snes.getKSP().getPC().setType("python")
            snes.getKSP().getPC().setPythonContext(self._preconditioner)
            # RSLS reads the options again whenever the active set changes.
            with inserted(_DEFAULTS, override=False):
                snes.setFromOptions()
                if (snes.getType(), snes.getKSP().getPC().getType()) != (
                    _DEFAULTS["snes_type"],
                    "python",
                ):
                    raise InputError(
                        "solver.options: snes_type and pc_type are fixed. "
                        "Choose solver.kind, or set stiffness_pc_type for the inner solver."
                    )
                snes.setVariableBounds(lower, upper)
                snes.setLineSearchPreCheck(lambda x, step: self._search(snes, x, step))
                snes.setConvergenceTest(self._test)
                snes.solve(None, x)
                while self._was_too_weak(snes) and self.ladder.climb():
                    snes.getKSP().getPC().setFailedReason(PETSc.PC.FailedReason.NOERROR)
                    snes.solve(None, x)
            self._require_convergence(snes)
            y, p, _ = blocks(x.array_r.copy(), self.size)
            return Optimum(y, p, self._steps, self._preconditioner.calls)
        finally:
            self.jacobian.prepare = None
            del self._convergence
            snes.destroy()
            matrix.destroy()

    def _was_too_weak(self, snes: PETSc.SNES) -> bool:
        """Whether the next preconditioner should go on from here. A user's own limit is final."""
        if snes.getConvergedReason() == _Reason.DIVERGED_LINEAR_SOLVE:
            return "ksp_max_it" not in self._given
        return snes.getConvergedReason() == _Reason.DIVERGED_INNER

    def _with_control(self, y: np.ndarray, p: np.ndarray) -> np.ndarray:
        # RSLS clips this to the box, which completes the projection formula and makes its active set the paper's.
        return np.concatenate([y, p, self.control.unknowns(p)])

    def _residual_of(self, y: np.ndarray, p: np.ndarray) -> np.ndarray:
        return self.residual(
            np.concatenate([y, p, np.clip(self.control.unknowns(p), *self.control.box)])
        )

    def _linearise(self, _snes: PETSc.SNES, x: PETSc.Vec, *_: PETSc.Mat) -> None:
        reword(f"Newton step {self._steps + 1}")
        self.jacobian.adjoint = blocks(x.array_r, self.size)[1].copy()

    def _prepare(self, snes: PETSc.SNES, matrix: NewtonMatrix) -> None:
        """Fit the linear solver to the step."""
        ksp, ladder, error = snes.getKSP(), self.ladder, self._convergence.error
        ladder.match(matrix.control)
        try:
            self._preconditioner.function = ladder.preconditioner(matrix)
        except (
            SolverError
        ) as failure:  # PETSc would put its own error in its place. The next test ends the solve.
            self._failure, self._preconditioner.function = failure, np.zeros_like
        if "ksp_type" not in self._given:
            # Where K is nearly singular, the residual of an exact solve can be too large for FGMRES to accept.
            is_exact = ladder.exact and not matrix.control.has_budget
            ksp.setType("preonly" if is_exact else "fgmres")
            ksp.setPCSide(PETSc.PC.Side.LEFT if is_exact else PETSc.PC.Side.RIGHT)
            ksp.setFromOptions()
        # Tighter as Newton converges, but no tighter than the last step needs.
        enough = 0.03 * snes.getTolerances()[0] / error
        rtol = _COUPLED_STEP if ladder.coupled else min(_LOOSEST_STEP, max(error, enough))
        own = {"rtol": rtol, "max_it": ladder.patience}
        ksp.setTolerances(
            **{name: value for name, value in own.items() if f"ksp_{name}" not in self._given}
        )

    def _search(self, snes: PETSc.SNES, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Shorten the step, and aim the control at its projection formula. PETSc subtracts the step."""
        y, p, u = blocks(x.array_r, self.size)
        dy, dp, du = blocks(step.array, self.size)
        coupled, load = self.ladder.coupled, self.control.load(p)
        if coupled:
            self._convergence.note_step((y, p, load), (dy, dp, load - self.control.load(p - dp)))
        # The adjoint equation is linear, so it holds after one full step. From then on, the state
        # equation's residual is the gradient of a convex function of p: the dual objective.
        if self._steps > 0 and not self._convergence.step_is_noise:
            first = -dot(self.comm, dp, snes.getFunction()[0].array_r[: self.size])
            change = dot(self.comm, dp, self.equations.state.apply(dy, precise=coupled))
            length = step_length(
                lambda t: (
                    first + t * change + dot(self.comm, dp, self.control.load(p - t * dp) - load)
                ),
                first,
            )
            dy *= length
            dp *= length
        du[:] = u - self.control.unknowns(p - dp)
        self._steps += 1
        return True

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        if self._failure is not None:
            return _Reason.DIVERGED_MAX_IT
        tolerance, atol, stol, limit = snes.getTolerances()
        reason = self._convergence.verdict(
            snes.getSolution().array_r, snes.getFunction()[0].array_r, tolerance
        )
        if reason != _Reason.ITERATING:
            return reason
        solution, step, residual = norms
        if residual < atol:
            return _Reason.CONVERGED_FNORM_ABS
        if iteration and step < stol * solution:
            return _Reason.CONVERGED_SNORM_RELATIVE
        self._stopped = self.should_stop()
        return (
            _Reason.DIVERGED_MAX_IT if self._stopped or self._steps >= limit else _Reason.ITERATING
        )

    def _require_convergence(self, snes: PETSc.SNES) -> None:
        reason, steps = snes.getConvergedReason(), self._steps
        if self._failure is not None:
            raise self._failure
        if self._stopped:
            raise StoppedError("stopped during a solve")
        if reason in (
            _Reason.CONVERGED_FNORM_RELATIVE,
            _Reason.CONVERGED_FNORM_ABS,
            _Reason.CONVERGED_SNORM_RELATIVE,
        ):
            return
        if reason == _Reason.DIVERGED_MAX_IT:
            error = self._convergence.error
            cause = f"it reached its limit of {steps} step(s) (snes_max_it) at a relative error of {error:.1e}"
        elif reason == _Reason.DIVERGED_LINEAR_SOLVE:
            ksp = snes.getKSP()
            cause = (
                f"the linear solve of step {steps + 1} failed after {ksp.getIterationNumber()} iteration(s) "
                f"({_name(PETSc.KSP.ConvergedReason, ksp.getConvergedReason())}). A larger alpha makes it easier"
            )
        elif reason == _Reason.DIVERGED_LOCAL_MIN:
            cause = "alpha times the control is so far below beta that rounding spoils the control. Raise alpha"
        elif reason == _Reason.DIVERGED_FUNCTION_NANORINF:
            cause = "the residual is not finite. The data may be too large, or alpha too small"
        else:
            cause = f"PETSc gave the reason {_name(_Reason, reason)}"
        raise SolverError(f"Newton's method did not converge: {cause}.")


def _name(reasons: type, code: int) -> str:
    return next(
        (name for name in dir(reasons) if name.isupper() and getattr(reasons, name) == code),
        str(code),
    )
