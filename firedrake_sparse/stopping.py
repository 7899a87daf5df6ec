"""When the loop ends, and why."""

from dataclasses import dataclass

from .estimators.control_goal import control_tolerance
from .level import Level
from .options import LIMITS, Options


def reason_to_end(level: Level, options: Options, control_resolved: bool) -> str | None:
    """max_dofs is not among the reasons, since only the next mesh can show that it is exceeded."""
    error = level.control_error_estimate
    if options.tol is not None and level.estimator <= options.tol:
        return "tol"
    trusted = options.aims_at_control and control_resolved
    if trusted and error is not None and error <= control_tolerance(options, level.solution):
        return "control_tol" if error <= (options.control_tol or -1) else "control_rtol"
    if level.estimator == 0:
        return "zero_estimator"
    if options.max_levels is not None and level.number + 1 >= options.max_levels:
        return "max_levels"
    return None


@dataclass(frozen=True)
class Ending:
    """`reason` names the key that ended the loop, or is "zero_estimator"."""

    reason: str
    options: Options

    @property
    def tolerance_reached(self) -> bool | None:
        return self.reason not in LIMITS if self.options.tolerances else None

    def __str__(self) -> str:
        options = self.options
        words = {
            "tol": "the estimator reached tol",
            "control_tol": "the control's estimated error reached control_tol",
            "control_rtol": "the control's estimated relative error reached control_rtol",
            "zero_estimator": "the estimator is zero",
            "max_levels": f"max_levels = {options.max_levels} was reached",
            "max_dofs": f"the next mesh would exceed max_dofs = {options.dof_limit}",
        }[self.reason]
        wanted = ", ".join(f"{name} = {value:g}" for name, value in options.tolerances.items())
        return f"the tolerance was not reached ({wanted}): {words}" if self.tolerance_reached is False else words
