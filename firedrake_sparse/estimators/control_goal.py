"""Refining to a tolerance on the control: when to pay for an estimate, and whether to trust it."""

import math
from dataclasses import dataclass

import firedrake as fd

from ..common.parallel import total
from ..inputs.options import Options
from ..solvers.solution import Solution
from .control_error import ControlEstimate

# The ratio of the error to the indicator is first measured at this Ndof.
_FIRST_LOOK = 1000
# It is measured again when Ndof has grown by this factor, or by the second if it was not resolved.
_GROWTH = 10
_GROWTH_WHILE_UNRESOLVED = 2


def control_tolerance(options: Options, solution: Solution) -> float:
    """The error in the control that will do, by the absolute or the relative tolerance."""
    return max(options.control_tol or 0, (options.control_rtol or 0) * solution.control_l2)


def norm_of(indicator: fd.Function) -> float:
    return math.sqrt(total(indicator.comm, indicator.dat.data_ro**2))


@dataclass
class Forecast:
    """Predicts the control's error from its indicator's norm, in the ratio that they last had."""

    # At first it is optimistic, so that the first estimate comes early, on a small mesh.
    ratio: float = 0.05
    norm: float = 0.0
    # Of the last estimate: its mesh's Ndof, whether it was resolved, and its extrapolated part.
    ndof: int = 0
    resolved: bool = True
    extrapolated: float = 0.0
    # False until a resumed run of format 1 makes an estimate of its own.
    trusted: bool = True

    def is_due(self, tolerance: float, norm: float, solution: Solution) -> bool:
        """Whether an estimate could end the run, or the ratio is too old to forecast from."""
        if solution.control_l2 == 0 or norm == 0:
            return True  # The indicator knows nothing of a control that it does not see.
        if solution.ndof >= self._next_look:
            return True
        # The ratio drifts, so an old one is given some doubt.
        doubt = max(1.0, self.norm / norm / 2) ** 0.25
        return self.ratio * norm <= doubt * tolerance

    def learn(self, norm: float, ndof: int, error: ControlEstimate) -> None:
        """Take note of an estimate, on a mesh where the indicator had this norm."""
        self.ndof = ndof
        self.resolved = error.resolved
        self.extrapolated = error.extrapolated
        self.trusted = True
        if error.resolved and norm > 0:
            self.ratio = (error.total + error.extrapolated) / norm
            self.norm = norm

    def vouches_for(self, error: float | None, tolerance: float) -> bool:
        """Whether this level's estimate meets the tolerance, with its extrapolated part doubled."""
        if error is None or not (self.trusted and self.resolved):
            return False
        return error + self.extrapolated <= tolerance

    def caveat(self, error: float | None, tolerance: float) -> str | None:
        """Why the last estimate does not meet the tolerance, unless it is simply too large."""
        if not self.resolved:
            where = ", perhaps at a singular point" if self.extrapolated else ""
            return (
                f"the mesh does not resolve the adjoint or the control{where}, "
                "so its error cannot be estimated"
            )
        if error is not None and error <= tolerance < error + self.extrapolated:
            return (
                "too much of the control's estimated error is extrapolated from a singular point "
                "to be trusted"
            )
        return None

    @property
    def _next_look(self) -> int:
        """The Ndof at which the ratio is measured again in any case."""
        if self.ndof < _FIRST_LOOK:
            return _FIRST_LOOK
        return self.ndof * (_GROWTH if self.resolved else _GROWTH_WHILE_UNRESOLVED)
