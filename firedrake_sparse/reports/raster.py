"""Which cell each pixel of a plane lies in. The cost is the pixels', however fine the mesh."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..geometry.arrays import MeshArrays, facets_of
from ..geometry.simplices import BarycentricMaps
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
        """The numbers of the two coordinates that vary in the plane."""
        return [axis for axis in range(3) if axis != self.normal]


@dataclass(frozen=True)
class Raster:
    """Points of a mesh at which stored fields are evaluated, usually the pixels of an image.

    `inside` marks the pixels that lie in the mesh. The other arrays have a row for each of those:
    its cell, that cell's vertices, and its barycentric coordinates. Points on facets also have
    `opposite`, the corner of the cell that their facet lies opposite.
    """

    inside: np.ndarray
    cells: np.ndarray
    vertices: np.ndarray
    barycentric: np.ndarray
    opposite: np.ndarray | None = None

    def values(self, field: StoredField) -> np.ndarray:
        """Return a field's value at each point."""
        if field.at == "facets":
            return field.values[self.cells, self.opposite]
        if field.at == "cells":
            return field.values[self.cells]
        corners = field.values[self.vertices if field.at == "vertices" else self.cells]
        return np.einsum("ij,ij->i", corners, self.barycentric)

    def image(self, values: np.ndarray) -> np.ma.MaskedArray:
        """Arrange the points' values as an image, whose rows go up and columns go right."""
        pixels = np.zeros(self.inside.shape, values.dtype)
        pixels[self.inside] = values
        return np.ma.masked_array(pixels, ~self.inside)


