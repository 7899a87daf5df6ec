"""Bounds on a formula over simplices or boxes, by affine arithmetic.

Each step is enclosed twice: in an interval, and in a band around an affine function. The band's
width is of second order in a simplex's size, and is zero where the step is affine. Arrays have an
entry for each simplex.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from . import elementary
from .elementary import Interval
from .program import Program, ProgramStep

# What one operation's rounding may be, as a share of its result.
_ROUNDING = 16 * np.finfo(float).eps
# A level set is flat on a simplex if its band is at most this share of its range. A circle then
# has 16 sides or more.
_FLAT = 0.08
# A flat level set that cuts less than this share off a simplex lies on its boundary.
_GRAZING = 1e-9


@dataclass(frozen=True)
class Enclosure:
    """Bounds on the values of one step, on each simplex."""

    # The values lie in this interval.
    range: Interval
    # They also lie within `slack` of the affine function that has these values at the corners.
    affine: np.ndarray
    slack: np.ndarray
    # What rounding may add to them.
    noise: np.ndarray
    # Whether the step depends on a jump or a pole inside the simplex.
    is_broken: np.ndarray

    @property
    def is_flat(self) -> np.ndarray:
        """Whether the step is so nearly affine that its level sets count as planes."""
        return self.slack <= _FLAT * np.ptp(self.affine, axis=0)

    @property
    def margin(self) -> np.ndarray:
        """The distance from zero within which a value has no sign."""
        return self.noise + np.where(self.is_flat, _GRAZING * self.range.width, 0)

    @property
    def changes_sign(self) -> np.ndarray:
        """Whether the step may take both signs."""
        margin = self.margin
        return (self.range.low < -margin) & (self.range.high > margin)

    @property
    def main_sign(self) -> np.ndarray:
        """The step's sign, on the simplices where it does not change sign."""
        return np.sign(self.range.low + self.range.high)

    @property
    def has_true_zero(self) -> np.ndarray:
        """Whether zero is in the range for certain, and not because the range is too wide."""
        touches = np.minimum(np.abs(self.range.low), np.abs(self.range.high)) <= self.noise
        return touches | (self.is_flat & (self.range.nearest == 0))


def enclose(program: Program, corners: np.ndarray) -> list[Enclosure]:
    """Enclose each step of a program. `corners` has the shape (dim, corners, simplices)."""
    enclosures: list[Enclosure] = []
    with np.errstate(all="ignore"):
        for step in program.steps:
            operands = [enclosures[index] for index in step.operands]
            enclosures.append(_enclose_step(step, operands, corners))
    return enclosures


def level_set(step: ProgramStep, operands: list[Enclosure]) -> Enclosure:
    """Enclose the function at whose zeros a step has its jump or its kink."""
    if step.name == "max":
        return _difference(*operands)
    return operands[0]


def crosses_branch_cut(y: Enclosure, x: Enclosure) -> np.ndarray:
    """Return whether atan2(y, x) may jump."""
    return y.changes_sign & (x.range.low < -x.margin)


def _enclose_step(step: ProgramStep, operands: list[Enclosure], corners: np.ndarray) -> Enclosure:
    match step.name:
        case "constant":
            return _constant(step.number, count=corners.shape[2])
        case "coordinate":
            return _coordinate(corners[int(step.number)])
        case "scale":
            return _scaled(operands[0], step.number)
        case "add":
            return _sum(*operands)
        case "mul":
            return _product(*operands)
        case "positive":
            return _jump(operands[0], least=0.0)
        case "sign":
            return _jump(operands[0], least=-1.0)
        case "zero":
            return _is_zero(*operands)
        case "abs":
            return _magnitude(*operands)
        case "max":
            return _larger(*operands)
        case "where":
            return _chosen(*operands)
        case "atan2":
            return _angle(*operands)
    return _smooth(step, operands[0])


