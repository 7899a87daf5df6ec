"""A whole simplicial mesh as NumPy arrays, with its named regions and boundaries."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ..errors import InputError

MAX_FIRST_CELLS = 10_000_000
# A cell is degenerate below this volume, relative to its diameter to the power of the dimension.
_FLATNESS = 1e-12


@dataclass(frozen=True)
class Group:
    """A region or a boundary. Groups may overlap, so each is a union of disjoint parts."""

    number: int
    name: str
    parts: tuple[int, ...]


@dataclass(frozen=True)
class MeshArrays:
    """`facets` holds the whole boundary and any tagged interior facets. Parts count from 1."""

    points: np.ndarray
    cells: np.ndarray
    cell_parts: np.ndarray
    facets: np.ndarray
    facet_parts: np.ndarray
    regions: tuple[Group, ...] = ()
    boundaries: tuple[Group, ...] = ()

    @property
    def dim(self) -> int:
        return self.points.shape[1]


@dataclass(frozen=True)
class FirstMesh:
    """Where refinement starts. The same marks, replayed from here, give the same meshes.

    A mesh that follows a geometry also has `vol`, netgen's own file. That file holds a CAD or CSG
    geometry but not 2D splines, so those are in `splines`, as the text of an .in2d file or as the object.
    """

    arrays: MeshArrays
    vol: bytes | None = None
    splines: Any = None


@dataclass(frozen=True)
class Tagged:
    """Simplices as rows of vertex numbers, each with a group's number or 0. A simplex may repeat."""

    simplices: np.ndarray
    numbers: np.ndarray
    names: Mapping[int, str]


