"""The dual line search, which makes Newton's method converge for every α."""

from collections.abc import Callable

from scipy.optimize import brentq

# Shares of the first slope: up to which the full step is taken, and at which a shorter one ends.
_FULL_STEP, _FLAT = 0.1, 0.01


def step_length(slope: Callable[[float], float], first_slope: float) -> float:
    """Roughly minimise, over 0 < t ≤ 1, a convex function that is known by its slope."""
    flat = _FLAT * abs(first_slope)
    if first_slope >= 0 or not (last_slope := slope(1.0)) > _FULL_STEP * -first_slope:
        return 1.0
    known = {0.0: first_slope, 1.0: last_slope}

    def steepness(t: float) -> float:
        value = known[t] if t in known else slope(t)
        return value if abs(value) > flat else 0.0

    return brentq(steepness, 0.0, 1.0, xtol=1e-14, disp=False)