def _tightened(
    ends: Interval, affine: np.ndarray, slack: np.ndarray, noise: np.ndarray, is_broken: np.ndarray
) -> Enclosure:
    """Make an enclosure whose interval is cut down to its band.

    A band that is wider than the interval, or not finite, is dropped.
    """
    low = np.where(np.isnan(ends.low), -np.inf, ends.low)
    high = np.where(np.isnan(ends.high), np.inf, ends.high)
    lowest = affine.min(axis=0)
    has_band = (slack <= high - low) & np.isfinite(slack + lowest)
    banded_low = np.maximum(low, lowest - slack)
    banded_high = np.maximum(np.minimum(high, affine.max(axis=0) + slack), banded_low)
    banded = Interval(banded_low, banded_high)
    noise = noise + _ROUNDING * banded.furthest
    with_band = Enclosure(banded, affine, slack, np.where(np.isfinite(noise), noise, 0), is_broken)
    if has_band.all():
        return with_band
    return _either(has_band, with_band, _between(low, high, is_broken))


def _between(low: np.ndarray, high: np.ndarray, is_broken: np.ndarray) -> Enclosure:
    """Enclose a function of which only the range is known."""
    ends = Interval(low, high)
    is_finite = np.isfinite(ends.width)
    middle = np.where(is_finite, ends.middle, 0)
    slack = np.where(is_finite, ends.width / 2, np.inf)
    return Enclosure(ends, middle[None], slack, np.zeros(len(low)), is_broken)