def signed_volumes(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    origin = points[cells[:, 0]]
    a, b, *c = (points[corner] - origin for corner in cells.T[1:])
    if not c:
        return (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / 2
    return np.einsum("ij,ij->i", np.cross(a, b), c[0]) / 6


def facets_of(cells: np.ndarray) -> np.ndarray:
    """Shape (cells, corners, corners - 1): facet i lies opposite corner i."""
    corners = range(cells.shape[1])
    return cells[:, [[j for j in corners if j != i] for i in corners]]


def row_ids(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in order, and each row's place among them: a faster `np.unique(axis=0)`."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    first = np.ones(len(rows), bool)
    first[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    ids = np.empty(len(rows), np.int64)
    ids[order] = np.cumsum(first) - 1
    return ordered[first], ids


def find_rows(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Where each row stands in `table`, or -1."""
    distinct, ids = row_ids(np.concatenate([table, rows]))
    place = np.full(len(distinct), -1)
    place[ids[: len(table)]] = np.arange(len(table))
    return place[ids[len(table) :]]


def require_size(cells: float, key: str) -> None:
    if cells > MAX_FIRST_CELLS:
        raise InputError(
            f"{key}: the first mesh would have about {cells:.2g} cells; the limit is {MAX_FIRST_CELLS:,}. "
            "Start coarser, and let refinement add the cells."
        )


def require_proper_cells(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Refuse cells without volume. Returns the signed volumes."""
    if not np.isfinite(points).all():
        raise InputError("a node's coordinates are not finite.")
    volumes = signed_volumes(points, cells)
    extents = np.ptp(points[cells], axis=1).max(axis=1)
    flat = np.abs(volumes) * math.factorial(points.shape[1]) <= _FLATNESS * extents ** points.shape[1]
    if flat.any():
        where = format_point(points[cells[flat.argmax()]].mean(axis=0))
        raise InputError(f"{flat.sum()} degenerate cell(s) have no area or volume; the first is at {where}.")
    return volumes


def format_point(point: Sequence[float] | np.ndarray) -> str:
    return f"({', '.join(f'{coordinate:.6g}' for coordinate in point)})"


def canonical_order(points: np.ndarray) -> np.ndarray:
    return np.lexsort(points.T[::-1])


def assemble_mesh(points: np.ndarray, cells: Tagged, facets: Tagged) -> MeshArrays:
    """Check a mesh and put it in canonical form, so that its numbering and orientation do not matter."""
    require_size(len(cells.simplices), "mesh")
    used = np.unique(cells.simplices)
    used = used[canonical_order(points[used])]
    renumber = np.full(len(points), -1, np.int32)
    renumber[used] = np.arange(len(used))
    points = np.ascontiguousarray(points[used], dtype=float)

    simplices, cell_ids = row_ids(np.sort(renumber[cells.simplices], axis=1))
    volumes = require_proper_cells(points, simplices)
    cell_parts, regions = _partition(np.zeros(len(simplices), int), cell_ids, cells.numbers, cells.names)

    sides, side_ids = row_ids(facets_of(simplices).reshape(-1, points.shape[1]))
    neighbours = np.bincount(side_ids)
    if neighbours.max() > 2:
        where = format_point(points[sides[neighbours.argmax()]].mean(axis=0))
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
    by_region, by_side = np.argsort(cell_parts, kind="stable"), np.argsort(facet_parts, kind="stable")
    return MeshArrays(
        points,
        simplices[by_region],
        cell_parts[by_region],
        sides[kept[by_side]],
        facet_parts[by_side],
        regions,
        boundaries,
    )


def _partition(
    kinds: np.ndarray, members: np.ndarray, numbers: np.ndarray, names: Mapping[int, str]
) -> tuple[np.ndarray, tuple[Group, ...]]:
    """Put entities in one part if they are of one kind and in the same groups."""
    groups = [(int(number), members[numbers == number]) for number in np.unique(numbers) if number != 0]
    parts, fresh = kinds.astype(np.int64), int(kinds.max()) + 1
    for _, entities in groups:
        touched, place = np.unique(parts[entities], return_inverse=True)
        parts[entities] = fresh + place
        fresh += len(touched)
    parts = (np.unique(parts, return_inverse=True)[1] + 1).astype(np.int32)
    return parts, tuple(
        Group(number, names.get(number, ""), tuple(np.unique(parts[entities]).tolist())) for number, entities in groups
    )


def group_parts(numbers_and_names: Mapping[int, tuple[int, str]]) -> tuple[Group, ...]:
    """The groups that result from giving each part a number and a name."""
    parts = defaultdict(list)
    for part, (number, name) in numbers_and_names.items():
        parts[number, name].append(part)
    return tuple(Group(number, name, tuple(members)) for (number, name), members in sorted(parts.items()))


def in_morton_order(mesh: MeshArrays) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points and cells, reordered, and the row in `mesh` of each cell and then of each point."""
    vertex_order = _morton_order(mesh.points)
    renumber = np.empty(len(vertex_order), np.int32)
    renumber[vertex_order] = np.arange(len(vertex_order))
    cells = renumber[mesh.cells]
    cell_order = np.argsort(reduce(np.minimum, cells.T), kind="stable")
    return mesh.points[vertex_order], cells[cell_order], np.concatenate([cell_order, vertex_order], dtype=np.int32)


def _morton_order(points: np.ndarray) -> np.ndarray:
    """The order along a space-filling curve, which keeps neighbours close in memory and on one rank."""
    dim = points.shape[1]
    bits = 24 if dim == 2 else 20
    low = points.min(axis=0)
    grid = ((points - low) * ((2**bits - 1) / ((points.max(axis=0) - low).max() or 1.0))).astype(np.int64)
    half = np.arange(2 ** (bits // 2))
    spread = np.sum([((half >> bit) & 1) << (dim * bit) for bit in range(bits // 2)], axis=0)
    code = np.zeros(len(points), np.int64)
    for axis, column in enumerate(grid.T):
        code |= (spread[column & half[-1]] | spread[column >> bits // 2] << dim * bits // 2) << axis
    return np.argsort(code, kind="stable")
