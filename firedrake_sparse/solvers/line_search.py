"""The dual line search, which makes Newton's method converge for every α."""

import math
from collections.abc import Callable

from scipy.optimize import brentq

# Shares of the first slope: up to which the full step is taken, and at which a shorter one ends.
_FULL_STEP, _FLAT = 0.1, 0.01
# A last slope of this many times the first is steep.
_STEEP = 100


def step_length(slope: Callable[[float], float], first_slope: float) -> float:
    """Roughly minimise, over 0 < t ≤ 1, a convex function that is known by its slope."""
    flat = _FLAT * abs(first_slope)
    if first_slope >= 0 or not (last_slope := slope(1.0)) > _FULL_STEP * -first_slope:
        return 1.0
    known = {0.0: first_slope, 1.0: last_slope}

    def steepness(t: float) -> float:
        value = known[t] if t in known else slope(t)
        return value if abs(value) > flat else 0.0

    # At tiny α the minimum can lie many decades below 1, where bisection would take long to get.
    low, high = 0.0, 1.0
    if last_slope > _STEEP * -first_slope:
        # The slope's chord crosses zero here, which is before the minimum if the slope bends upward.
        low = first_slope / (first_slope - last_slope)
        while high > 4 * low:
            middle = math.sqrt(low * high)
            known[middle] = slope(middle)
            low, high = (middle, high) if known[middle] < 0 else (low, middle)
        low = low if low in known else 0.0
    return brentq(steepness, low, high, xtol=1e-300, disp=False)
