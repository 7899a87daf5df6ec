"""What the smooth functions of one variable do on an interval: their range, their curvature, and their steepness."""

import math
from dataclasses import dataclass

import numpy as np

from ..inputs.arithmetic import operate
from .program import Step

# A quadrature rule resolves a function while its logarithm changes by less than this.
RESOLVED_GROWTH = 4.0
# It resolves a wave up to this many radians, and a front such as tanh up to this change in its argument.
_RESOLVED_WAVE = 2.2 * math.pi
_RESOLVED_FRONT = 3.0
# It resolves 1/t while t changes by less than this factor.
_RESOLVED_RATIO = 4.0
# Powers up to this one are resolved on any interval.
_MILD_EXPONENT = 8

_DOMAINS = {"log": (0.0, np.inf), "asin": (-1.0, 1.0), "acos": (-1.0, 1.0)}


@dataclass(frozen=True)
class Interval:
    """Arrays of ends, with an entry for each simplex."""

    low: np.ndarray
    high: np.ndarray

    @property
    def width(self) -> np.ndarray:
        return self.high - self.low

    @property
    def middle(self) -> np.ndarray:
        return (self.low + self.high) / 2

    @property
    def nearest(self) -> np.ndarray:
        """The least magnitude in it."""
        return np.maximum(np.maximum(self.low, -self.high), 0)

    @property
    def furthest(self) -> np.ndarray:
        """The largest magnitude in it."""
        return np.maximum(-self.low, self.high)


def within_domain(step: Step, interval: Interval) -> Interval:
    """The part of the interval on which the function is defined."""
    is_root = step.name == "power" and not step.number.is_integer()
    if not is_root and step.name not in _DOMAINS:
        return interval
    low, high = (0.0, np.inf) if is_root else _DOMAINS[step.name]
    return Interval(np.clip(interval.low, low, high), np.clip(interval.high, low, high))


def value(step: Step, t: np.ndarray) -> np.ndarray:
    return t**step.number if step.name == "power" else operate(step.name, t)


def image(step: Step, t: Interval) -> Interval:
    """The function's range."""
    at_low = value(step, t.low)
    at_high = value(step, t.high)
    low = np.fmin(at_low, at_high)
    high = np.fmax(at_low, at_high)
    if step.name in ("sin", "cos"):
        crest = math.pi / 2 if step.name == "sin" else 0.0
        low = np.where(_holds_angle(t, crest + math.pi), -1.0, low)
        high = np.where(_holds_angle(t, crest), 1.0, high)
    elif step.name == "cosh" or (step.name == "power" and step.number % 2 == 0):
        low = value(step, t.nearest)
    elif step.name == "reciprocal":
        near = 1 / t.furthest
        far = 1 / np.abs(t.nearest)
        low = np.where(t.low >= 0, near, -far)
        high = np.where(t.high <= 0, -near, far)
    return Interval(low, high)


def _holds_angle(t: Interval, angle: float) -> np.ndarray:
    turn = 2 * math.pi
    return np.ceil((t.low - angle) / turn) <= np.floor((t.high - angle) / turn)


def curvature(step: Step, t: Interval, values: Interval) -> np.ndarray:
    """A bound on the second derivative's magnitude. `values` is the function's range."""
    match step.name:
        case "power":
            p = step.number
            return abs(p * (p - 1)) * (t.furthest if p >= 2 else t.nearest) ** (p - 2)
        case "reciprocal":
            return 2 / t.nearest**3
        case "log":
            return 1 / t.nearest**2
        case "tanh":
            return 2 / np.cosh(t.nearest) ** 2
        case "erf":
            return 1.4 * np.exp(-(t.nearest**2) / 2)
        case "atan":
            return np.minimum(0.65, 2 / t.nearest**3)
        case "asin" | "acos":
            return t.furthest / (1 - t.furthest**2) ** 1.5
    # exp, sin, cos, sinh and cosh are their own second derivatives, up to the sign.
    return values.furthest


def can_be_steep(step: Step) -> bool:
    """Roots and logarithms are singular, but cannot hide a feature that their argument does not have."""
    if step.name == "power":
        return step.number > _MILD_EXPONENT
    return step.name in ("exp", "sinh", "cosh", "sin", "cos", "tanh", "erf", "atan", "reciprocal")


def is_steep(step: Step, t: Interval, smallness: np.ndarray) -> np.ndarray:
    """Whether a quadrature rule may miss what the function does on the interval.

    `smallness` is the logarithm of how much larger it is elsewhere. A tail needs less accuracy than a peak.
    """
    growth = RESOLVED_GROWTH + smallness / 2
    match step.name:
        case "power":
            return step.number * np.log(t.furthest / t.nearest) > growth
        case "reciprocal":
            return t.furthest > _RESOLVED_RATIO * t.nearest
        case "sin" | "cos":
            return t.width > _RESOLVED_WAVE
        case "tanh" | "erf":
            return t.width > _RESOLVED_FRONT
        case "atan":
            return t.width > _RESOLVED_FRONT * np.maximum(t.nearest, 1)
    return t.width > growth