class Sampler:
    """Cuts a mesh with planes, into pixels and line segments.

    `box` holds the lowest and the highest corner of the mesh's bounding box.
    """

    def __init__(self, mesh: MeshArrays) -> None:
        self.mesh = mesh
        self.box = np.array([mesh.points.min(axis=0), mesh.points.max(axis=0)])

    @cached_property
    def cell_boxes(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest corners of the cells' bounding boxes."""
        low = high = self.mesh.points[self.mesh.cells[:, 0]]
        for corner in self.mesh.cells.T[1:]:
            points = self.mesh.points[corner]
            low = np.minimum(low, points)
            high = np.maximum(high, points)
        return low, high

    def cells_on(self, plane: Plane) -> np.ndarray:
        """Return the cells that the plane cuts."""
        if self.mesh.dim == 2:
            return np.arange(len(self.mesh.cells))
        low, high = self.cell_boxes
        is_cut = (low[:, plane.normal] <= plane.offset) & (plane.offset < high[:, plane.normal])
        return np.flatnonzero(is_cut)

    def raster(
        self, plane: Plane, box: np.ndarray, counts: np.ndarray, nearness: np.ndarray | None = None
    ) -> Raster:
        """Locate the pixels of an image of the plane.

        `box` holds the image's lower left and upper right corners, and `counts` its numbers of
        columns and rows. Where cells overlap, the `nearness` of their vertices says which is seen.
        """
        step = (box[1] - box[0]) / counts
        start = box[0] + step / 2
        cells, first, last = self._pixel_boxes(plane, start, step, counts)
        at_start, per_column, per_row = self._barycentric(cells, plane, start, step)

        # A span is the part of one row of pixels that one cell covers.
        span_cells, span_rows = _expand(first[:, 1], last[:, 1])
        at_first_column = at_start[span_cells] + per_row[span_cells] * span_rows[:, None]
        left, right = _where_none_is_negative(at_first_column + _SLACK, per_column[span_cells])
        left = np.maximum(np.ceil(left), first[span_cells, 0])
        right = np.minimum(np.floor(right), last[span_cells, 0])
        spans, span_columns = _expand(left, right)

        if nearness is not None:
            covering = span_cells[spans]
            shares = at_first_column[spans] + per_column[covering] * span_columns[:, None]
            near = (shares * nearness[self.mesh.cells[cells[covering]]]).sum(axis=1)
            pixel = (span_rows[spans], span_columns)
            nearest = np.full(counts[::-1], -np.inf)
            np.maximum.at(nearest, pixel, near)
            is_seen = near == nearest[pixel]
            spans = spans[is_seen]
            span_columns = span_columns[is_seen]

        owner_image = np.full(counts[::-1], -1)
        owner_image[span_rows[spans], span_columns] = span_cells[spans]
        inside = owner_image >= 0
        rows, columns = np.nonzero(inside)
        owners = owner_image[inside]
        weights = at_start[owners] + per_column[owners] * columns[:, None]
        weights += per_row[owners] * rows[:, None]
        # On a facet, rounding must not give a sign to a field that is zero there.
        weights[weights < 2 * _SLACK] = 0
        return Raster(inside, cells[owners], self.mesh.cells[cells[owners]], weights)

    def _pixel_boxes(
        self, plane: Plane, start: np.ndarray, step: np.ndarray, counts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the cut cells whose boxes hold a pixel, with each box's first and last pixel."""
        cells = self.cells_on(plane)
        low, high = self.cell_boxes
        low_in_pixels = (low[cells][:, plane.axes] - start) / step
        high_in_pixels = (high[cells][:, plane.axes] - start) / step
        first = np.maximum(np.ceil(low_in_pixels - _SLACK), 0)
        last = np.minimum(np.floor(high_in_pixels + _SLACK), counts - 1)
        has_pixels = (first <= last).all(axis=1)
        return cells[has_pixels], first[has_pixels], last[has_pixels]

    def _barycentric(
        self, cells: np.ndarray, plane: Plane, start: np.ndarray, step: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each cell's barycentric coordinates as affine functions of the pixel.

        These are their values at the first pixel, their change per column, and that per row.
        """
        maps = BarycentricMaps(self.mesh.points[self.mesh.cells[cells]])
        first_pixel = np.full(self.mesh.dim, plane.offset, float)
        first_pixel[plane.axes] = start
        across, up = plane.axes
        per_column = maps.gradients[..., across] * step[0]
        per_row = maps.gradients[..., up] * step[1]
        return maps.coordinates(first_pixel), per_column, per_row

    def outline(self, plane: Plane) -> np.ndarray:
        """Return the segments in which the plane meets the boundary and the tagged interfaces."""
        return self._segments(self.mesh.facets, plane)

    def edges(self, cells: np.ndarray, plane: Plane) -> np.ndarray:
        """Return the segments in which the plane meets the facets of these cells."""
        facets = np.sort(facets_of(self.mesh.cells[cells]).reshape(-1, self.mesh.dim), axis=1)
        return self._segments(np.unique(facets, axis=0), plane)

    def _segments(self, facets: np.ndarray, plane: Plane) -> np.ndarray:
        corners = self.mesh.points[facets]
        if self.mesh.dim == 2:
            return corners
        # A plane that cuts a triangle cuts two of its sides.
        is_above = corners[..., plane.normal] > plane.offset
        is_cut = is_above != np.roll(is_above, 1, axis=1)
        starts = corners[is_cut]
        sides = np.roll(corners, 1, axis=1)[is_cut] - starts
        shares = (plane.offset - starts[:, plane.normal]) / sides[:, plane.normal]
        crossings = starts + shares[:, None] * sides
        return crossings[:, plane.axes].reshape(-1, 2, 2)


def _where_none_is_negative(
    values: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of each row's interval of t in which no `value + slope * t` is negative."""
    # A constant function allows every t, or none.
    roots = np.where(values < 0, np.inf, -np.inf)
    np.divide(-values, slopes, out=roots, where=slopes != 0)
    left = np.where(slopes >= 0, roots, -np.inf).max(axis=1)
    right = np.where(slopes < 0, roots, np.inf).min(axis=1)
    return left, right


def _expand(first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the whole numbers of all intervals. Return each one's interval, and the numbers."""
    intervals = np.flatnonzero(first <= last)
    starts = first[intervals].astype(int)
    lengths = (last[intervals] - first[intervals]).astype(int) + 1
    places_in_list = lengths.cumsum() - lengths
    numbers = np.arange(lengths.sum()) + np.repeat(starts - places_in_list, lengths)
    return np.repeat(intervals, lengths), numbers
