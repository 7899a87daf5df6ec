"""Refining to a tolerance on the control: where to refine, and when to pay for the estimate of its error."""

import math
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..discretisation.cut_cells import mean_product
from ..discretisation.spaces import function
from ..options import Options
from ..parallel import total
from ..schemes import SCHEMES
from ..solution import Solution
from .residual import Estimate, squared_lengths

# The true L² error of a P1 solution is about this share of its residual estimator.
_L2_CONSTANT = 0.03


def control_tolerance(options: Options, solution: Solution) -> float:
    return max(options.control_tol or 0, (options.control_rtol or 0) * solution.control_l2)


def control_indicator(solution: Solution, estimate: Estimate) -> fd.Function:
    """The paper's parts, each weighted by what it does to the control.

    An adjoint error reaches the control divided by α, but only where the control is free. A state error
    first passes through the adjoint equation. Where nothing is free, the paper's indicator is returned.
    """
    data, spaces = solution._data, solution._data.spaces
    squares = {name: part.dat.data_ro**2 for name, part in estimate.indicators.items()}
    free = total(data.comm, spaces.volumes * data.kinked_control(solution.adjoint).free_share())
    p = spaces.at_corners(solution.adjoint)
    energy = total(data.comm, spaces.volumes * mean_product(p, data.linear_misfit(solution.state)))
    if free == 0 or energy <= 0:
        return estimate.indicator
    # A Rayleigh quotient for the norm of the solution operator.
    smoothing = total(data.comm, spaces.volumes * mean_product(p, p)) / energy
    adjoint_error = squares["adjoint"] + smoothing**2 * squares["state"]
    if SCHEMES[solution.scheme].energy_norm:
        adjoint_error *= squared_lengths(data)
    weight = (_L2_CONSTANT / data.problem.alpha) ** 2 * free / total(data.comm, spaces.volumes)
    return function(spaces.constant, np.sqrt(squares.get("control", 0) + weight * adjoint_error), "indicator")


def norm_of(indicator: fd.Function) -> float:
    return math.sqrt(total(indicator.comm, indicator.dat.data_ro**2))


@dataclass
class Forecast:
    """Predicts the control's error from the norm of its indicator, in the ratio that they last had."""

    # At first it is optimistic, so that the first estimate comes early, on a small mesh.
    ratio: float = 0.05
    norm: float = 0.0
    # Whether the last estimate could be trusted.
    resolved: bool = True

    def could_reach(self, tolerance: float, norm: float, solution: Solution) -> bool:
        if solution.control_l2 == 0 or norm == 0:
            return True  # The indicator knows nothing of a control that it does not see.
        # The ratio drifts, so an old one is given some doubt.
        doubt = max(1.0, self.norm / norm / 2) ** 0.25
        return self.ratio * norm <= doubt * tolerance

    def learn(self, norm: float, error: float, resolved: bool) -> None:
        self.resolved = resolved
        if resolved and norm > 0:
            self.ratio, self.norm = error / norm, norm
