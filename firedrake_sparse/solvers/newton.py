"""Solve a linear-quadratic optimality system by PETSc's reduced-space active-set Newton method."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from ..common.errors import InputError, SolverError, StoppedError
from ..common.parallel import anywhere, dot
from ..common.progress import reword
from ..inputs.options import PetscOptions
from ..model.cost_weights import CostWeights
from ..schemes.response import ControlLaw, Response
from .convergence import Convergence, StepValues
from .jacobian import Jacobian, NewtonMatrix, blocks
from .krylov import MapContext, python_matrix
from .line_search import step_length
from .petsc_options import inserted
from .preconditioners import Preconditioners

_DEFAULTS: PetscOptions = {
    "snes_type": "vinewtonrsls",
    "snes_linesearch_type": "none",
    "snes_rtol": 1e-11,
    # Most solves take under 10. Where |p| is nearly β over a whole region, they take hundreds.
    "snes_max_it": 2000,
    # These are absolute, and so would depend on the units.
    "snes_atol": 0,
    "snes_stol": 0,
    "snes_vi_zero_tolerance": 0,
    "ksp_atol": 0,
    # FGMRES holds twice this many vectors.
    "ksp_gmres_restart": 40,
}
# The costs that several cases share have no box form, and so leave RSLS no inequality to keep.
_WITHOUT_BOX = "newtonls"
# Far from the solution, a well conditioned step is solved to this relative residual.
_LOOSEST_STEP = 1e-3
# Any other step is always solved to this one.
_TIGHT_STEP = 1e-6
# No step is solved further than to this share of what Newton's tolerance asks.
_OF_TOLERANCE = 0.03

_Reason = PETSc.SNES.ConvergedReason
_CONVERGED = (
    _Reason.CONVERGED_FNORM_RELATIVE,
    _Reason.CONVERGED_FNORM_ABS,
    _Reason.CONVERGED_SNORM_RELATIVE,
)


@dataclass(frozen=True)
class Iterate:
    """The unknowns y and p of `Equations`, with the α and β that go with them."""

    y: np.ndarray
    p: np.ndarray
    weights: CostWeights


@dataclass(frozen=True)
class Optimum(Iterate):
    """An iterate that solves the optimality system, with the control's `response` to it."""

    response: Response