def _either(condition: np.ndarray, a: Enclosure, b: Enclosure) -> Enclosure:
    """Take `a` on the simplices where the condition holds, and `b` on the others."""

    def pick(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.where(condition, first, second)

    return Enclosure(
        Interval(pick(a.range.low, b.range.low), pick(a.range.high, b.range.high)),
        pick(a.affine, b.affine),
        pick(a.slack, b.slack),
        pick(a.noise, b.noise),
        pick(a.is_broken, b.is_broken),
    )


def _constant(value: float, count: int) -> Enclosure:
    values = np.full(count, value)
    return _between(values, values, np.zeros(count, bool))


def _coordinate(at_corners: np.ndarray) -> Enclosure:
    count = at_corners.shape[1]
    ends = Interval(at_corners.min(axis=0), at_corners.max(axis=0))
    noise = _ROUNDING * ends.furthest
    return Enclosure(ends, at_corners, np.zeros(count), noise, np.zeros(count, bool))


def _scaled(a: Enclosure, factor: float) -> Enclosure:
    if factor == 0:
        return _constant(0.0, count=len(a.slack))
    if factor > 0:
        ends = Interval(factor * a.range.low, factor * a.range.high)
    else:
        ends = Interval(factor * a.range.high, factor * a.range.low)
    size = abs(factor)
    return Enclosure(ends, factor * a.affine, size * a.slack, size * a.noise, a.is_broken)


def _sum(a: Enclosure, b: Enclosure) -> Enclosure:
    ends = Interval(a.range.low + b.range.low, a.range.high + b.range.high)
    is_broken = a.is_broken | b.is_broken
    return _tightened(ends, a.affine + b.affine, a.slack + b.slack, a.noise + b.noise, is_broken)


def _difference(a: Enclosure, b: Enclosure) -> Enclosure:
    return _sum(a, _scaled(b, -1.0))


def _product(a: Enclosure, b: Enclosure) -> Enclosure:
    """Enclose a · b. The band lies around its linearisation at the middles of the two ranges."""
    ends_of_a = (a.range.low, a.range.high)
    ends_of_b = (b.range.low, b.range.high)
    products = np.array([s * t for s in ends_of_a for t in ends_of_b])
    products[np.isnan(products)] = 0  # Zero times infinity.
    ends = Interval(products.min(axis=0), products.max(axis=0))
    middle_a = a.range.middle
    middle_b = b.range.middle
    affine = middle_a * b.affine + middle_b * (a.affine - middle_a)
    inherited = np.abs(middle_a) * b.slack + np.abs(middle_b) * a.slack
    bulge = a.range.width * b.range.width / 4
    noise = a.range.furthest * b.noise + b.range.furthest * a.noise
    is_broken = (a.is_broken | b.is_broken) & (ends.width > 0)
    return _tightened(ends, affine, inherited + bulge, noise, is_broken)


def _smooth(step: ProgramStep, a: Enclosure) -> Enclosure:
    """Enclose a smooth function of `a`. The band lies around the function's secant."""
    t = elementary.within_domain(step, a.range)
    ends = elementary.image(step, t)
    start = elementary.value(step, t.low)
    varies = t.width > 0
    slope = np.where(varies, (elementary.value(step, t.high) - start) / t.width, 0)
    bulge = np.where(varies, elementary.curvature(step, t, ends) * t.width**2 / 8, 0)
    affine = start + slope * (a.affine - t.low)
    slack = np.abs(slope) * a.slack + bulge
    noise = np.abs(slope) * a.noise
    is_broken = a.is_broken
    if step.name == "reciprocal":
        has_pole = a.has_true_zero & a.changes_sign
        is_broken = is_broken | has_pole
    return _tightened(ends, affine, slack, noise, is_broken)


def _jump(a: Enclosure, least: float) -> Enclosure:
    """Enclose the function that is 1 where `a` is positive, and `least` where it is negative."""
    may_jump_to_zero = a.is_broken & (a.range.nearest == 0) & (a.range.width > 0)
    jumps = a.changes_sign | may_jump_to_zero
    value = np.maximum(a.main_sign, least)
    return _between(np.where(jumps, least, value), np.where(jumps, 1.0, value), jumps)


def _is_zero(a: Enclosure) -> Enclosure:
    """Enclose the function that is 1 where `a` is zero, and 0 elsewhere."""
    # A smooth function is zero on no volume, unless it is so everywhere.
    may_be = (a.range.nearest == 0) & a.is_broken
    always = a.range.furthest == 0
    low = always.astype(float)
    high = (always | may_be).astype(float)
    return _between(low, high, may_be & ~always)


def _magnitude(a: Enclosure) -> Enclosure:
    kinked = _between(a.range.nearest, a.range.furthest, a.is_broken)
    one_sided = _either(a.main_sign < 0, _scaled(a, -1.0), a)
    return _either(a.changes_sign, kinked, one_sided)


def _larger(a: Enclosure, b: Enclosure) -> Enclosure:
    excess = _difference(a, b)
    low = np.maximum(a.range.low, b.range.low)
    high = np.maximum(a.range.high, b.range.high)
    kinked = _between(low, high, excess.is_broken)
    one_sided = _either(excess.main_sign > 0, a, b)
    return _either(excess.changes_sign, kinked, one_sided)


def _chosen(condition: Enclosure, a: Enclosure, b: Enclosure) -> Enclosure:
    """Enclose where(condition, a, b)."""
    is_undecided = condition.range.width > 0
    low = np.minimum(a.range.low, b.range.low)
    high = np.maximum(a.range.high, b.range.high)
    both = _between(low, high, is_undecided)
    decided = _either(condition.range.low > 0, a, b)
    return _either(is_undecided, both, decided)


def _angle(y: Enclosure, x: Enclosure) -> Enclosure:
    """Enclose atan2(y, x). The band lies around its tangent plane."""
    middle_y = y.range.middle
    middle_x = x.range.middle
    square = middle_y**2 + middle_x**2
    affine = np.arctan2(middle_y, middle_x) + (middle_x * y.affine - middle_y * x.affine) / square
    inherited = (np.abs(middle_x) * y.slack + np.abs(middle_y) * x.slack) / square
    bulge = (y.range.width**2 + x.range.width**2) / (8 * (y.range.nearest**2 + x.range.nearest**2))
    noise = (y.noise + x.noise) / np.sqrt(square)
    is_broken = y.is_broken | x.is_broken
    smooth = _tightened(_angle_range(y, x), affine, inherited + bulge, noise, is_broken)

    jumps = crosses_branch_cut(y, x)
    half_turn = np.full(len(jumps), math.pi)
    enclosure = _either(jumps, _between(-half_turn, half_turn, jumps), smooth)
    return replace(enclosure, is_broken=smooth.is_broken | jumps)


def _angle_range(y: Enclosure, x: Enclosure) -> Interval:
    """Return the range of atan2(y, x), on the simplices that its branch cut does not cross."""
    # Rounding must not take an end across the branch cut.
    tiny = np.finfo(float).tiny
    crosses_axis = y.changes_sign
    ends_of_y = []
    for end in (y.range.low, y.range.high):
        on_own_side = np.copysign(np.abs(end) + tiny, y.main_sign)
        ends_of_y.append(np.where(crosses_axis, end, on_own_side))
    ends_of_x = []
    for end in (x.range.low, x.range.high):
        ends_of_x.append(np.where(crosses_axis, np.maximum(end, tiny), end))
    angles = np.array([np.arctan2(s, t) for s in ends_of_y for t in ends_of_x])
    return Interval(angles.min(axis=0), angles.max(axis=0))
