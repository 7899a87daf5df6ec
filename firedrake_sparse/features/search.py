"""Integrate a formula on the simplices where it is rough, and tell which of them hide a feature."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ..discretisation.cut_cells import monomials
from ..discretisation.quadrature import barycentric_rule
from .program import Program
from .subdivision import Subdivision, Total, points_of, subdivide
from .survey import Surveyor, corners_of_boxes

# Simplices are first surveyed in groups of this many. Those of a group lie together, because
# meshes are numbered by place.
_GROUP = 32
# The degree of the rule on a piece, by its dimension.
_DEGREE = {1: 8, 2: 8, 3: 5}
# A piece is also sampled this share of the way from each corner to its centre, to find the range.
_INSET = 1e-4
# This many steps times samples are held at a time.
_BATCH = 4_000_000
# A simplex's surroundings are a copy of it that is this many times as wide.
_SURROUNDINGS = 3
# The degree of the rule whose points sample the surroundings, by dimension. Each has ten or more.
_SURROUNDINGS_DEGREE = {1: 19, 2: 8, 3: 8}
# What fills less than this share of the surroundings does not count in the formula's spread there.
_RARE = 0.1
# A simplex hides a feature if a quadratic misses more than this share of that spread. At a plain
# jump it misses 0.3.
_HIDING = 0.4
# A corner of a large shape pokes into a few simplices on every mesh. So the simplices that hide a
# feature count only if they hold this share of all that is missed.
_CORNERS = 0.05
# A steep formula counts as a jump where this share of its spread lies inside one simplex.
_ABRUPT = 0.8
# Differences below this share of the values are rounding.
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Features:
    """A formula on its rough `simplices`. The other arrays have an entry or a column for each."""

    simplices: np.ndarray
    # The means of the formula times each quadratic of `monomials`.
    moments: np.ndarray
    # The mean square of what the best quadratic misses.
    rest: np.ndarray
    # The least and the largest sample.
    low: np.ndarray
    high: np.ndarray
    # These lie further out than `low` and `high` where a jump may lie between the samples.
    floor: np.ndarray
    ceiling: np.ndarray
    # The middle of what stands out in the simplex.
    places: np.ndarray
    # Whether the simplex hides a feature that is far smaller than itself.
    hides: np.ndarray
    # Whether the formula jumps in the simplex.
    jumps: np.ndarray


@dataclass(frozen=True)
class _Integrals:
    """The part of `Features` that quadrature on the pieces gives."""

    moments: np.ndarray
    rest: np.ndarray
    low: np.ndarray
    high: np.ndarray
    places: np.ndarray


def rough_simplices(surveyor: Surveyor, corners: np.ndarray) -> np.ndarray:
    """Return the indices of the simplices on which quadrature may not resolve the formula.

    `corners` has the shape (dim, corners, simplices).
    """
    count = corners.shape[2]
    if not count:
        return np.empty(0, int)
    starts = np.arange(0, count, _GROUP)
    low = np.minimum.reduceat(corners.min(axis=1), starts, axis=1)
    high = np.maximum.reduceat(corners.max(axis=1), starts, axis=1)
    is_rough_group = surveyor(corners_of_boxes(low, high)).is_rough
    suspects = np.flatnonzero(is_rough_group.repeat(_GROUP)[:count])
    if not len(suspects):
        return suspects
    return suspects[surveyor(corners[..., suspects]).is_rough]


@np.errstate(all="ignore")
def features_on(
    surveyor: Surveyor,
    simplices: np.ndarray,
    corners: np.ndarray,
    sizes: np.ndarray,
    total: Total,
    effort: float = 1.0,
) -> Features:
    """Integrate a formula on its rough `simplices`, and judge what each of them holds.

    `corners` and `sizes` are those of the rough simplices alone. Every rank must call this.
    """
    if not total(len(simplices)):
        return _no_features(simplices, corners)
    survey = surveyor(corners)
    subdivision = subdivide(surveyor, corners, total, effort)
    integrals = _integrate(surveyor.program, subdivision, corners)
    low = integrals.low
    high = integrals.high

    # An unfinished piece whose enclosure reaches far beyond all samples holds a feature that was
    # neither found nor excluded.
    simplex = subdivision.pieces.cell
    is_beyond = _reaches_beyond(subdivision, low, high)
    is_open = np.bincount(simplex, is_beyond & subdivision.is_unfinished, len(simplices)) > 0
    # A curved jump may graze a simplex between the samples.
    is_grazed = is_beyond & survey.jumps[simplex]
    floor = low.copy()
    ceiling = high.copy()
    np.minimum.at(floor, simplex[is_grazed], subdivision.low[is_grazed])
    np.maximum.at(ceiling, simplex[is_grazed], subdivision.high[is_grazed])

    spread = _spread(surveyor.program, corners)
    missed = np.nan_to_num(np.sqrt(integrals.rest), posinf=0)
    varies = ceiling - floor > _ROUNDING * np.maximum(ceiling, -floor)
    hides = varies & (missed > _HIDING * spread)
    if total(sizes @ (missed * hides)) <= _CORNERS * total(sizes @ missed):
        hides[:] = False
    is_abrupt = survey.is_steep & (high - low > _ABRUPT * spread)
    return Features(
        simplices=simplices,
        moments=integrals.moments,
        rest=integrals.rest,
        low=low,
        high=high,
        floor=floor,
        ceiling=ceiling,
        places=integrals.places,
        hides=hides | is_open,
        jumps=survey.jumps | hides | is_abrupt,
    )


def best_quadratics(moments: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return the formula's L² projections, in shape (simplices, nodes), from `Features.moments`.

    `nodes` has barycentric coordinates, in shape (corners, nodes, simplices).
    """
    coefficients = np.linalg.solve(_gram(len(nodes) - 1), moments)
    return np.einsum("bm,bnm->mn", coefficients, monomials(nodes, 2))


