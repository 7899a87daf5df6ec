"""The field that a mesh file or a run's directory holds."""

from pathlib import Path
from typing import cast

import numpy as np
import vtkmodules.vtkCommonDataModel as vtk  # noqa: N813
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkAppendFilter, vtkExtractCells
from vtkmodules.vtkFiltersGeneral import vtkDataSetTriangleFilter, vtkImageDataToPointSet

from ..common.errors import InputError
from ..common.text import read_bytes
from ..geometry.arrays import extent_of
from ..geometry.readers import MAX_FILE_BYTES
from ..inputs.field import Field
from ..inputs.units import Units
from ..storage.fine_fields import read_at_corners
from ..storage.snapshot import Snapshot, field_in_case, read_snapshot
from .base import Interpolant, box_of, rounding_of
from .cell_checks import require_sound_cells
from .cells import cell_means, cell_types, grid_of_simplices, nodes_of_cells, vtk_array
from .interpolants import Grid, from_points, grid_through
from .mesh_fields import MeshField, Polynomials
from .pieces import Piece, chosen_name
from .surfaces import surface_of_cells
from .vtk_files import read_vtk
from .xdmf_files import read_xdmf

# VTK's weights on these cells are not linear, or it has no closest points on them. They are cut
# into simplices.
_TO_BE_CUT = (vtk.VTK_POLY_LINE, vtk.VTK_TRIANGLE_STRIP, vtk.VTK_POLYGON, vtk.VTK_POLYHEDRON)
# The name under which the chosen array passes through VTK's filters.
_VALUES = "values"


def read_mesh_field(field: Field, path: Path, dim: int) -> tuple[Interpolant, tuple[str, ...]]:
    """Return the field in a VTK or XDMF file, and notes on how it was read.

    `dim` is the domain's dimension.
    """
    content = read_bytes(path, MAX_FILE_BYTES)
    time = None if field.time is None else float(field.time)
    if path.suffix.lower() in (".xdmf", ".xmf"):
        pieces, time_notes = read_xdmf(content, path, field.value, time)
    else:
        piece, time_notes = read_vtk(content, time)
        pieces = [piece]
    name, others = _chosen_array(pieces, field.value)
    pieces = [piece for piece in pieces if name in piece.arrays]
    on_cells = pieces[0].arrays[name].on_cells
    if any(piece.arrays[name].on_cells != on_cells for piece in pieces):
        raise InputError(
            f"its array {name} is at the nodes of some pieces, and on the cells of others."
        )

    place = "on the cells" if on_cells else "at the nodes"
    notes = [f"The values are the array {name}, {place}.", *time_notes]
    if others:
        notes.append(f"Its other arrays are not used: {', '.join(others)}.")
    if len(pieces) > 1:
        notes.append(f"Its {len(pieces)} pieces are joined.")
    gap_count = sum(np.isnan(piece.arrays[name].values).sum() for piece in pieces)
    if gap_count:
        gaps = f"{gap_count:,} of its values are NaN, or marked as not valid"
        if field.outside is None:
            raise InputError(
                f'{gaps}. If they are gaps, give outside = "nearest", or a number for them.'
            )
        notes.append(f"{gaps}, and are gaps.")

    scale = field.scale or 1.0
    if len(pieces) == 1 and not on_cells and not gap_count:
        regular = _regular_grid(pieces[0], name, scale, dim)
        if regular is not None:
            return regular, tuple(notes)
    grid = _joined([_with_values(piece, name) for piece in pieces])
    interpolant = _field_on(grid, on_cells, scale, dim, notes)
    return interpolant, tuple(notes)


def read_run_field(
    field: Field, directory: Path, units: Units
) -> tuple[Interpolant, tuple[str, ...]]:
    """Return a field of a run's last level, and notes on how it was read."""
    stored = read_snapshot(directory)
    names = list(stored.fields)
    for case in stored.tables.get("cases", ()):
        # Such a field only sums up those of the cases.
        names = [name for name in names if field_in_case(name, case) not in stored.fields]
    name = chosen_name(field.value, names, names, "field")
    notes = [f"The values are the {name} of the run's last level."]
    own_units = Units(**cast(dict[str, str], stored.tables.get("units", {})))
    scale = field.scale
    if scale is None and own_units.length not in (None, units.length):
        scale = units.length_factor(own_units.of_length)
        if scale is not None:
            notes.append(f"Its lengths are converted from {own_units.length} to {units.length}.")
    interpolant = _stored_field(stored, directory, name, scale or 1.0)
    if name.partition(".")[0] == "state":
        interpolant.value_unit = own_units.of_state
    return interpolant, tuple(notes)


