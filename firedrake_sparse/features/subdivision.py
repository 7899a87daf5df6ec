"""Divide simplices into pieces on which a formula is smooth. The mesh itself does not change.

A piece is cut along a plane where the formula jumps or has a kink, or else halved, until a
quadrature rule resolves it. Curved level sets are cut last, once they are flat on the pieces.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from itertools import combinations

import numpy as np

from ..discretisation.cut_cells import Pieces
from .survey import JUMPS, Surveyor

# Sums a number over all ranks.
Total = Callable[[float], float]

# At most this many pieces are halved, on all ranks together. That takes a few seconds.
_MOST_HALVED = 60_000
# No piece is halved once its sides are this share of its simplex's.
_SMALLEST = 1e-8
# A plane that rounding keeps from going away must not be cut for ever.
_MOST_ROUNDS = 200
# Edges whose squared lengths differ by less than this share count as equally long.
_SAME_LENGTH = 1e-6


@dataclass(frozen=True)
class Subdivision:
    """The pieces of some simplices. Each array has an entry for each piece."""

    # Their fields are their corners' barycentric coordinates in their simplices.
    pieces: Pieces
    # The formula's values lie between these two.
    low: np.ndarray
    high: np.ndarray
    # For each step with a curved jump, the side of it that a piece counts as lying on, or 0.
    sides: dict[int, np.ndarray]
    # Whether a piece should have been halved again.
    is_unfinished: np.ndarray


def points_of(pieces: Pieces, corners: np.ndarray) -> np.ndarray:
    """Return the pieces' corners, from those of their simplices.

    Both have the shape (dim, corners, count).
    """
    return np.einsum("aim,ijm->ajm", corners[..., pieces.cell], pieces.fields)


def subdivide(
    surveyor: Surveyor, corners: np.ndarray, total: Total, effort: float = 1.0
) -> Subdivision:
    """Divide the simplices whose `corners` have the shape (dim, corners, simplices).

    Every rank must call this. `effort` is the share of the usual halvings that it may make.
    """
    _, corner_count, count = corners.shape
    dim = corner_count - 1
    pieces = _whole_simplices(corner_count, count)
    # A leaf is a piece that is neither cut along a plane nor halved. Each round adds some.
    leaves = []
    lows = []
    highs = []
    curves = []
    unfinished = []
    allowance = effort * _MOST_HALVED
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        survey = surveyor(points_of(pieces, corners))
        may_divide = rounds_left > 0
        is_cut = survey.has_plane & may_divide
        is_coarse = survey.is_coarse & ~is_cut & (pieces.share > _SMALLEST**dim)
        is_affordable = _affordable(pieces.cell, is_coarse, allowance / 2, total)
        is_halved = is_coarse & is_affordable & may_divide
        allowance -= total(is_halved.sum())

        is_leaf = ~is_cut & ~is_halved
        leaves.append(pieces.select(is_leaf))
        lows.append(survey.low[is_leaf])
        highs.append(survey.high[is_leaf])
        curves.append(survey.curves[:, is_leaf])
        unfinished.append(is_coarse[is_leaf])

        halves = pieces.select(is_halved)
        for _ in range(dim):
            halves = _halved(halves, corners)
        pieces = _cut(pieces.select(is_cut), survey.plane[:, is_cut]).joined(halves)
        if not total(len(pieces.cell)):
            break

    all_leaves = reduce(Pieces.joined, leaves)
    is_unfinished = np.concatenate(unfinished)
    flat_curves = np.concatenate(curves, axis=1) & ~is_unfinished
    parts, sides = _cut_along_curves(surveyor, all_leaves, corners, flat_curves)
    leaf = parts.cell
    shares = all_leaves.share[leaf] * parts.share
    return Subdivision(
        pieces=Pieces(all_leaves.cell[leaf], shares, points_of(parts, all_leaves.fields)),
        low=np.concatenate(lows)[leaf],
        high=np.concatenate(highs)[leaf],
        sides=sides,
        is_unfinished=is_unfinished[leaf],
    )


def _whole_simplices(corner_count: int, count: int) -> Pieces:
    """Return one piece for each simplex, which fills it."""
    barycentric = np.repeat(np.eye(corner_count)[..., None], count, axis=2)
    return Pieces(np.arange(count), np.ones(count), barycentric)


def _affordable(
    simplex: np.ndarray, is_coarse: np.ndarray, allowance: float, total: Total
) -> np.ndarray:
    """Flag the pieces that may be halved. `simplex` has the one that each piece lies in.

    If too many pieces are coarse, only the simplices that have at most their share of them go on.
    """
    counts = np.bincount(simplex, is_coarse)
    if total(counts.sum()) <= allowance:
        return np.ones(len(simplex), bool)
    share = allowance / total(float(np.count_nonzero(counts)))
    return counts[simplex] <= share


def _cut(pieces: Pieces, level: np.ndarray) -> Pieces:
    """Cut pieces along the zeros of the linear function with the values `level` at the corners."""
    count = len(pieces.fields)
    with_level = Pieces(pieces.cell, pieces.share, np.concatenate([pieces.fields, [level]]))
    parts = with_level.split(count)
    return Pieces(parts.cell, parts.share, parts.fields[:count])


def _halved(pieces: Pieces, corners: np.ndarray) -> Pieces:
    """Halve each piece across its longest edge."""
    points = points_of(pieces, corners)
    edges = np.array(list(combinations(range(points.shape[1]), 2)))
    squared_lengths = ((points[:, edges[:, 0]] - points[:, edges[:, 1]]) ** 2).sum(axis=0)
    # Rounding must not choose among equal edges, so the first of them is taken.
    is_longest = squared_lengths >= (1 - _SAME_LENGTH) * squared_lengths.max(axis=0)
    ends = edges[is_longest.argmax(axis=0)].T
    each = np.arange(len(pieces.cell))
    middle = (pieces.fields[:, ends[0], each] + pieces.fields[:, ends[1], each]) / 2
    halves = []
    for end in ends:
        fields = pieces.fields.copy()
        fields[:, end, each] = middle
        halves.append(Pieces(pieces.cell, pieces.share / 2, fields))
    return halves[0].joined(halves[1])


def _cut_along_curves(
    surveyor: Surveyor, leaves: Pieces, corners: np.ndarray, curves: np.ndarray
) -> tuple[Pieces, dict[int, np.ndarray]]:
    """Cut the leaves along the curved level sets that are flagged in `curves`.

    Returns the parts, with the leaves as their simplices, and each part's side of each jump.
    """
    corner_count, _, count = leaves.fields.shape
    parts = _whole_simplices(corner_count, count)
    # By step, the level set function at the leaves' corners.
    levels = {}
    for index, is_cut in zip(surveyor.switches, curves, strict=True):
        if is_cut.any():
            level = np.zeros((corner_count, count))
            cut_corners = points_of(leaves.select(is_cut), corners)
            level[:, is_cut] = _flattened(surveyor, index, cut_corners)
            levels[index] = level
            parts = _cut(parts, _on_parts(parts, level))
    sides = {}
    for index, level in levels.items():
        if surveyor.program.steps[index].name in JUMPS:
            sides[index] = np.sign(_on_parts(parts, level).sum(axis=0))
    return parts, sides


def _on_parts(parts: Pieces, level: np.ndarray) -> np.ndarray:
    """Take a linear function from the corners of simplices to the corners of their parts."""
    return points_of(parts, level[None])[0]


def _flattened(surveyor: Surveyor, index: int, corners: np.ndarray) -> np.ndarray:
    """Replace a step's level set function by a linear one, and return that at the corners.

    It has the true function's mean, so that the chords of a circle gain as much area as they lose.
    """
    step = surveyor.program.steps[index]
    count = corners.shape[1]
    centres = corners.mean(axis=1, keepdims=True)
    values = surveyor.program.values(np.concatenate([corners, centres], axis=1), up_to=index)
    level = values[step.operands[0]]
    if step.name == "max":
        level = level - values[step.operands[1]]
    at_corners = level[:-1]
    at_centre = level[-1]
    # A quadratic's mean exceeds its linear interpolant's by count / (count + 1) of this.
    bulge = at_centre - at_corners.mean(axis=0)
    flat = at_corners + bulge * count / (count + 1)
    return np.where(np.isfinite(flat).all(axis=0), flat, 0)
