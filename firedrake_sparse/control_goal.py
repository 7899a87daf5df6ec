"""Refining to a tolerance on the control: where to refine, and when to pay for the estimate."""

import math
from dataclasses import dataclass

import firedrake as fd

from .estimators.residual import Estimate
from .options import Options
from .solution import Solution


def control_tolerance(options: Options, solution: Solution) -> float:
    return max(options.control_tol or 0, (options.control_rtol or 0) * solution.control_l2)


def sees_control(solution: Solution) -> bool:
    return True


def steering(solution: Solution, estimate: Estimate) -> fd.Function:
    return estimate.indicator


@dataclass
class Forecast:
    ratio: float | None = None

    def could_end(self, options: Options, solution: Solution, estimate: Estimate) -> bool:
        return True

    def learn(self, solution: Solution, estimate: Estimate, control_error: float) -> None:
        self.ratio = math.nan
