"""A field on another mesh.

VTK finds the cells, which may be of any usual shape and of second order.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from vtkmodules.vtkCommonDataModel import vtkUnstructuredGrid

from ..geometry.arrays import extent_of
from ..geometry.simplices import BarycentricMaps
from .base import SAME_PLACE, Interpolant, Nodal, Usage, Widened, box_of, rounding_of
from .cells import Probe, cell_means, grid_of_simplices, nodes_of_cells

# A curved boundary bulges beyond its cells by at most this share of their size. With six cells
# around a circle it is 0.13.
_BULGE_IN_CELLS = 0.15
# It also bulges by at most this share of the mesh's extent.
_BULGE_IN_EXTENT = 0.05
# A point whose barycentric coordinate is less than this is outside its cell by more than a curved
# boundary explains.
_OUTSIDE_CELL = -0.01


class MeshField(Nodal):
    """A field on cells that have the domain's dimension.

    `grid` has the cells, with their nodes at `points`. `values` belong to the nodes, or are
    `on_cells`.
    """

    def __init__(
        self, grid: vtkUnstructuredGrid, points: np.ndarray, values: np.ndarray, on_cells: bool
    ) -> None:
        super().__init__(cell_means(grid, points) if on_cells else points, values)
        self.box = box_of(points)
        self.size = extent_of(self.box)
        self._grid = grid
        self._nodes = points
        self._probe = Probe(grid, points, values, on_cells)

    def among(self, points: np.ndarray) -> np.ndarray:
        values = self._probe.inside(points)
        missed = np.isnan(values)
        if missed.any():
            margin = max(2 * rounding_of(self.box), SAME_PLACE * self.size)
            values[missed] = self._on_boundary(points[missed], margin)
        return self._finished(points, values)

    def _near_boundary(self, points: np.ndarray) -> np.ndarray:
        """Return the values at the mesh's closest points, and NaN beyond the boundary's bulge."""
        return self._finished(points, self._on_boundary(points, self._bulge))

    def _on_boundary(self, points: np.ndarray, radius: float) -> np.ndarray:
        """Return what the probe finds at the closest points within the radius, and else NaN."""
        closest = self._probe.closest(points, radius)
        values = np.full(len(points), np.nan)
        values[closest.rows] = closest.values
        return values

    def _finished(self, points: np.ndarray, probed: np.ndarray) -> np.ndarray:
        """Return the field's values at the points, from what the probe found there."""
        return probed

    @cached_property
    def _bulge(self) -> float:
        """How far a curved boundary may lie beyond the cells."""
        nodes, starts = nodes_of_cells(self._grid)
        corners = self._nodes[nodes]
        lowest = np.minimum.reduceat(corners, starts[:-1])
        highest = np.maximum.reduceat(corners, starts[:-1])
        cell_size = (highest - lowest).max()
        return float(min(_BULGE_IN_CELLS * cell_size, _BULGE_IN_EXTENT * self.size))

    def candidates(self, usage: Usage) -> Iterator[Interpolant]:
        yield self
        if usage.on_side:
            yield Widened(self, self._near_boundary)


class Polynomials(MeshField):
    """A field that is a polynomial on each of the simplices with these `corners`.

    `basis` takes barycentric coordinates to the weights of a cell's `values`.
    """

    def __init__(
        self, corners: np.ndarray, values: np.ndarray, basis: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        count, corner_count, dim = corners.shape
        points = corners.reshape(-1, dim)
        grid = grid_of_simplices(points, np.arange(len(points)).reshape(count, corner_count))
        # The probe finds the number of the cell.
        super().__init__(grid, points, np.arange(count), on_cells=True)
        self.count = len(points)
        self.span = float(values.min()), float(values.max())
        self._maps = BarycentricMaps(corners)
        self._by_cell = values
        self._basis = basis

    def _finished(self, points: np.ndarray, probed: np.ndarray) -> np.ndarray:
        values = self._in_cells(points, np.nan_to_num(probed).astype(int))
        return np.where(np.isnan(probed), np.nan, values)

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells, distances = super().nearest(points)
        return self._in_cells(points, cells), distances

    def _in_cells(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Evaluate point i in the cell `cells[i]`. A point outside its cell is moved into it."""
        barycentric = self._maps.coordinates(points, cells)
        barycentric[barycentric < _OUTSIDE_CELL] = 0
        barycentric /= barycentric.sum(axis=1, keepdims=True)
        return np.einsum("ij,ij->i", self._basis(barycentric), self._by_cell[cells])
