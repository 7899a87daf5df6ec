"""Refining to a tolerance on the control: when to pay for the estimate of its error, and whether to trust it."""

import math
from dataclasses import dataclass

import firedrake as fd

from ..common.parallel import total
from ..inputs.options import Options
from ..solvers.solution import Solution
from .control_error import ControlEstimate

# The ratio is measured from this Ndof on, and again whenever Ndof has grown by this factor.
_FIRST_LOOK, _GROWTH = 1000, 10


def control_tolerance(options: Options, solution: Solution) -> float:
    return max(options.control_tol or 0, (options.control_rtol or 0) * solution.control_l2)


def norm_of(indicator: fd.Function) -> float:
    return math.sqrt(total(indicator.comm, indicator.dat.data_ro**2))


@dataclass
class Forecast:
    """Predicts the control's error from the norm of its indicator, in the ratio that they last had."""

    # At first it is optimistic, so that the first estimate comes early, on a small mesh.
    ratio: float = 0.05
    norm: float = 0.0
    # Of the last estimate: its mesh's Ndof, whether it could be trusted, and its extrapolated part.
    ndof: int = 0
    resolved: bool = True
    extrapolated: float = 0.0
    # False until a resumed run of format 1 makes an estimate of its own.
    trusted: bool = True

    def is_due(self, tolerance: float, norm: float, solution: Solution) -> bool:
        """Whether an estimate could end the run, or the ratio is too old to forecast from."""
        if solution.control_l2 == 0 or norm == 0:
            return True  # The indicator knows nothing of a control that it does not see.
        if solution.ndof >= (
            _FIRST_LOOK
            if self.ndof < _FIRST_LOOK
            else self.ndof * (_GROWTH if self.resolved else 2)
        ):
            return True
        # The ratio drifts, so an old one is given some doubt.
        doubt = max(1.0, self.norm / norm / 2) ** 0.25
        return self.ratio * norm <= doubt * tolerance

    def learn(self, norm: float, ndof: int, error: ControlEstimate) -> None:
        self.ndof, self.resolved, self.extrapolated, self.trusted = (
            ndof,
            error.resolved,
            error.extrapolated,
            True,
        )
        if error.resolved and norm > 0:
            self.ratio, self.norm = (error.total + error.extrapolated) / norm, norm

    def vouches_for(self, error: float | None, tolerance: float) -> bool:
        """Whether this level's estimate meets the tolerance, even if its extrapolated part is only half the truth."""
        return (
            error is not None
            and self.trusted
            and self.resolved
            and error + self.extrapolated <= tolerance
        )

    def caveat(self, error: float | None, tolerance: float) -> str | None:
        """Why the last estimate is no proof that the tolerance is met, if it is not simply too large."""
        if not self.resolved:
            where = ", perhaps at a singular point" if self.extrapolated else ""
            return f"the mesh does not resolve the adjoint or the control{where}, so its error cannot be estimated"
        if error is not None and error <= tolerance < error + self.extrapolated:
            return "too much of the control's estimated error is extrapolated from a singular point to be trusted"
        return None
