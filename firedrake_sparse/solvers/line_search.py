"""A line search on a convex function, which makes Newton's method converge for every α."""

import math
from collections.abc import Callable

from scipy.optimize import brentq

# The full step is taken if the slope at its end is at most this share of the first slope's size.
_FULL_STEP = 0.1
# A shorter step ends where the slope is within this share of it.
_FLAT = 0.01
# A slope of this many times the first, at the full step, says that the minimum is very near.
_STEEP = 100
# That minimum is first bracketed to within this factor.
_BRACKET = 4


def step_length(slope: Callable[[float], float], first_slope: float) -> float:
    """Roughly minimise, over 0 < t ≤ 1, a convex function that is known by its slope."""
    if first_slope >= 0:
        return 1.0
    descent = -first_slope
    last_slope = slope(1.0)
    if not last_slope > _FULL_STEP * descent:
        return 1.0
    known = {0.0: first_slope, 1.0: last_slope}

    def steepness(t: float) -> float:
        value = known[t] if t in known else slope(t)
        return value if abs(value) > _FLAT * descent else 0.0

    low = 0.0
    high = 1.0
    # At tiny α the minimum can lie many decades below 1, where bisection would take long to get.
    if last_slope > _STEEP * descent:
        # The slope's chord crosses zero here. If the slope bends upward, the minimum comes later.
        low = first_slope / (first_slope - last_slope)
        while high > _BRACKET * low:
            middle = math.sqrt(low * high)
            known[middle] = slope(middle)
            if known[middle] < 0:
                low = middle
            else:
                high = middle
        if low not in known:
            low = 0.0
    return brentq(steepness, low, high, xtol=1e-300, disp=False)
