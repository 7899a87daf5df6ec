"""When the loop ends, and why."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..common.parallel import anywhere
from ..estimators.control_goal import Forecast, control_tolerance
from ..geometry.sizes import BodySize, misfit_of
from ..inputs.options import LIMITS, Options
from ..solvers.solution import Solution, model_of
from .level import Level

_FLOOR = "as small as the precision of their coordinates allows"


def hides_a_feature(solution: Solution) -> bool:
    """Whether a formula has a feature that is far smaller than the cells around it."""
    return anywhere(solution.mesh.comm, model_of(solution).hiding)


def reason_to_end(level: Level, options: Options, forecast: Forecast) -> str | None:
    """Why the loop ends after this level, or None.

    max_dofs and cell_size are not among the reasons, since only refining can show them.
    """
    # No estimate can be trusted while the mesh does not resolve the data.
    reason = None if hides_a_feature(level.solution) else _tolerance_met(level, options, forecast)
    if reason is None and options.max_levels is not None and level.number + 1 >= options.max_levels:
        return "max_levels"
    return reason


def _tolerance_met(level: Level, options: Options, forecast: Forecast) -> str | None:
    error = level.control_error_estimate
    if options.tol is not None and level.estimator <= options.tol:
        return "tol"
    if options.aims_at_control:
        if options.control_tol is not None and forecast.vouches_for(error, options.control_tol):
            return "control_tol"
        if forecast.vouches_for(error, control_tolerance(options, level.solution)):
            return "control_rtol"
    return "zero_estimator" if level.estimator == 0 else None


@dataclass(frozen=True)
class Ending:
    """`reason` names the key that ended the loop, or is "zero_estimator" or "cell_size".

    `floor` is a place where cells cannot be refined. `caveat` says why the estimate of the
    control's error cannot be trusted. `hidden_feature` names a feature of a formula that the last
    mesh does not resolve. `subdivisions` are those of that mesh.
    """

    reason: str
    options: Options
    floor: str | None = None
    caveat: str | None = None
    bodies: Sequence[BodySize] = ()
    hidden_feature: str | None = None
    subdivisions: int = 0

    @property
    def tolerance_reached(self) -> bool | None:
        return self.reason not in (*LIMITS, "cell_size") if self.options.tolerances else None

    @property
    def falls_short(self) -> bool:
        is_coarse = bool(misfit_of(self.bodies) or self.hidden_feature)
        return self.tolerance_reached is False or self.reason == "cell_size" or is_coarse

    def __str__(self) -> str:
        parts = [self._why(), misfit_of(self.bodies)]
        if self.hidden_feature:
            parts.append(f"the mesh does not resolve a small feature of {self.hidden_feature}")
        wanted = self.options.subdivisions or 0
        if self.subdivisions < wanted:
            parts.append(f"the last mesh has {self.subdivisions} of {wanted} subdivisions")
        return "; ".join(filter(None, parts))

    def _why(self) -> str:
        options = self.options
        words = {
            "tol": "the estimator reached tol",
            "control_tol": "the control's estimated error reached control_tol",
            "control_rtol": "the control's estimated relative error reached control_rtol",
            "zero_estimator": "the estimator is zero",
            "max_levels": f"max_levels = {options.max_levels} was reached",
            "max_dofs": f"the next mesh would exceed max_dofs = {options.dof_limit}",
            "cell_size": (
                f"the error lies in cells near {self.floor} that are {_FLOOR}, "
                "so the result may be far off"
            ),
        }[self.reason]
        if self.floor and self.reason != "cell_size":
            words += f"; the cells near {self.floor} are {_FLOOR}"
        if self.tolerance_reached is not False:
            return words
        wanted = ", ".join(f"{name} = {value:g}" for name, value in options.tolerances.items())
        if self.caveat:
            words += f"; {self.caveat}"
        return f"the tolerance was not reached ({wanted}): {words}"