class Newton:
    """One solve, from a `start`. `should_stop` is collective, and is asked at every step.

    Only a step moves on to the next iterate. `residual` and `matrix` change nothing.
    """

    def __init__(
        self,
        control: ControlLaw,
        preconditioners: Preconditioners,
        start: Iterate,
        should_stop: Callable[[], bool] = lambda: False,
    ) -> None:
        self._control = control
        self._preconditioners = preconditioners
        self._should_stop = should_stop
        self._equations = preconditioners.operator.equations
        self._comm = self._equations.comm
        self._size = len(self._equations.fixed)
        self._alpha = start.weights.alpha
        self._start = start
        # The response to the present iterate. Under a budget, its β is the guess for any other.
        self._response = control.respond(start.p, start.weights)
        self._preconditioner = MapContext(np.copy)
        self._snes_type = (
            _WITHOUT_BOX if len(self._equations.shares) > 1 else _DEFAULTS["snes_type"]
        )
        self._given_options = set(PETSc.Options().getAll())
        self._was_stopped = False
        self._failure: SolverError | None = None
        self.steps = 0

    @property
    def krylov_iterations(self) -> int:
        return self._preconditioner.calls

    def residual(self, x: np.ndarray) -> np.ndarray:
        """The optimality system's residual, in the layout that `jacobian` describes."""
        y, p, u = blocks(x, self._size)
        return self._residual(y, self._response_to(p), u)

    def matrix(self, free: np.ndarray) -> NewtonMatrix:
        """The Jacobian at the present iterate, for the control's unknowns with these indices."""
        derivative = self._control.derivative(self._response, free)
        return NewtonMatrix(self._equations, self._alpha, derivative)

    def run(self) -> Optimum:
        """Raises `SolverError` unless it converges."""
        snes = PETSc.SNES().create(self._comm)
        jacobian = Jacobian(self._size, self.matrix, lambda matrix: self._prepare(snes, matrix))
        matrix = python_matrix(jacobian, 2 * self._size + len(self._control.box[0]), self._comm)
        x = matrix.createVecRight()
        # RSLS clips this to the box. That completes the projection formula, and makes its active
        # set the paper's.
        x.array[:] = np.concatenate([self._start.y, self._start.p, self._response.unknowns])
        self._convergence = Convergence(
            self._preconditioners.operator, self._alpha, self._projected_residual
        )
        try:
            # RSLS reads the options again whenever the active set changes.
            with inserted({**_DEFAULTS, "snes_type": self._snes_type}, override=False):
                self._set_up(snes, matrix)
                snes.solve(None, x)
                while self._was_too_weak(snes) and self._preconditioners.strengthen():
                    snes.getKSP().getPC().setFailedReason(PETSc.PC.FailedReason.NOERROR)
                    snes.solve(None, x)
            self._require_convergence(snes)
            y, p, _ = blocks(x.array_r, self._size)
            response = self._response_to(self._equations.off_fixed(p))
            return Optimum(self._equations.off_fixed(y), response.p, response.weights, response)
        finally:
            # These refer back to the solve, whose meshes would then wait for the cycle collector.
            jacobian.release()
            del self._convergence
            snes.destroy()
            matrix.destroy()

    def _set_up(self, snes: PETSc.SNES, matrix: PETSc.Mat) -> None:
        snes.setFunction(
            lambda _, x, result: result.setArray(self.residual(x.array_r)), matrix.createVecRight()
        )
        snes.setJacobian(self._begin_step, matrix)
        pc = snes.getKSP().getPC()
        pc.setType("python")
        pc.setPythonContext(self._preconditioner)
        snes.setFromOptions()
        if snes.getType() != self._snes_type or pc.getType() != "python":
            raise InputError(
                "solver.options: snes_type and pc_type are fixed. "
                "Choose solver.kind, or set stiffness_pc_type for the inner solver."
            )
        if self._snes_type != _WITHOUT_BOX:
            lower, upper = self._control.box
            snes.setVariableBounds(
                self._bound(matrix, PETSc.NINFINITY, lower),
                self._bound(matrix, PETSc.INFINITY, upper),
            )
        snes.setLineSearchPreCheck(lambda x, step: self._search(snes, x, step))
        snes.setConvergenceTest(self._test)

    def _bound(self, matrix: PETSc.Mat, of_fields: float, of_control: np.ndarray) -> PETSc.Vec:
        vector = matrix.createVecRight()
        bounds = np.concatenate([np.full(2 * self._size, of_fields), of_control])
        vector.array[:] = np.clip(bounds, PETSc.NINFINITY, PETSc.INFINITY)
        return vector

    def _response_to(self, p: np.ndarray) -> Response:
        if not anywhere(self._comm, p != self._response.p):
            return self._response
        return self._control.respond(p.copy(), self._response.weights)

    def _residual(self, y: np.ndarray, response: Response, u: np.ndarray) -> np.ndarray:
        load, rows = response.residual(u)
        precise = not self._preconditioners.promise.is_well_conditioned
        state, adjoint = self._equations.residuals(y, response.p, load, precise)
        return np.concatenate([state, adjoint / math.sqrt(self._alpha), rows])

    def _projected_residual(self, y: np.ndarray, p: np.ndarray) -> np.ndarray:
        """The residual with the control that the projection formula gives."""
        response = self._response_to(p)
        return self._residual(y, response, np.clip(response.unknowns, *self._control.box))

    def _begin_step(self, snes: PETSc.SNES, x: PETSc.Vec, matrix: PETSc.Mat, _: PETSc.Mat) -> None:
        reword(f"Newton step {self.steps + 1}")
        # A line search that the user chose may have gone elsewhere than ours.
        self._response = self._response_to(blocks(x.array_r, self._size)[1])
        if self._snes_type == _WITHOUT_BOX:
            matrix.getPythonContext().fix_whole()

    def _prepare(self, snes: PETSc.SNES, matrix: NewtonMatrix) -> None:
        """Fit the linear solver to the step that is about to be taken."""
        self._preconditioners.suit(matrix.control)
        try:
            self._preconditioner.function = self._preconditioners.build(matrix)
        except SolverError as failure:
            # PETSc would put its own error in its place. So the next test ends the solve.
            self._failure = failure
            self._preconditioner.function = np.zeros_like

        ksp = snes.getKSP()
        promise = self._preconditioners.promise
        if "ksp_type" not in self._given_options:
            # If K is nearly singular, FGMRES may not accept the residual of an exact solve.
            is_exact = promise.is_exact and not matrix.control.has_low_rank_part
            ksp.setType("preonly" if is_exact else "fgmres")
            ksp.setPCSide(PETSc.PC.Side.LEFT if is_exact else PETSc.PC.Side.RIGHT)
            ksp.setFromOptions()
        rtol = _TIGHT_STEP
        if promise.is_well_conditioned:
            # It tightens as Newton's method converges, but no more than the last step needs.
            error = self._convergence.error
            enough = _OF_TOLERANCE * snes.getTolerances()[0] / error
            rtol = min(_LOOSEST_STEP, max(error, enough))
        if "ksp_rtol" not in self._given_options:
            ksp.setTolerances(rtol=rtol)
        if "ksp_max_it" not in self._given_options:
            ksp.setTolerances(max_it=promise.most_iterations)

    def _search(self, snes: PETSc.SNES, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Shorten the step, which PETSc subtracts, and aim the control at its projection."""
        y, p, u = blocks(x.array_r, self._size)
        dy, dp, du = blocks(step.array, self._size)
        precise = not self._preconditioners.promise.is_well_conditioned
        here = self._response_to(p)
        line = SearchLine(self._control, here, dp.copy())
        if precise:
            changes = StepValues(dy, dp, here.load - line.response_at(1.0).load)
            self._convergence.note_step(StepValues(y, p, here.load), changes)
        length = 1.0
        # The adjoint equation is linear, so it holds after one full step. From then on, the state
        # equation's residual is the gradient of a convex function of p: the dual objective.
        if self.steps > 0 and not self._convergence.step_is_noise:
            first_slope = -dot(self._comm, dp, snes.getFunction()[0].array_r[: self._size])
            curvature = dot(self._comm, dp, self._equations.state.apply(dy, precise))

            def slope(t: float) -> float:
                by_control = dot(self._comm, dp, line.response_at(t).load - here.load)
                return first_slope + t * curvature + by_control

            length = step_length(slope, first_slope)
        dy *= length
        dp *= length
        self._response = line.response_at(length)
        du[:] = u - self._response.unknowns
        self.steps += 1
        return True

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        """SNES's convergence test. Beside our own, it honours the absolute ones that a user set."""
        if self._failure is not None:
            return _Reason.DIVERGED_MAX_IT
        tolerance, atol, stol, most_steps = snes.getTolerances()
        if self._preconditioners.promise.is_well_conditioned:
            x = snes.getSolution().array_r
            reason = self._convergence.by_residual(x, snes.getFunction()[0].array_r, tolerance)
        else:
            reason = self._convergence.by_step(tolerance)
        if reason != _Reason.ITERATING:
            return reason
        solution_norm, step_norm, residual_norm = norms
        if residual_norm < atol:
            return _Reason.CONVERGED_FNORM_ABS
        if iteration and step_norm < stol * solution_norm:
            return _Reason.CONVERGED_SNORM_RELATIVE
        self._was_stopped = self._should_stop()
        if self._was_stopped or self.steps >= most_steps:
            return _Reason.DIVERGED_MAX_IT
        return _Reason.ITERATING

    def _was_too_weak(self, snes: PETSc.SNES) -> bool:
        """Whether a surer preconditioner should go on from here. A user's own limit is final."""
        if snes.getConvergedReason() == _Reason.DIVERGED_LINEAR_SOLVE:
            return "ksp_max_it" not in self._given_options
        return snes.getConvergedReason() == _Reason.DIVERGED_INNER

    def _require_convergence(self, snes: PETSc.SNES) -> None:
        if self._failure is not None:
            raise self._failure
        if self._was_stopped:
            raise StoppedError("stopped during a solve")
        if snes.getConvergedReason() not in _CONVERGED:
            raise SolverError(f"Newton's method did not converge: {self._cause(snes)}.")

    def _cause(self, snes: PETSc.SNES) -> str:
        reason = snes.getConvergedReason()
        if reason == _Reason.DIVERGED_MAX_IT:
            return (
                f"it reached its limit of {self.steps} step(s) (snes_max_it) "
                f"at a relative error of {self._convergence.error:.1e}"
            )
        if reason == _Reason.DIVERGED_LINEAR_SOLVE:
            ksp = snes.getKSP()
            name = _name_of(PETSc.KSP.ConvergedReason, ksp.getConvergedReason())
            return (
                f"the linear solve of step {self.steps + 1} failed after "
                f"{ksp.getIterationNumber()} iteration(s) ({name}). A larger alpha makes it easier"
            )
        if reason == _Reason.DIVERGED_LOCAL_MIN:
            return (
                "alpha times the control is so far below beta that rounding spoils the control. "
                "Raise alpha"
            )
        if reason == _Reason.DIVERGED_FUNCTION_NANORINF:
            return "the residual is not finite. The data may be too large, or alpha too small"
        return f"PETSc gave the reason {_name_of(_Reason, reason)}"


class SearchLine:
    """The control's responses to the adjoints p − t δp. The last one is kept, to be used again."""

    def __init__(self, control: ControlLaw, start: Response, dp: np.ndarray) -> None:
        self._control = control
        self._p = start.p
        self._dp = dp
        self._last_t = 0.0
        self._last = start

    def response_at(self, t: float) -> Response:
        if t != self._last_t:
            self._last = self._control.respond(self._p - t * self._dp, self._last.weights)
            self._last_t = t
        return self._last


def _name_of(reasons: type, code: int) -> str:
    """The name that one of PETSc's enumerations has for a code."""
    names = (name for name in dir(reasons) if name.isupper() and getattr(reasons, name) == code)
    return next(names, str(code))
