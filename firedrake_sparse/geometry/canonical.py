"""Check a first mesh, and put it in a form in which its numbering and orientation do not matter."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..common.errors import InputError
from .arrays import (
    Group,
    MeshArrays,
    facets_of,
    find_rows,
    middle_of,
    precision_of,
    row_ids,
    signed_volumes,
)

MAX_FIRST_CELLS = 10_000_000
# A cell is degenerate below this volume, relative to its diameter to the power of the dimension.
_FLATNESS = 1e-12


@dataclass(frozen=True)
class Tagged:
    """Simplices as rows of vertex numbers, each with a group's number or 0.

    A simplex may repeat.
    """

    simplices: np.ndarray
    numbers: np.ndarray
    names: Mapping[int, str]


def assemble_mesh(points: np.ndarray, cells: Tagged, facets: Tagged) -> MeshArrays:
    require_size(len(cells.simplices), "mesh")
    used = np.unique(cells.simplices)
    used = used[canonical_order(points[used])]
    renumber = np.full(len(points), -1, np.int32)
    renumber[used] = np.arange(len(used))
    points = np.ascontiguousarray(points[used], dtype=float)

    simplices, cell_ids = row_ids(np.sort(renumber[cells.simplices], axis=1))
    volumes = require_proper_cells(points, simplices)
    cell_parts, regions = _partition(
        np.zeros(len(simplices), int), cell_ids, cells.numbers, cells.names
    )

    sides, side_ids = row_ids(facets_of(simplices).reshape(-1, points.shape[1]))
    neighbours = np.bincount(side_ids)
    if neighbours.max() > 2:
        where = middle_of(points, sides[neighbours.argmax()])
        raise InputError(f"cells overlap: more than two share the facet at {where}.")
    place = find_rows(sides, np.sort(renumber[facets.simplices], axis=1))
    # Mesh generators also save construction lines and surfaces, which bound no cell.
    real = (place >= 0) & (facets.numbers != 0)
    kept = np.union1d(np.flatnonzero(neighbours == 1), place[real])
    facet_parts, boundaries = _partition(
        neighbours[kept], np.searchsorted(kept, place[real]), facets.numbers[real], facets.names
    )

    # netgen's triangles are positively oriented, and its tetrahedra negatively.
    flip = (volumes < 0) == (points.shape[1] == 2)
    simplices[flip, :2] = simplices[flip, 1::-1]
    # netgen takes the simplices one part at a time.
    by_region = np.argsort(cell_parts, kind="stable")
    by_side = np.argsort(facet_parts, kind="stable")
    return MeshArrays(
        points,
        simplices[by_region],
        cell_parts[by_region],
        sides[kept[by_side]],
        facet_parts[by_side],
        regions,
        boundaries,
    )


def canonical_order(points: np.ndarray) -> np.ndarray:
    return np.lexsort(points.T[::-1])


def require_size(cells: float, key: str) -> None:
    if cells > MAX_FIRST_CELLS:
        raise InputError(
            f"{key}: the first mesh would have about {cells:.2g} cells; the limit is "
            f"{MAX_FIRST_CELLS:,}. Start coarser, and let refinement add the cells."
        )


def require_proper_cells(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Refuse cells without volume. Returns the signed volumes."""
    if not np.isfinite(points).all():
        raise InputError("a node's coordinates are not finite.")
    volumes = signed_volumes(points, cells)
    extents = np.ptp(points[cells], axis=1).max(axis=1)
    # Far from the origin, rounding alone gives a flat cell some height.
    height = _FLATNESS * extents + 4 * precision_of(points)[cells].max(axis=1)
    determinants = np.abs(volumes) * math.factorial(points.shape[1])
    flat = determinants <= height * extents ** (points.shape[1] - 1)
    if flat.any():
        where = middle_of(points, cells[flat.argmax()])
        raise InputError(
            f"{flat.sum()} degenerate cell(s) have no area or volume; the first is at {where}."
        )
    return volumes


def _partition(
    kinds: np.ndarray, members: np.ndarray, numbers: np.ndarray, names: Mapping[int, str]
) -> tuple[np.ndarray, tuple[Group, ...]]:
    """Put entities in one part if they are of one kind and in the same groups."""
    groups = [
        (int(number), members[numbers == number]) for number in np.unique(numbers) if number != 0
    ]
    parts = kinds.astype(np.int64)
    fresh = int(kinds.max()) + 1
    for _, entities in groups:
        touched, place = np.unique(parts[entities], return_inverse=True)
        parts[entities] = fresh + place
        fresh += len(touched)
    parts = (np.unique(parts, return_inverse=True)[1] + 1).astype(np.int32)
    return parts, tuple(
        Group(number, names.get(number, ""), tuple(np.unique(parts[entities]).tolist()))
        for number, entities in groups
    )
