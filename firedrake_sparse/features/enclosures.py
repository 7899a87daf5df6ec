"""Bounds on a formula over simplices or boxes, by affine arithmetic.

Each step is enclosed twice: in an interval, and in a band around an affine function. The band is of second order
in a simplex's size, and has no width where the step is affine. Arrays have an entry for each simplex.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from . import elementary
from .elementary import Interval
from .program import Program, Step

# What one operation's rounding may be, as a share of its result.
_ROUNDING = 16 * np.finfo(float).eps
# A level set is flat on a simplex if its band is at most this share of its range. A circle then has 16 sides or more.
_FLAT = 0.08
# A flat level set that cuts less than this share off a simplex lies on its boundary.
_GRAZING = 1e-9


@dataclass(frozen=True)
class Enclosure:
    """A step lies in `range`, and within `slack` of the affine function that has the values `affine` at the corners.

    `noise` is what rounding may add. It `is_broken` where it depends on a jump or a pole inside the simplex.
    """

    range: Interval
    affine: np.ndarray
    slack: np.ndarray
    noise: np.ndarray
    is_broken: np.ndarray

    @property
    def is_flat(self) -> np.ndarray:
        return self.slack <= _FLAT * np.ptp(self.affine, axis=0)

    @property
    def margin(self) -> np.ndarray:
        """Values nearer to zero than this have no sign."""
        return self.noise + np.where(self.is_flat, _GRAZING * self.range.width, 0)

    @property
    def changes_sign(self) -> np.ndarray:
        margin = self.margin
        return (self.range.low < -margin) & (self.range.high > margin)

    @property
    def main_sign(self) -> np.ndarray:
        """Its sign, where it does not change sign."""
        return np.sign(self.range.low + self.range.high)

    @property
    def has_true_zero(self) -> np.ndarray:
        """Whether zero is in its range for certain, and not because the range is too wide."""
        touches = np.minimum(np.abs(self.range.low), np.abs(self.range.high)) <= self.noise
        return touches | (self.is_flat & (self.range.nearest == 0))


def enclose(program: Program, corners: np.ndarray) -> list[Enclosure]:
    """One for each step. `corners` has the shape (dim, corners, simplices)."""
    found: list[Enclosure] = []
    with np.errstate(all="ignore"):
        for step in program.steps:
            found.append(_enclose_step(step, [found[each] for each in step.operands], corners))
    return found


def level_set(step: Step, operands: list[Enclosure]) -> Enclosure:
    """The function at whose zeros a jump or a kink lies."""
    if step.name == "max":
        return _sum(operands[0], _scaled(operands[1], -1.0))
    return operands[0]


def _enclose_step(step: Step, operands: list[Enclosure], corners: np.ndarray) -> Enclosure:
    if step.name == "constant":
        value = np.full(corners.shape[2], step.number)
        return _between(value, value, np.zeros(len(value), bool))
    if step.name == "coordinate":
        values = corners[int(step.number)]
        ends = Interval(values.min(axis=0), values.max(axis=0))
        none = np.zeros(corners.shape[2])
        return Enclosure(ends, values, none, _ROUNDING * ends.furthest, none > 0)
    a = operands[0]
    match step.name:
        case "scale":
            return _scaled(a, step.number)
        case "add":
            return _sum(*operands)
        case "mul":
            return _product(*operands)
        case "positive" | "sign":
            return _jump(a, least=0.0 if step.name == "positive" else -1.0)
        case "zero":
            return _is_zero(a)
        case "abs":
            kinked = _between(a.range.nearest, a.range.furthest, a.is_broken)
            return _either(a.changes_sign, kinked, _either(a.main_sign < 0, _scaled(a, -1.0), a))
        case "max":
            return _larger(*operands)
        case "where":
            return _chosen(*operands)
        case "atan2":
            return _angle(*operands)
    return _smooth(step, a)


def _tightened(
    ends: Interval, affine: np.ndarray, slack: np.ndarray, noise: np.ndarray, is_broken: np.ndarray
) -> Enclosure:
    """The interval is cut down to the band. A band that is wider than the interval, or not finite, is dropped."""
    low = np.where(np.isnan(ends.low), -np.inf, ends.low)
    high = np.where(np.isnan(ends.high), np.inf, ends.high)
    lowest = affine.min(axis=0)
    has_band = (slack <= high - low) & np.isfinite(slack + lowest)
    banded_low = np.maximum(low, lowest - slack)
    banded_high = np.maximum(np.minimum(high, affine.max(axis=0) + slack), banded_low)
    banded = Interval(banded_low, banded_high)
    noise = noise + _ROUNDING * banded.furthest
    found = Enclosure(banded, affine, slack, np.where(np.isfinite(noise), noise, 0), is_broken)
    return found if has_band.all() else _either(has_band, found, _between(low, high, is_broken))


def _between(low: np.ndarray, high: np.ndarray, is_broken: np.ndarray) -> Enclosure:
    """Something of which only the range is known."""
    ends = Interval(low, high)
    is_finite = np.isfinite(ends.width)
    middle = np.where(is_finite, ends.middle, 0)
    slack = np.where(is_finite, ends.width / 2, np.inf)
    return Enclosure(ends, middle[None], slack, np.zeros(len(low)), is_broken)


def _either(condition: np.ndarray, a: Enclosure, b: Enclosure) -> Enclosure:
    def pick(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.where(condition, first, second)

    return Enclosure(
        Interval(pick(a.range.low, b.range.low), pick(a.range.high, b.range.high)),
        pick(a.affine, b.affine),
        pick(a.slack, b.slack),
        pick(a.noise, b.noise),
        pick(a.is_broken, b.is_broken),
    )


def _scaled(a: Enclosure, factor: float) -> Enclosure:
    if factor == 0:
        none = np.zeros(len(a.slack))
        return _between(none, none, none > 0)
    low, high = (a.range.low, a.range.high) if factor > 0 else (a.range.high, a.range.low)
    ends = Interval(factor * low, factor * high)
    return Enclosure(
        ends, factor * a.affine, abs(factor) * a.slack, abs(factor) * a.noise, a.is_broken
    )


def _sum(a: Enclosure, b: Enclosure) -> Enclosure:
    ends = Interval(a.range.low + b.range.low, a.range.high + b.range.high)
    return _tightened(
        ends, a.affine + b.affine, a.slack + b.slack, a.noise + b.noise, a.is_broken | b.is_broken
    )


def _product(a: Enclosure, b: Enclosure) -> Enclosure:
    products = np.array(
        [s * t for s in (a.range.low, a.range.high) for t in (b.range.low, b.range.high)]
    )
    products[np.isnan(products)] = 0  # Zero times infinity.
    ends = Interval(products.min(axis=0), products.max(axis=0))
    middle_a = a.range.middle
    middle_b = b.range.middle
    affine = middle_a * b.affine + middle_b * (a.affine - middle_a)
    slack = (
        np.abs(middle_a) * b.slack + np.abs(middle_b) * a.slack + a.range.width * b.range.width / 4
    )
    noise = a.range.furthest * b.noise + b.range.furthest * a.noise
    return _tightened(ends, affine, slack, noise, (a.is_broken | b.is_broken) & (ends.width > 0))


def _smooth(step: Step, a: Enclosure) -> Enclosure:
    """The band lies around the function's secant."""
    t = elementary.within_domain(step, a.range)
    ends = elementary.image(step, t)
    start = elementary.value(step, t.low)
    varies = t.width > 0
    slope = np.where(varies, (elementary.value(step, t.high) - start) / t.width, 0)
    bulge = np.where(varies, elementary.curvature(step, t, ends) * t.width**2 / 8, 0)
    affine = start + slope * (a.affine - t.low)
    is_broken = a.is_broken
    if step.name == "reciprocal":
        is_broken = is_broken | (a.has_true_zero & a.changes_sign)
    return _tightened(
        ends, affine, np.abs(slope) * a.slack + bulge, np.abs(slope) * a.noise, is_broken
    )


