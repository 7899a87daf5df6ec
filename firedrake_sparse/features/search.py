"""Finds the simplices on which a formula is rough, integrates it there, and tells which of them hide a feature."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ..discretisation.cut_cells import monomials
from ..discretisation.quadrature import barycentric_rule
from .program import Program
from .subdivision import Subdivision, Total, points_of, subdivide
from .survey import Surveyor, corners_of_boxes

# Simplices are first surveyed in groups of this many, which lie together because meshes are numbered by place.
_GROUP = 32
# The degree of the rule on a piece, by its dimension.
_DEGREE = {1: 8, 2: 8, 3: 5}
# This many steps times samples are held at a time.
_BATCH = 4_000_000
# A simplex's surroundings are a copy of it that is this many times as wide.
_SURROUNDINGS = 3
# What fills less than this share of the surroundings does not count in the formula's spread over them.
_RARE = 0.1
# A simplex hides a feature if a quadratic misses more than this share of that spread. At a plain jump it misses 0.3.
_HIDING = 0.4
# A corner of a large shape pokes into a few simplices on every mesh. So such simplices count only if they hold this
# share of all that is missed.
_CORNERS = 0.05
# A steep formula counts as a jump where this share of its spread lies inside one simplex.
_ABRUPT = 0.8
# Differences below this share of the values are rounding.
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Features:
    """A formula on its rough `simplices`. The other arrays have an entry for each of these.

    `moments` has the means of the formula times each quadratic of `monomials`, and `rest` is the mean square of what
    the best quadratic misses. `low` and `high` are values that it takes. `floor` and `ceiling` lie further out
    where a jump may lie between the samples. `places` has a column for each, with the middle of what stands out in it.
    A simplex `hides` a feature that is far smaller than itself, and `jumps` if the formula does so in it.
    """

    simplices: np.ndarray
    moments: np.ndarray
    rest: np.ndarray
    low: np.ndarray
    high: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray
    places: np.ndarray
    hides: np.ndarray
    jumps: np.ndarray


def rough_simplices(surveyor: Surveyor, corners: np.ndarray) -> np.ndarray:
    """The indices of those that quadrature may not resolve. `corners` has the shape (dim, corners, simplices)."""
    count = corners.shape[2]
    if not count:
        return np.empty(0, int)
    starts = np.arange(0, count, _GROUP)
    low = np.minimum.reduceat(corners.min(axis=1), starts, axis=1)
    high = np.maximum.reduceat(corners.max(axis=1), starts, axis=1)
    suspects = np.flatnonzero(surveyor(corners_of_boxes(low, high)).is_rough.repeat(_GROUP)[:count])
    return suspects[surveyor(corners[..., suspects]).is_rough] if len(suspects) else suspects


@np.errstate(all="ignore")
def features_on(
    surveyor: Surveyor, simplices: np.ndarray, corners: np.ndarray, sizes: np.ndarray, total: Total
) -> Features:
    """It is collective. `corners` and `sizes` are those of the rough `simplices` alone."""
    if not total(len(simplices)):
        none = np.empty(0)
        moments = np.empty((len(_gram(corners.shape[1] - 1)), 0))
        return Features(
            simplices, moments, none, none, none, none, none, corners[:, 0], none > 0, none > 0
        )
    survey = surveyor(corners)
    subdivision = subdivide(surveyor, corners, total)
    moments, rest, low, high, places = _integrated(surveyor.program, subdivision, corners)

    # An enclosure that reaches far beyond all samples holds a feature that was neither found nor excluded.
    simplex = subdivision.pieces.cell
    seen = (high - low)[simplex] + _ROUNDING * np.maximum(high, -low)[simplex]
    is_bounded = np.isfinite(subdivision.high - subdivision.low)
    is_beyond = (subdivision.low < low[simplex] - seen) | (subdivision.high > high[simplex] + seen)
    is_open = (
        np.bincount(simplex, is_beyond & is_bounded & subdivision.is_unfinished, len(simplices)) > 0
    )
    # A curved jump may graze a simplex between the samples.
    is_grazed = is_beyond & is_bounded & survey.jumps[simplex]
    floor = low.copy()
    ceiling = high.copy()
    np.minimum.at(floor, simplex[is_grazed], subdivision.low[is_grazed])
    np.maximum.at(ceiling, simplex[is_grazed], subdivision.high[is_grazed])

    spread = _spread(surveyor.program, corners)
    missed = np.nan_to_num(np.sqrt(rest), posinf=0)
    hides = (missed > _HIDING * spread) & (
        ceiling - floor > _ROUNDING * np.maximum(ceiling, -floor)
    )
    if total(sizes @ (missed * hides)) <= _CORNERS * total(sizes @ missed):
        hides[:] = False
    jumps = survey.jumps | hides | (survey.is_steep & (high - low > _ABRUPT * spread))
    return Features(
        simplices, moments, rest, low, high, floor, ceiling, places, hides | is_open, jumps
    )


def best_quadratics(moments: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """From `Features.moments`, the L² projections in shape (simplices, nodes).

    `nodes` has barycentric coordinates, in shape (corners, nodes, simplices).
    """
    return np.einsum(
        "bm,bnm->mn", np.linalg.solve(_gram(len(nodes) - 1), moments), monomials(nodes, 2)
    )


def means_of(moments: np.ndarray, dim: int) -> np.ndarray:
    """From `Features.moments`, the formula's mean on each simplex."""
    return _means_of_monomials(dim) @ np.linalg.solve(_gram(dim), moments)


