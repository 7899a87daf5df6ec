"""When the loop ends, and why."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..estimators.control_goal import Forecast, control_tolerance
from ..geometry.sizes import BodySize, misfit_of
from ..inputs.options import LIMITS, Options
from .level import Level

_FLOOR = "as small as the precision of their coordinates allows"


def reason_to_end(level: Level, options: Options, forecast: Forecast) -> str | None:
    """max_dofs and cell_size are not among the reasons, since only marking and refining can show them."""
    error = level.control_error_estimate
    if options.tol is not None and level.estimator <= options.tol:
        return "tol"
    if options.aims_at_control and forecast.vouches_for(error, control_tolerance(options, level.solution)):
        return "control_tol" if forecast.vouches_for(error, options.control_tol or -1) else "control_rtol"
    if level.estimator == 0:
        return "zero_estimator"
    if options.max_levels is not None and level.number + 1 >= options.max_levels:
        return "max_levels"
    return None


@dataclass(frozen=True)
class Ending:
    """`reason` names the key that ended the loop, or is "zero_estimator" or "cell_size".

    `floor` is a place where cells cannot be refined, and `caveat` why the control's estimate cannot be trusted.
    """

    reason: str
    options: Options
    floor: str | None = None
    caveat: str | None = None
    bodies: Sequence[BodySize] = ()

    @property
    def tolerance_reached(self) -> bool | None:
        return self.reason not in (*LIMITS, "cell_size") if self.options.tolerances else None

    @property
    def falls_short(self) -> bool:
        return self.tolerance_reached is False or self.reason == "cell_size" or bool(misfit_of(self.bodies))

    def __str__(self) -> str:
        return "; ".join(filter(None, [self._why(), misfit_of(self.bodies)]))

    def _why(self) -> str:
        options = self.options
        words = {
            "tol": "the estimator reached tol",
            "control_tol": "the control's estimated error reached control_tol",
            "control_rtol": "the control's estimated relative error reached control_rtol",
            "zero_estimator": "the estimator is zero",
            "max_levels": f"max_levels = {options.max_levels} was reached",
            "max_dofs": f"the next mesh would exceed max_dofs = {options.dof_limit}",
            "cell_size": f"the error lies in cells near {self.floor} that are {_FLOOR}, so the result may be far off",
        }[self.reason]
        if self.floor and self.reason != "cell_size":
            words += f"; the cells near {self.floor} are {_FLOOR}"
        if self.tolerance_reached is not False:
            return words
        wanted = ", ".join(f"{name} = {value:g}" for name, value in options.tolerances.items())
        return f"the tolerance was not reached ({wanted}): {'; '.join(filter(None, [words, self.caveat]))}"