def _jump(a: Enclosure, least: float) -> Enclosure:
    """A function that is 1 where `a` is positive, and `least` where it is negative."""
    jumps = a.changes_sign | (a.is_broken & (a.range.nearest == 0) & (a.range.width > 0))
    value = np.maximum(a.main_sign, least)
    return _between(np.where(jumps, least, value), np.where(jumps, 1.0, value), jumps)


def _is_zero(a: Enclosure) -> Enclosure:
    """A smooth function is zero on no volume, unless it is so everywhere."""
    may_be = (a.range.nearest == 0) & a.is_broken
    always = a.range.furthest == 0
    return _between(always * 1.0, (always | may_be) * 1.0, may_be & ~always)


def _larger(a: Enclosure, b: Enclosure) -> Enclosure:
    excess = _sum(a, _scaled(b, -1.0))
    low = np.maximum(a.range.low, b.range.low)
    high = np.maximum(a.range.high, b.range.high)
    return _either(
        excess.changes_sign,
        _between(low, high, excess.is_broken),
        _either(excess.main_sign > 0, a, b),
    )


def _chosen(condition: Enclosure, a: Enclosure, b: Enclosure) -> Enclosure:
    is_open = condition.range.width > 0
    low = np.minimum(a.range.low, b.range.low)
    high = np.maximum(a.range.high, b.range.high)
    return _either(is_open, _between(low, high, is_open), _either(condition.range.low > 0, a, b))


def crosses_branch_cut(y: Enclosure, x: Enclosure) -> np.ndarray:
    """Whether atan2(y, x) may jump."""
    return y.changes_sign & (x.range.low < -x.margin)


def _angle(y: Enclosure, x: Enclosure) -> Enclosure:
    """atan2(y, x). The band lies around its tangent plane."""
    tiny = np.finfo(float).tiny
    # Rounding must not take an end across the branch cut.
    ys = [
        np.where(y.changes_sign, end, np.copysign(np.abs(end) + tiny, y.main_sign))
        for end in (y.range.low, y.range.high)
    ]
    xs = [
        np.where(y.changes_sign, np.maximum(end, tiny), end) for end in (x.range.low, x.range.high)
    ]
    angles = np.array([np.arctan2(s, t) for s in ys for t in xs])
    ends = Interval(angles.min(axis=0), angles.max(axis=0))
    middle_y = y.range.middle
    middle_x = x.range.middle
    square = middle_y**2 + middle_x**2
    affine = np.arctan2(middle_y, middle_x) + (middle_x * y.affine - middle_y * x.affine) / square
    bulge = (y.range.width**2 + x.range.width**2) / (8 * (y.range.nearest**2 + x.range.nearest**2))
    slack = (np.abs(middle_x) * y.slack + np.abs(middle_y) * x.slack) / square + bulge
    found = _tightened(
        ends, affine, slack, (y.noise + x.noise) / np.sqrt(square), y.is_broken | x.is_broken
    )
    jumps = crosses_branch_cut(y, x)
    half_turn = np.full(len(jumps), math.pi)
    return replace(
        _either(jumps, _between(-half_turn, half_turn, jumps), found),
        is_broken=found.is_broken | jumps,
    )