def _stored_field(stored: Snapshot, directory: Path, name: str, scale: float) -> Interpolant:
    found = stored.fields[name]
    fine = stored.fine_fields_path(directory)
    if fine is not None:
        corners = scale * read_at_corners(fine, "points", "vertices")
        values = read_at_corners(fine, f"field_{name}", found.at)
        return Polynomials(corners, values, lambda weights: weights)
    points = scale * stored.mesh.points
    if found.at == "corners":
        return Polynomials(points[stored.mesh.cells], found.values, lambda weights: weights)
    grid = grid_of_simplices(points, stored.mesh.cells)
    return MeshField(grid, points, found.values, on_cells=found.at == "cells")


def _chosen_array(pieces: list[Piece], name: str | None) -> tuple[str, list[str]]:
    """Return the name of the array that holds the field, and the names of the others.

    Whole numbers are taken for tags, unless there is nothing else.
    """
    arrays = {key: array for piece in pieces for key, array in piece.arrays.items()}
    reals = [key for key, array in arrays.items() if array.values.dtype.kind == "f"]
    chosen = chosen_name(name, list(arrays), reals or list(arrays), "scalar array")
    return chosen, [key for key in arrays if key != chosen]


def _regular_grid(piece: Piece, name: str, scale: float, dim: int) -> Grid | None:
    """Return the field as a `Grid`, if its nodes are a grid along the domain's axes.

    That needs no cells, which saves memory.
    """
    dataset = piece.dataset
    is_upright_image = dataset.IsA("vtkImageData") and dataset.GetDirectionMatrix().IsIdentity()
    if not is_upright_image and not dataset.IsA("vtkRectilinearGrid"):
        return None
    shape = dataset.GetDimensions()[:dim]
    values = piece.arrays[name].values.astype(float)
    if min(shape) < 2 or np.prod(shape) != len(values) or not np.isfinite(values).all():
        return None
    ticks = []
    for axis, count in enumerate(shape):
        stride = int(np.prod(shape[:axis]))
        points = [dataset.GetPoint(index * stride) for index in range(count)]
        ticks.append(scale * np.array(points)[:, axis])
    if not all((np.diff(each) > 0).all() for each in ticks):
        return None
    return grid_through(values.reshape(shape, order="F"), ticks)


def _with_values(piece: Piece, name: str) -> vtk.vtkDataSet:
    """Return the piece's mesh with just this array, and those that shape cells of a high order."""
    dataset = piece.dataset.NewInstance()
    dataset.CopyStructure(piece.dataset)
    dataset.GetPointData().Initialize()
    dataset.GetCellData().Initialize()
    dataset.GetPointData().SetRationalWeights(piece.dataset.GetPointData().GetRationalWeights())
    dataset.GetCellData().SetHigherOrderDegrees(piece.dataset.GetCellData().GetHigherOrderDegrees())
    array = piece.arrays[name]
    count = dataset.GetNumberOfCells() if array.on_cells else dataset.GetNumberOfPoints()
    if len(array.values) != count:
        raise InputError(f"its array {name} has {len(array.values)} values, and not {count}.")
    attributes = dataset.GetCellData() if array.on_cells else dataset.GetPointData()
    attributes.AddArray(vtk_array(array.values.astype(float), _VALUES))
    if dataset.IsA("vtkUnstructuredGrid"):
        require_sound_cells(dataset)
    if dataset.IsA("vtkImageData") and not dataset.GetDirectionMatrix().IsIdentity():
        # Its cells would become voxels, which VTK takes to lie along the axes.
        converter = vtkImageDataToPointSet()
        converter.SetInputData(dataset)
        converter.Update()
        return converter.GetOutput()
    return dataset


