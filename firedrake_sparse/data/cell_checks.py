"""Checks on the cells that a file gives. VTK trusts them, and would read beyond its arrays."""

import numpy as np
import vtkmodules.vtkCommonDataModel as vtk  # noqa: N813
from vtkmodules.util.numpy_support import vtk_to_numpy

from ..common.errors import InputError
from .cells import cell_types, nodes_of_cells, sample_cell


def require_sound_cells(grid: vtk.vtkUnstructuredGrid) -> None:
    """Refuse cells whose nodes or faces do not exist, or do not suit their type."""
    if not grid.GetNumberOfCells():
        return
    if not _refers_within(grid.GetCells(), grid.GetNumberOfPoints()):
        raise InputError("its cells refer to nodes that it does not have.")
    types = cell_types(grid)
    _, starts = nodes_of_cells(grid)
    node_counts = np.diff(starts)
    if len(types) != len(node_counts):
        raise InputError(f"it has {len(node_counts)} cells, and {len(types)} types for them.")
    for cell_type in np.unique(types[types != vtk.VTK_EMPTY_CELL]).tolist():
        _require_node_counts(cell_type, node_counts[types == cell_type])
    is_polyhedron = types == vtk.VTK_POLYHEDRON
    if is_polyhedron.any() and not _have_faces(grid, is_polyhedron):
        raise InputError("its polyhedra refer to faces or nodes that it does not have.")


def _refers_within(rows: vtk.vtkCellArray | None, count: int) -> bool:
    """Whether the rows exist, and all their entries are indices into a list of this length."""
    if rows is None or not rows.IsValid():
        return False
    entries = vtk_to_numpy(rows.GetConnectivityArray())
    return bool(((entries >= 0) & (entries < count)).all())


def _require_node_counts(cell_type: int, counts: np.ndarray) -> None:
    cell = sample_cell(cell_type)
    name = cell.GetClassName()
    required = cell.GetNumberOfPoints()
    takes_any_count = required == 0 or "Lagrange" in name or "Bezier" in name
    is_right = counts > cell.GetCellDimension() if takes_any_count else counts == required
    wrong = counts[~is_right]
    if wrong.size:
        raise InputError(f"one of its cells is a {name} with {wrong[0]} nodes.")


def _have_faces(grid: vtk.vtkUnstructuredGrid, is_polyhedron: np.ndarray) -> bool:
    """Whether each of these cells has faces, all of which exist."""
    face_nodes = grid.GetPolyhedronFaces()
    cell_faces = grid.GetPolyhedronFaceLocations()
    if not _refers_within(face_nodes, grid.GetNumberOfPoints()):
        return False
    if not _refers_within(cell_faces, face_nodes.GetNumberOfCells()):
        return False
    face_counts = np.diff(vtk_to_numpy(cell_faces.GetOffsetsArray()))
    return len(face_counts) == len(is_polyhedron) and bool(face_counts[is_polyhedron].all())
