"""A field on another mesh. VTK finds the cells, which may be of any usual shape and of second order."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from vtkmodules.util import numpy_support
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkCellTreeLocator, vtkPolyData, vtkUnstructuredGrid
from vtkmodules.vtkFiltersCore import vtkProbeFilter

from ..common.errors import InputError, unknown
from ..common.text import read_bytes
from ..geometry.arrays import extent_of, is_level
from ..geometry.formats.exchange import meshes_in
from ..geometry.readers import MAX_FILE_BYTES
from ..storage.snapshot import read_snapshot
from .interpolants import Interpolant, Nodal, from_points

# meshio's names, with their dimension and VTK's number.
_CELLS = {
    "triangle": (2, 5), "quad": (2, 9), "pixel": (2, 8), "triangle6": (2, 22), "quad8": (2, 23), "quad9": (2, 28),
    "polygon": (2, 7), "VTK_LAGRANGE_TRIANGLE": (2, 69), "VTK_LAGRANGE_QUADRILATERAL": (2, 70),
    "tetra": (3, 10), "hexahedron": (3, 12), "wedge": (3, 13), "pyramid": (3, 14), "tetra10": (3, 24),
    "hexahedron20": (3, 25), "hexahedron27": (3, 29), "VTK_LAGRANGE_TETRAHEDRON": (3, 71),
}  # fmt: skip
_SIMPLEX = {2: "triangle", 3: "tetra"}
Blocks = Sequence[tuple[str, np.ndarray]]


class MeshField(Nodal):
    """`values` are at the points, or `on_cells`."""

    def __init__(self, points: np.ndarray, blocks: Blocks, values: np.ndarray, on_cells: bool) -> None:
        super().__init__(points, np.zeros(len(points)) if on_cells else values)
        self._origin, self._grid = self.box[0], vtkUnstructuredGrid()
        self._grid.SetPoints(self._for_vtk(points))
        counts, cells = [len(rows) for _, rows in blocks], vtkCellArray()
        offsets = np.append(0, np.repeat([rows.shape[1] for _, rows in blocks], counts).cumsum())
        corners = np.concatenate([rows.ravel() for _, rows in blocks])
        cells.SetData(*(numpy_support.numpy_to_vtk(each.astype(np.int64), deep=True) for each in (offsets, corners)))
        types = np.repeat([_CELLS[kind][1] for kind, _ in blocks], counts).astype(np.uint8)
        self._grid.SetCells(numpy_support.numpy_to_vtk(types, deep=True), cells)
        array = numpy_support.numpy_to_vtk(np.ascontiguousarray(values, float), deep=True)
        array.SetName("values")
        (self._grid.GetCellData() if on_cells else self._grid.GetPointData()).AddArray(array)
        self._locator = vtkCellTreeLocator()
        self._locator.SetDataSet(self._grid)
        self._locator.BuildLocator()
        if on_cells:
            self.points = np.concatenate([points[rows].mean(axis=1) for _, rows in blocks])
            self.values, self.span = values, (float(values.min()), float(values.max()))

    def _for_vtk(self, points: np.ndarray) -> vtkPoints:
        """Its tolerances are for coordinates of order one."""
        own, padded = vtkPoints(), np.pad((points - self._origin) / self.size, [(0, 0), (0, 3 - points.shape[1])])
        own.SetData(numpy_support.numpy_to_vtk(np.ascontiguousarray(padded), deep=True))
        return own

    def among(self, points: np.ndarray) -> np.ndarray:
        if not len(points):
            return np.empty(0)
        probe, cloud = vtkProbeFilter(), vtkPolyData()
        cloud.SetPoints(self._for_vtk(points))
        probe.SetInputData(cloud)
        probe.SetSourceData(self._grid)
        probe.SetCellLocator(self._locator)
        probe.SetComputeTolerance(False)
        probe.SetTolerance(1e-9)
        probe.Update()
        found = probe.GetOutput().GetPointData()
        values, valid = (numpy_support.vtk_to_numpy(found.GetArray(name)) for name in ("values", "vtkValidPointMask"))
        return np.where(valid, values, np.nan)


class Polynomials(MeshField):
    """On simplices with these `corners`. `basis` takes barycentric coordinates to the weights of a cell's `values`."""

    def __init__(self, corners: np.ndarray, values: np.ndarray, basis: Callable[[np.ndarray], np.ndarray]) -> None:
        count, size, dim = corners.shape
        cells = [(_SIMPLEX[dim], np.arange(count * size).reshape(count, size))]
        super().__init__(corners.reshape(-1, dim), cells, np.arange(count), on_cells=True)
        self._first, self._inverses = corners[:, 0], np.linalg.inv(corners[:, 1:] - corners[:, :1])
        self._by_cell, self._basis = values, basis
        self.span = float(values.min()), float(values.max())

    def _at(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """A point outside its cell is moved into it."""
        rest = np.einsum("ij,ijk->ik", points - self._first[cells], self._inverses[cells])
        weights = np.column_stack([1 - rest.sum(axis=1), rest])
        weights[weights < -0.01] = 0
        return np.einsum("ij,ij->i", self._basis(weights / weights.sum(axis=1, keepdims=True)), self._by_cell[cells])

    def among(self, points: np.ndarray) -> np.ndarray:
        cells = super().among(points)
        return np.where(np.isnan(cells), np.nan, self._at(points, np.nan_to_num(cells).astype(int)))

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells, distances = super().nearest(points)
        return self._at(points, cells), distances


def read_mesh_field(path: Path, name: str | None, scale: float) -> Interpolant:
    found: dict[str, tuple[np.ndarray, Blocks, np.ndarray, bool]] = {}
    for mesh in meshes_in(read_bytes(path, MAX_FILE_BYTES), path):
        dim = max((block.dim for block in mesh.cells), default=0)
        kept = [index for index, block in enumerate(mesh.cells) if block.dim == dim]
        blocks: Blocks = [(mesh.cells[index].type, mesh.cells[index].data) for index in kept]
        arrays = [(key, values, False) for key, values in mesh.point_data.items()]
        arrays += [(key, np.concatenate([own[index] for index in kept]), True) for key, own in mesh.cell_data.items()]
        for key, values, on_cells in arrays:
            if values.size == len(values) and not key.startswith(("vtk", "gmsh:")):
                found.setdefault(key, (np.array(mesh.points, float) * scale, blocks, values.ravel(), on_cells))
            elif values.shape[1:] in ((2,), (3,)):
                for axis, column in zip("xyz", values.T, strict=False):
                    found.setdefault(f"{key}_{axis}", (np.array(mesh.points, float) * scale, blocks, column, on_cells))
    reals = [key for key, (_, _, values, _) in found.items() if values.dtype.kind == "f"]
    points, blocks, values, on_cells = found[_chosen(name, list(found), reals or list(found), "scalar array")]
    if not np.isfinite(points).all() or not np.isfinite(values).all():
        raise InputError("some of its points or values are not finite.")
    if points.shape[1] == 3 and is_level(points[:, 2], extent_of(points)):
        points = points[:, :2]
    if strange := [kind for kind, _ in blocks if kind not in _CELLS and not kind.startswith(("vertex", "line"))]:
        raise InputError(f"it has cells of type {strange[0]}, which are not supported.")
    if blocks and _CELLS.get(blocks[0][0], (0,))[0] == points.shape[1]:
        return MeshField(points, blocks, values.astype(float), on_cells)
    # A cloud of points, or a surface in space.
    points = np.concatenate([points[rows].mean(axis=1) for _, rows in blocks]) if on_cells else points
    return from_points(points, values.astype(float), np.arange(len(values)), "cell" if on_cells else "point")


def read_run_field(directory: Path, name: str | None, scale: float) -> Interpolant:
    stored = read_snapshot(directory)
    field, mesh = stored.fields[_chosen(name, list(stored.fields), list(stored.fields), "field")], stored.mesh
    if field.at == "corners":
        return Polynomials(mesh.points[mesh.cells] * scale, field.values, lambda weights: weights)
    return MeshField(mesh.points * scale, [(_SIMPLEX[mesh.dim], mesh.cells)], field.values, field.at == "cells")


def _chosen(name: str | None, known: list[str], likely: list[str], kind: str) -> str:
    if name is None and len(likely) != 1:
        which = f"several could be the value: {', '.join(likely)}. Choose one with value."
        raise InputError(f"of its {kind}s, {which}" if likely else f"it has no {kind}.")
    alike = [each for each in known if each == name] or [each for each in known if each.lower() == str(name).lower()]
    if name is not None and len(alike) != 1:
        raise InputError(f"its key value names an {unknown(kind, name, known)}")
    return likely[0] if name is None else alike[0]
