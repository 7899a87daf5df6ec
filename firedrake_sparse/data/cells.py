"""Cells of any shape as VTK holds them, and the search for points in them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from vtkmodules import vtkCommonDataModel
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkDataArray, vtkPoints
from vtkmodules.vtkCommonDataModel import (
    VTK_LINE,
    VTK_TETRA,
    VTK_TRIANGLE,
    vtkAbstractCellLocator,
    vtkCell,
    vtkCellArray,
    vtkCellTreeLocator,
    vtkCellTypeUtilities,
    vtkPolyData,
    vtkStaticCellLocator,
    vtkUnstructuredGrid,
)
from vtkmodules.vtkFiltersCore import vtkProbeFilter

from ..common.errors import InputError
from ..geometry.arrays import extent_of
from .base import SAME_PLACE, box_of, within

# VTK's type of a simplex, by the number of its corners.
_SIMPLICES = {2: VTK_LINE, 3: VTK_TRIANGLE, 4: VTK_TETRA}


def vtk_array(values: np.ndarray, name: str) -> vtkDataArray:
    """Return a copy of the values as one of VTK's arrays."""
    array = numpy_to_vtk(np.ascontiguousarray(values), deep=True)
    array.SetName(name)
    return array


def vtk_points(points: np.ndarray) -> vtkPoints:
    """Return the points as VTK's, which have three coordinates. Missing ones become 0."""
    padded = np.pad(np.asarray(points, float), [(0, 0), (0, 3 - points.shape[1])])
    converted = vtkPoints()
    converted.SetData(vtk_array(padded, "points"))
    return converted


def cell_array(offsets: np.ndarray, entries: np.ndarray) -> vtkCellArray:
    """Return VTK's list of rows, in which row i is `entries[offsets[i]:offsets[i + 1]]`."""
    rows = vtkCellArray()
    rows.SetData(
        vtk_array(offsets.astype(np.int64), "offsets"),
        vtk_array(entries.astype(np.int64), "entries"),
    )
    return rows


def grid_of_blocks(
    points: np.ndarray, blocks: Sequence[tuple[int, np.ndarray]]
) -> vtkUnstructuredGrid:
    """Return the grid of these blocks. Each has VTK's type of its cells, and their nodes."""
    counts = [len(rows) for _, rows in blocks]
    types = np.repeat([cell_type for cell_type, _ in blocks], counts).astype(np.uint8)
    widths = np.repeat([rows.shape[1] for _, rows in blocks], counts)
    offsets = np.append(0, widths.cumsum())
    nodes = np.concatenate([np.empty(0, int), *(rows.ravel() for _, rows in blocks)])
    grid = vtkUnstructuredGrid()
    grid.SetPoints(vtk_points(points))
    grid.SetCells(vtk_array(types, "types"), cell_array(offsets, nodes))
    return grid


def grid_of_simplices(points: np.ndarray, simplices: np.ndarray) -> vtkUnstructuredGrid:
    return grid_of_blocks(points, [(_SIMPLICES[simplices.shape[1]], simplices)])


def sample_cell(cell_type: int) -> vtkCell:
    """Return an empty cell of this type, which knows its dimension and its number of nodes."""
    name = vtkCellTypeUtilities.GetClassNameFromTypeId(cell_type)
    if not hasattr(vtkCommonDataModel, name):
        raise InputError(f"it has cells of VTK's type {cell_type}, which are not supported.")
    return getattr(vtkCommonDataModel, name)()


def cell_types(grid: vtkUnstructuredGrid) -> np.ndarray:
    if not grid.GetNumberOfCells():
        return np.empty(0, np.uint8)
    return vtk_to_numpy(grid.GetCellTypes())


