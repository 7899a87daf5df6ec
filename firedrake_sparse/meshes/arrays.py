"""A whole simplicial mesh as NumPy arrays, with its named regions and boundaries."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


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


def format_point(point: Sequence[float] | np.ndarray) -> str:
    return f"({', '.join(f'{coordinate:.6g}' for coordinate in point)})"