def _integrated(
    program: Program, subdivision: Subdivision, corners: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The `moments`, `rest`, `low`, `high` and `places` of `Features`."""
    dim = corners.shape[1] - 1
    count = corners.shape[2]
    points, weights = _rule(dim)
    # A level such as 293 K would drown the rest, which is a difference of squares.
    level = np.nan_to_num(program(corners.mean(axis=1)), posinf=0, neginf=0)
    moments = np.zeros((len(_gram(dim)), count))
    squares = np.zeros(count)
    masses = np.zeros(count)
    levers = np.zeros((len(corners), count))
    low = np.full(count, np.inf)
    high = np.full(count, -np.inf)
    indices = np.arange(len(subdivision.pieces.cell))
    for batch in np.array_split(
        indices, len(indices) * len(points) * len(program.steps) // _BATCH + 1
    ):
        pieces = subdivision.pieces.select(batch)
        places = points @ points_of(pieces, corners)
        values = program(places)
        np.fmin.at(low, pieces.cell, np.fmin.reduce(values, axis=0))
        np.fmax.at(high, pieces.cell, np.fmax.reduce(values, axis=0))
        if subdivision.sides:
            # A piece lies wholly on its side of a curved jump, unless that branch is undefined just beyond it.
            one_sided = program(
                places, {index: side[batch] for index, side in subdivision.sides.items()}
            )
            values = np.where(np.isfinite(one_sided), one_sided, values)
        offset = values[: len(weights)] - level[pieces.cell]
        weighted = weights[:, None] * pieces.share * offset
        basis = monomials(points[: len(weights)] @ pieces.fields, 2)
        moments += [
            np.bincount(pieces.cell, row, count) for row in np.einsum("bqm,qm->bm", basis, weighted)
        ]
        squares += np.bincount(pieces.cell, (weighted * offset).sum(axis=0), count)
        mass = np.abs(weighted).sum(axis=0)
        masses += np.bincount(pieces.cell, mass, count)
        levers += [np.bincount(pieces.cell, mass * row, count) for row in places.mean(axis=1)]
    centres = np.where(masses > 0, levers / masses, corners.mean(axis=1))
    rest = np.maximum(squares - (moments * np.linalg.solve(_gram(dim), moments)).sum(axis=0), 0)
    return moments + np.outer(_means_of_monomials(dim), level), rest, low, high, centres


def _spread(program: Program, corners: np.ndarray) -> np.ndarray:
    """The range of the formula's common values in each simplex's surroundings."""
    dim = corners.shape[1] - 1
    centre = 1 / (dim + 1)
    points = centre + _SURROUNDINGS * (barycentric_rule(dim, 19 if dim == 1 else 8)[0] - centre)
    values = program(points @ corners)
    is_finite = np.isfinite(values)
    ordered = np.sort(np.where(is_finite, values, np.inf), axis=0)
    last = np.maximum(is_finite.sum(axis=0) - 1, 0)
    skipped = np.rint(_RARE * last).astype(int)
    each = np.arange(corners.shape[2])
    return np.nan_to_num(ordered[last - skipped, each] - ordered[skipped, each])


@cache
def _rule(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """A quadrature rule. After its own points come some next to the corners, which serve only to find the range."""
    points, weights = barycentric_rule(dim, _DEGREE[dim])
    inset = 1e-4
    return np.concatenate([points, (1 - inset) * np.eye(dim + 1) + inset / (dim + 1)]), weights


@cache
def _means_of_monomials(dim: int) -> np.ndarray:
    points, weights = barycentric_rule(dim, 2)
    return monomials(points.T, 2) @ weights


@cache
def _gram(dim: int) -> np.ndarray:
    points, weights = barycentric_rule(dim, 4)
    basis = monomials(points.T, 2)
    return basis * weights @ basis.T