def _joined(datasets: list[vtk.vtkDataSet]) -> vtk.vtkUnstructuredGrid:
    """Return one grid that has the cells of all these data sets."""
    joiner = vtkAppendFilter()
    joiner.SetOutputPointsPrecision(vtkAppendFilter.DOUBLE_PRECISION)
    for dataset in datasets:
        joiner.AddInputData(dataset)
    joiner.Update()
    return joiner.GetOutput()


def _only(grid: vtk.vtkUnstructuredGrid, is_kept: np.ndarray) -> vtk.vtkUnstructuredGrid:
    """Return the grid of these cells, without the nodes that they do not use."""
    is_used = np.bincount(nodes_of_cells(grid)[0], minlength=grid.GetNumberOfPoints()) > 0
    if is_kept.all() and is_used.all():
        return grid
    extractor = vtkExtractCells()
    extractor.SetInputData(grid)
    kept = np.flatnonzero(is_kept)
    extractor.SetCellIds(kept, len(kept))
    extractor.Update()
    return extractor.GetOutput()


def _without_polygons(grid: vtk.vtkUnstructuredGrid) -> vtk.vtkUnstructuredGrid:
    """Return the grid with simplices in place of the cells that VTK interpolates badly."""
    is_cut = np.isin(cell_types(grid), _TO_BE_CUT)
    if not is_cut.any():
        return grid
    cutter = vtkDataSetTriangleFilter()
    cutter.SetInputData(_only(grid, is_cut))
    cutter.Update()
    if is_cut.all():
        return cutter.GetOutput()
    return _joined([_only(grid, ~is_cut), cutter.GetOutput()])


def _values_of(grid: vtk.vtkUnstructuredGrid, on_cells: bool) -> np.ndarray:
    attributes = grid.GetCellData() if on_cells else grid.GetPointData()
    return np.array(vtk_to_numpy(attributes.GetArray(_VALUES)))


def _points_of(grid: vtk.vtkUnstructuredGrid) -> np.ndarray:
    return np.array(vtk_to_numpy(grid.GetPoints().GetData()), float)


def _cell_dimensions(grid: vtk.vtkUnstructuredGrid) -> np.ndarray:
    types, type_of_cell = np.unique(cell_types(grid), return_inverse=True)
    dims = [vtk.vtkCellTypeUtilities.GetDimension(each) for each in types.tolist()]
    return np.array(dims, int)[type_of_cell]


def _field_on(
    grid: vtk.vtkUnstructuredGrid, on_cells: bool, scale: float, dim: int, notes: list[str]
) -> Interpolant:
    """Return the field on the grid's cells of the highest dimension, and note what is left out."""
    if not grid.GetNumberOfPoints():
        raise InputError("it has no points.")
    points = _points_of(grid)
    values = _values_of(grid, on_cells)
    if not np.isfinite(points).all() or np.isinf(values).any():
        raise InputError("some of its points or values are not finite.")
    if np.isnan(values).all():
        raise InputError("all of its values are NaN.")
    is_level = np.ptp(points[:, 2]) <= rounding_of(box_of(points))
    own_dim = 2 if dim == 2 and is_level else 3

    dims = _cell_dimensions(grid)
    cell_dim = dims.max(initial=0)
    if cell_dim < own_dim - 1:
        # Such cells span neither a body nor a surface, so only their points count.
        points = points[:, :own_dim] * scale
        centres = cell_means(grid, points) if on_cells else points
        return from_points(centres, values, np.arange(len(values)), "cell" if on_cells else "point")

    is_kept = dims == cell_dim
    if not is_kept.all():
        notes.append(f"Its {(~is_kept).sum():,} cells of a lower dimension are not used.")
        grid = _only(grid, is_kept)
        values = _values_of(grid, on_cells)
    has_values = ~np.isnan(values if on_cells else cell_means(grid, values))
    if not has_values.any():
        raise InputError("each of its cells has a value that is NaN.")
    grid = _without_polygons(_only(grid, has_values))
    points = _points_of(grid)[:, :own_dim] * scale
    if not grid.GetNumberOfCells() or not extent_of(points):
        raise InputError("its cells have no size.")
    values = _values_of(grid, on_cells)
    if cell_dim == own_dim:
        return MeshField(grid, points, values, on_cells)
    return surface_of_cells(grid, points, values, on_cells)
