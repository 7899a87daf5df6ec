"""The range, the curvature and the steepness of elementary functions on an interval."""

import math
from dataclasses import dataclass

import numpy as np

from ..inputs.arithmetic import operate
from .program import ProgramStep

# A quadrature rule resolves a function while its logarithm changes by less than this.
RESOLVED_GROWTH = 4.0
# It resolves a wave up to this many radians.
_RESOLVED_WAVE = 2.2 * math.pi
# It resolves a front such as tanh up to this change in its argument.
_RESOLVED_FRONT = 3.0
# It resolves 1/t while t changes by less than this factor.
_RESOLVED_RATIO = 4.0
# Powers up to this one are resolved on any interval.
_MILD_EXPONENT = 8

# |erf″(t)| is at most this times exp(−t²/2).
_ERF_CURVATURE = 1.4
# |atan″| is at most 3√3/8, which is just below this.
_ATAN_CURVATURE = 0.65

# The ends of the interval on which each function is defined, if that is not the whole line.
_DOMAINS = {"log": (0.0, np.inf), "asin": (-1.0, 1.0), "acos": (-1.0, 1.0)}


@dataclass(frozen=True)
class Interval:
    """An interval for each simplex, as the arrays of their ends."""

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
        """The least magnitude in the interval."""
        return np.maximum(np.maximum(self.low, -self.high), 0)

    @property
    def furthest(self) -> np.ndarray:
        """The largest magnitude in the interval."""
        return np.maximum(-self.low, self.high)


def within_domain(step: ProgramStep, interval: Interval) -> Interval:
    """Return the part of the interval on which the step's function is defined."""
    if step.name == "power" and not step.number.is_integer():
        low = 0.0
        high = np.inf
    elif step.name in _DOMAINS:
        low, high = _DOMAINS[step.name]
    else:
        return interval
    return Interval(np.clip(interval.low, low, high), np.clip(interval.high, low, high))


def value(step: ProgramStep, t: np.ndarray) -> np.ndarray:
    """Evaluate the step's function."""
    return t**step.number if step.name == "power" else operate(step.name, t)


def image(step: ProgramStep, t: Interval) -> Interval:
    """Return the range of the step's function on the interval."""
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
    """Return whether the interval holds the angle, up to whole turns."""
    turn = 2 * math.pi
    return np.ceil((t.low - angle) / turn) <= np.floor((t.high - angle) / turn)


def curvature(step: ProgramStep, t: Interval, values: Interval) -> np.ndarray:
    """Bound the second derivative's magnitude on the interval. `values` is the function's range."""
    match step.name:
        case "power":
            p = step.number
            worst = t.furthest if p >= 2 else t.nearest
            return abs(p * (p - 1)) * worst ** (p - 2)
        case "reciprocal":
            return 2 / t.nearest**3
        case "log":
            return 1 / t.nearest**2
        case "tanh":
            return 2 / np.cosh(t.nearest) ** 2
        case "erf":
            return _ERF_CURVATURE * np.exp(-(t.nearest**2) / 2)
        case "atan":
            return np.minimum(_ATAN_CURVATURE, 2 / t.nearest**3)
        case "asin" | "acos":
            return t.furthest / (1 - t.furthest**2) ** 1.5
    # exp, sin, cos, sinh and cosh are their own second derivatives, up to the sign.
    return values.furthest


def can_be_steep(step: ProgramStep) -> bool:
    """Return whether the step's function can be too steep for quadrature on some interval.

    Roots and logarithms are singular, but cannot hide a feature that their argument does not have.
    """
    if step.name == "power":
        return step.number > _MILD_EXPONENT
    return step.name in ("exp", "sinh", "cosh", "sin", "cos", "tanh", "erf", "atan", "reciprocal")


def is_steep(step: ProgramStep, t: Interval, smallness: np.ndarray) -> np.ndarray:
    """Return whether a quadrature rule may miss what the function does on the interval.

    `smallness` is the logarithm of how much larger the function is elsewhere. A tail needs less
    accuracy than a peak.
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