def nodes_of_cells(grid: vtkUnstructuredGrid) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes of all cells in one row, and where each cell starts in it.

    A last entry of the starts says where the row ends.
    """
    cells = grid.GetCells()
    return vtk_to_numpy(cells.GetConnectivityArray()), vtk_to_numpy(cells.GetOffsetsArray())


def cell_means(grid: vtkUnstructuredGrid, nodal: np.ndarray) -> np.ndarray:
    """Return, for each cell, the mean of the rows that its nodes have in `nodal`."""
    nodes, starts = nodes_of_cells(grid)
    sums = np.add.reduceat(nodal[nodes], starts[:-1])
    return (sums.T / np.diff(starts)).T


@dataclass(frozen=True)
class Closest:
    """The closest `points` of a grid, for the points with the numbers `rows`.

    They lie in these `cells`, and the field has these `values` there.
    """

    rows: np.ndarray
    points: np.ndarray
    cells: np.ndarray
    values: np.ndarray


class Probe:
    """Finds points in a grid's cells, and evaluates a field there.

    The cells are those of `grid`, with their nodes at `points`. `values` belong to the nodes, or
    are `on_cells`.
    """

    def __init__(
        self, grid: vtkUnstructuredGrid, points: np.ndarray, values: np.ndarray, on_cells: bool
    ) -> None:
        self._box = box_of(points)
        self._size = extent_of(self._box) or 1.0
        self._points = points
        self._grid = vtkUnstructuredGrid()
        self._grid.ShallowCopy(grid)
        self._grid.SetPoints(self._scaled(points))
        arrays = self._grid.GetCellData() if on_cells else self._grid.GetPointData()
        arrays.AddArray(vtk_array(np.asarray(values, float), "values"))

    def inside(self, points: np.ndarray) -> np.ndarray:
        """Return the values at points that lie in a cell, and NaN at the others.

        VTK may miss points on the boundary.
        """
        if not len(points):
            return np.empty(0)
        found = self._run(self._filter(self._cell_tree, points))
        return np.where(found["vtkValidPointMask"], found["values"], np.nan)

    def closest(self, points: np.ndarray, radius: float) -> Closest:
        """Find the grid's closest point for each point that is within the radius of a cell."""
        rows = np.flatnonzero(within(points, self._box, radius))
        # VTK makes no arrays for no points, so the grid's first node is always asked for too.
        probe = self._filter(self._bins, np.concatenate([points[rows], self._points[:1]]))
        probe.SetSnapToCellWithClosestPoint(True)
        probe.SetSnappingRadius(radius / self._size)
        found = self._run(probe)
        near = np.flatnonzero(found["vtkValidPointMask"][:-1])
        return Closest(
            rows=rows[near],
            points=found["place"][near],
            cells=found["cell"][near],
            values=found["values"][near],
        )

    @cached_property
    def _cell_tree(self) -> vtkAbstractCellLocator:
        """The locator that is fastest on graded meshes. It cannot find closest points."""
        return _built(vtkCellTreeLocator(), self._grid)

    @cached_property
    def _bins(self) -> vtkAbstractCellLocator:
        """The locator for closest points.

        Its grid has arrays that tell which point and cell were found.
        """
        grid = vtkUnstructuredGrid()
        grid.ShallowCopy(self._grid)
        grid.GetPointData().AddArray(vtk_array(self._points, "place"))
        grid.GetCellData().AddArray(vtk_array(np.arange(grid.GetNumberOfCells()), "cell"))
        return _built(vtkStaticCellLocator(), grid)

    def _scaled(self, points: np.ndarray) -> vtkPoints:
        """Scale the points to coordinates of order one, which VTK's tolerances are meant for."""
        return vtk_points((points - self._box[0]) / self._size)

    def _filter(self, locator: vtkAbstractCellLocator, points: np.ndarray) -> vtkProbeFilter:
        cloud = vtkPolyData()
        cloud.SetPoints(self._scaled(points))
        probe = vtkProbeFilter()
        probe.SetInputData(cloud)
        probe.SetSourceData(locator.GetDataSet())
        probe.SetCellLocator(locator)
        probe.SetComputeTolerance(False)
        probe.SetTolerance(SAME_PLACE)
        return probe

    @staticmethod
    def _run(probe: vtkProbeFilter) -> dict[str, np.ndarray]:
        """Run the probe, and return the arrays that it found, by name."""
        probe.Update()
        found = probe.GetOutput().GetPointData()
        arrays = map(found.GetArray, range(found.GetNumberOfArrays()))
        return {array.GetName(): vtk_to_numpy(array) for array in arrays}


def _built(locator: vtkAbstractCellLocator, grid: vtkUnstructuredGrid) -> vtkAbstractCellLocator:
    locator.SetDataSet(grid)
    locator.BuildLocator()
    return locator
