"""Which cell each pixel of a plane lies in. The cost is that of the pixels, however fine the mesh."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..geometry.arrays import MeshArrays, facets_of
from ..storage.snapshot import StoredField

# A pixel centre on a facet belongs to the cells on both sides, whatever the rounding.
_SLACK = 1e-9


@dataclass(frozen=True)
class Plane:
    """Where the coordinate number `normal` is `offset`. The default is a 2D mesh's own plane."""

    normal: int = 2
    offset: float = 0.0

    @property
    def axes(self) -> list[int]:
        return [axis for axis in range(3) if axis != self.normal]


@dataclass(frozen=True)
class Raster:
    """`inside` is a mask of the image. The other arrays have a row for each pixel in that mask."""

    inside: np.ndarray
    cells: np.ndarray
    vertices: np.ndarray
    barycentric: np.ndarray
    # For points on facets, in place of pixels: the corner of each cell that its facet lies opposite.
    opposite: np.ndarray | None = None

    def values(self, field: StoredField) -> np.ndarray:
        if field.at == "facets":
            return field.values[self.cells, self.opposite]
        if field.at == "cells":
            return field.values[self.cells]
        corners = field.values[self.vertices if field.at == "vertices" else self.cells]
        return np.einsum("ij,ij->i", corners, self.barycentric)

    def image(self, values: np.ndarray) -> np.ma.MaskedArray:
        """Rows go up and columns go right."""
        pixels = np.zeros(self.inside.shape, values.dtype)
        pixels[self.inside] = values
        return np.ma.masked_array(pixels, ~self.inside)


class Sampler:
    def __init__(self, mesh: MeshArrays) -> None:
        self.mesh = mesh
        self.box = np.array([mesh.points.min(axis=0), mesh.points.max(axis=0)])

    @cached_property
    def cell_boxes(self) -> tuple[np.ndarray, np.ndarray]:
        low = high = self.mesh.points[self.mesh.cells[:, 0]]
        for corner in self.mesh.cells.T[1:]:
            points = self.mesh.points[corner]
            low, high = np.minimum(low, points), np.maximum(high, points)
        return low, high

    def cells_on(self, plane: Plane) -> np.ndarray:
        if self.mesh.dim == 2:
            return np.arange(len(self.mesh.cells))
        low, high = (bound[:, plane.normal] for bound in self.cell_boxes)
        return np.flatnonzero((low <= plane.offset) & (plane.offset < high))

    def raster(self, plane: Plane, box: np.ndarray, counts: np.ndarray) -> Raster:
        """`box` holds the image's lower left and upper right corners, and `counts` its columns and rows."""
        step = (box[1] - box[0]) / counts
        start = box[0] + step / 2
        cells = self.cells_on(plane)
        low, high = ((bound[cells][:, plane.axes] - start) / step for bound in self.cell_boxes)
        first, last = (
            np.maximum(np.ceil(low - _SLACK), 0),
            np.minimum(np.floor(high + _SLACK), counts - 1),
        )
        seen = (first <= last).all(axis=1)
        cells, first, last = cells[seen], first[seen], last[seen]
        at_start, per_column, per_row = self._barycentric(cells, plane, start, step)

        # On each row of pixels, a cell covers the interval in which no barycentric coordinate is negative.
        cell, row = _expand(first[:, 1], last[:, 1])
        level, slope = at_start[cell] + per_row[cell] * row[:, None] + _SLACK, per_column[cell]
        root = np.divide(-level, slope, out=np.where(level < 0, np.inf, -np.inf), where=slope != 0)
        left = np.maximum(np.ceil(np.where(slope >= 0, root, -np.inf).max(axis=1)), first[cell, 0])
        right = np.minimum(np.floor(np.where(slope < 0, root, np.inf).min(axis=1)), last[cell, 0])
        span, column = _expand(left, right)

        owner = np.full(counts[::-1], -1)
        owner[row[span], column] = cell[span]
        rows, columns = np.nonzero(inside := owner >= 0)
        cell = owner[inside]
        weights = (
            at_start[cell] + per_column[cell] * columns[:, None] + per_row[cell] * rows[:, None]
        )
        # On a facet, rounding must not give a sign to a field that is zero there.
        weights[weights < 2 * _SLACK] = 0
        return Raster(inside, cells[cell], self.mesh.cells[cells[cell]], weights)

    def _barycentric(
        self, cells: np.ndarray, plane: Plane, start: np.ndarray, step: np.ndarray
    ) -> list[np.ndarray]:
        """Each cell's barycentric coordinates at the first pixel, and their change per column and per row."""
        corners = self.mesh.points[self.mesh.cells[cells]]
        gradients = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        gradients = np.concatenate([-gradients.sum(axis=2, keepdims=True), gradients], axis=2)
        origin = np.full(self.mesh.dim, plane.offset, float)
        origin[plane.axes] = start
        at_start = np.einsum("ij,ijk->ik", origin - corners[:, 0], gradients)
        at_start[:, 0] += 1
        return [
            at_start,
            *(gradients[:, axis] * length for axis, length in zip(plane.axes, step, strict=True)),
        ]

    def outline(self, plane: Plane) -> np.ndarray:
        """The boundary and the tagged interfaces, as segments."""
        return self._segments(self.mesh.facets, plane)

    def edges(self, cells: np.ndarray, plane: Plane) -> np.ndarray:
        facets = np.sort(facets_of(self.mesh.cells[cells]).reshape(-1, self.mesh.dim), axis=1)
        return self._segments(np.unique(facets, axis=0), plane)

    def _segments(self, facets: np.ndarray, plane: Plane) -> np.ndarray:
        corners = self.mesh.points[facets]
        if self.mesh.dim == 2:
            return corners
        # A plane that cuts a triangle cuts two of its sides.
        ends = np.roll(corners, 1, axis=1)
        cut = (corners[..., plane.normal] > plane.offset) != (
            ends[..., plane.normal] > plane.offset
        )
        a, b = corners[cut], ends[cut]
        share = (plane.offset - a[:, plane.normal]) / (b - a)[:, plane.normal]
        return (a + share[:, None] * (b - a))[:, plane.axes].reshape(-1, 2, 2)


def _expand(first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every whole number of every interval, after that interval's index."""
    kept = np.flatnonzero(first <= last)
    starts, lengths = first[kept].astype(int), (last[kept] - first[kept]).astype(int) + 1
    return np.repeat(kept, lengths), np.arange(lengths.sum()) + np.repeat(
        starts - lengths.cumsum() + lengths, lengths
    )
