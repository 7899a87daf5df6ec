"""Divides simplices into pieces on which a formula is smooth. The mesh itself does not change.

A piece is cut along a plane where the formula jumps or bends, or else halved, until a quadrature rule resolves it.
Curved level sets are cut last, once they are flat on the pieces.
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


@dataclass(frozen=True)
class Subdivision:
    """The fields of `pieces` are their corners' barycentric coordinates in their simplices.

    The other arrays have an entry for each piece. `low` and `high` enclose the formula. `sides` has, for each step
    with a curved jump, the side of it that a piece counts as lying on, or 0. A piece `is_unfinished` if it should
    have been halved again.
    """

    pieces: Pieces
    low: np.ndarray
    high: np.ndarray
    sides: dict[int, np.ndarray]
    is_unfinished: np.ndarray


def points_of(pieces: Pieces, corners: np.ndarray) -> np.ndarray:
    """The pieces' corners. They and the simplices' `corners` have the shape (dim, corners, count)."""
    return np.einsum("aim,ijm->ajm", corners[..., pieces.cell], pieces.fields)


def subdivide(surveyor: Surveyor, corners: np.ndarray, total: Total) -> Subdivision:
    """It is collective. `corners` has the shape (dim, corners, simplices)."""
    _, corner_count, count = corners.shape
    dim = corner_count - 1
    pieces = Pieces(
        np.arange(count), np.ones(count), np.repeat(np.eye(corner_count)[..., None], count, axis=2)
    )
    leaves = []
    notes = []
    allowance = float(_MOST_HALVED)
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        survey = surveyor(points_of(pieces, corners))
        is_cut = survey.has_plane & (rounds_left > 0)
        is_coarse = survey.is_coarse & ~is_cut & (pieces.share > _SMALLEST**dim)
        is_halved = (
            is_coarse
            & _affordable(pieces.cell, is_coarse, allowance / 2, total)
            & (rounds_left > 0)
        )
        allowance -= total(is_halved.sum())
        is_leaf = ~is_cut & ~is_halved
        leaves.append(pieces.select(is_leaf))
        notes.append(
            [each[..., is_leaf] for each in (survey.low, survey.high, survey.curves, is_coarse)]
        )
        halves = pieces.select(is_halved)
        for _ in range(dim):
            halves = _halved(halves, corners)
        pieces = _cut(pieces.select(is_cut), survey.plane[:, is_cut]).joined(halves)
        if not total(len(pieces.cell)):
            break
    low, high, curves, is_unfinished = (
        np.concatenate(each, axis=-1) for each in zip(*notes, strict=True)
    )
    joined = reduce(Pieces.joined, leaves)
    parts, sides = _cut_along_curves(surveyor, joined, corners, curves & ~is_unfinished)
    leaf = parts.cell
    pieces = Pieces(
        joined.cell[leaf], joined.share[leaf] * parts.share, points_of(parts, joined.fields)
    )
    return Subdivision(pieces, low[leaf], high[leaf], sides, is_unfinished[leaf])


def _affordable(
    simplex: np.ndarray, is_coarse: np.ndarray, allowance: float, total: Total
) -> np.ndarray:
    """If too many pieces are coarse, only the simplices that have no more than their share of them go on."""
    counts = np.bincount(simplex, is_coarse)
    if total(counts.sum()) <= allowance:
        return np.ones(len(simplex), bool)
    return counts[simplex] <= allowance / total(float(np.count_nonzero(counts)))


def _cut(pieces: Pieces, level: np.ndarray) -> Pieces:
    """Along the zeros of a linear function, which has the values `level` at the corners."""
    count = len(pieces.fields)
    parts = Pieces(pieces.cell, pieces.share, np.concatenate([pieces.fields, [level]])).split(count)
    return Pieces(parts.cell, parts.share, parts.fields[:count])


def _halved(pieces: Pieces, corners: np.ndarray) -> Pieces:
    """Across each one's longest edge."""
    points = points_of(pieces, corners)
    edges = np.array(list(combinations(range(points.shape[1]), 2)))
    lengths = ((points[:, edges[:, 0]] - points[:, edges[:, 1]]) ** 2).sum(axis=0)
    # Rounding must not choose among equal edges.
    ends = edges[(lengths >= (1 - 1e-6) * lengths.max(axis=0)).argmax(axis=0)].T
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
    """The parts of the leaves, with the leaves as their simplices, and each part's side of each curved jump."""
    corner_count, _, count = leaves.fields.shape
    parts = Pieces(
        np.arange(count), np.ones(count), np.repeat(np.eye(corner_count)[..., None], count, axis=2)
    )
    levels = {}
    for index, is_cut in zip(surveyor.switches, curves, strict=True):
        if is_cut.any():
            levels[index] = np.zeros((corner_count, count))
            levels[index][:, is_cut] = _flattened(
                surveyor, index, points_of(leaves.select(is_cut), corners)
            )
            parts = _cut(parts, points_of(parts, levels[index][None])[0])
    jumps = [index for index in levels if surveyor.program.steps[index].name in JUMPS]
    return parts, {
        index: np.sign(points_of(parts, levels[index][None])[0].sum(axis=0)) for index in jumps
    }


def _flattened(surveyor: Surveyor, index: int, corners: np.ndarray) -> np.ndarray:
    """A step's level set function, as a linear one at the corners.

    It has the true function's mean, so that the chords of a circle gain as much area as they lose.
    """
    step = surveyor.program.steps[index]
    count = corners.shape[1]
    points = np.concatenate([corners, corners.mean(axis=1, keepdims=True)], axis=1)
    values = surveyor.program.values(points, up_to=index)
    level = values[step.operands[0]] - (values[step.operands[1]] if step.name == "max" else 0)
    bulge = level[-1] - level[:-1].mean(axis=0)
    flat = level[:-1] + bulge * count / (count + 1)
    return np.where(np.isfinite(flat).all(axis=0), flat, 0)