def means_of(moments: np.ndarray, dim: int) -> np.ndarray:
    """Return the formula's mean on each simplex, from `Features.moments`."""
    return _means_of_monomials(dim) @ np.linalg.solve(_gram(dim), moments)


def _no_features(simplices: np.ndarray, corners: np.ndarray) -> Features:
    dim = corners.shape[1] - 1
    no_values = np.empty(0)
    return Features(
        simplices=simplices,
        moments=np.empty((len(_gram(dim)), 0)),
        rest=no_values,
        low=no_values,
        high=no_values,
        floor=no_values,
        ceiling=no_values,
        places=corners[:, 0],
        hides=np.empty(0, bool),
        jumps=np.empty(0, bool),
    )


def _reaches_beyond(subdivision: Subdivision, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Flag the pieces whose enclosure is finite, but reaches far beyond their simplex's samples.

    `low` and `high` are each simplex's least and largest sample. Far means by their distance again.
    """
    simplex = subdivision.pieces.cell
    margin = (high - low)[simplex] + _ROUNDING * np.maximum(high, -low)[simplex]
    is_below = subdivision.low < low[simplex] - margin
    is_above = subdivision.high > high[simplex] + margin
    is_bounded = np.isfinite(subdivision.high - subdivision.low)
    return is_bounded & (is_below | is_above)


def _integrate(program: Program, subdivision: Subdivision, corners: np.ndarray) -> _Integrals:
    """Integrate a formula over each simplex, by a quadrature rule on each of its pieces."""
    dim = corners.shape[1] - 1
    count = corners.shape[2]
    points, weights = _rule(dim)
    centroids = corners.mean(axis=1)
    # A level such as 293 K would drown the rest, which is a difference of squares.
    level = np.nan_to_num(program(centroids), posinf=0, neginf=0)
    moments = np.zeros((len(_gram(dim)), count))
    squares = np.zeros(count)
    # The mean of |formula − level| and its first moments, whose ratio is a centre of mass.
    masses = np.zeros(count)
    levers = np.zeros((len(corners), count))
    low = np.full(count, np.inf)
    high = np.full(count, -np.inf)

    piece_count = len(subdivision.pieces.cell)
    batch_count = piece_count * len(points) * len(program.steps) // _BATCH + 1
    for batch in np.array_split(np.arange(piece_count), batch_count):
        pieces = subdivision.pieces.select(batch)
        places = points @ points_of(pieces, corners)
        values = program(places)
        np.fmin.at(low, pieces.cell, np.fmin.reduce(values, axis=0))
        np.fmax.at(high, pieces.cell, np.fmax.reduce(values, axis=0))
        if subdivision.sides:
            # A piece lies wholly on its side of a curved jump, unless that branch is undefined
            # just beyond the jump.
            sides = {index: side[batch] for index, side in subdivision.sides.items()}
            one_sided = program(places, sides)
            values = np.where(np.isfinite(one_sided), one_sided, values)

        offset = values[: len(weights)] - level[pieces.cell]
        weighted = weights[:, None] * pieces.share * offset
        basis = monomials(points[: len(weights)] @ pieces.fields, 2)
        piece_moments = np.einsum("bqm,qm->bm", basis, weighted)
        moments += [np.bincount(pieces.cell, row, count) for row in piece_moments]
        squares += np.bincount(pieces.cell, (weighted * offset).sum(axis=0), count)
        mass = np.abs(weighted).sum(axis=0)
        masses += np.bincount(pieces.cell, mass, count)
        levers += [np.bincount(pieces.cell, mass * row, count) for row in places.mean(axis=1)]

    squares_of_projections = (moments * np.linalg.solve(_gram(dim), moments)).sum(axis=0)
    return _Integrals(
        moments=moments + np.outer(_means_of_monomials(dim), level),
        rest=np.maximum(squares - squares_of_projections, 0),
        low=low,
        high=high,
        places=np.where(masses > 0, levers / masses, centroids),
    )


def _spread(program: Program, corners: np.ndarray) -> np.ndarray:
    """Return the range of the formula's common values in each simplex's surroundings."""
    dim = corners.shape[1] - 1
    centre = 1 / (dim + 1)
    inside, _ = barycentric_rule(dim, _SURROUNDINGS_DEGREE[dim])
    points = centre + _SURROUNDINGS * (inside - centre)
    values = program(points @ corners)
    # The values that are not finite are sorted to the end, and left out.
    is_finite = np.isfinite(values)
    ordered = np.sort(np.where(is_finite, values, np.inf), axis=0)
    last = np.maximum(is_finite.sum(axis=0) - 1, 0)
    skipped = np.rint(_RARE * last).astype(int)
    each = np.arange(corners.shape[2])
    return np.nan_to_num(ordered[last - skipped, each] - ordered[skipped, each])


@cache
def _rule(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and the weights of the quadrature rule on a piece.

    After the rule's own points come some next to the corners, which have no weights.
    """
    points, weights = barycentric_rule(dim, _DEGREE[dim])
    near_corners = (1 - _INSET) * np.eye(dim + 1) + _INSET / (dim + 1)
    return np.concatenate([points, near_corners]), weights


@cache
def _means_of_monomials(dim: int) -> np.ndarray:
    points, weights = barycentric_rule(dim, 2)
    return monomials(points.T, 2) @ weights


@cache
def _gram(dim: int) -> np.ndarray:
    """Return the mass matrix of the quadratic monomials, on a simplex of volume 1."""
    points, weights = barycentric_rule(dim, 4)
    basis = monomials(points.T, 2)
    return (basis * weights) @ basis.T
