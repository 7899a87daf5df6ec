"""The mesh and the arrays in one of VTK's own files, legacy or XML."""

import math

import numpy as np
import vtkmodules.vtkCommonDataModel as vtk  # noqa: N813

from ..common.errors import InputError
from ..geometry.formats.vtk_contents import VtkContents, contents_of
from .cells import cell_array, vtk_array, vtk_points
from .pieces import Array, Piece, chosen_step, scalar_arrays


def read_vtk(content: bytes, time: float | None) -> tuple[Piece, tuple[str, ...]]:
    """Return the file's mesh and arrays, and a note on its time. That must be `time`, if given."""
    contents = contents_of(content)
    _, notes = chosen_step(_own_time(contents), time)
    dataset = _BUILDERS[contents.kind](contents.structure)
    on_cells = _arrays(contents.cell_arrays, dataset.GetNumberOfCells(), on_cells=True)
    arrays = _arrays(contents.point_arrays, dataset.GetNumberOfPoints(), on_cells=False)
    # Of two arrays with one name, that at the nodes is taken.
    for name, array in on_cells.items():
        arrays.setdefault(name, array)
    return Piece(dataset, arrays), notes


def _own_time(contents: VtkContents) -> list[float]:
    """Return the time of a file that is one step of a series, as ParaView and VisIt note it."""
    for name in ("TimeValue", "TIME"):
        values = contents.field_arrays.get(name)
        if values is not None and values.size == 1:
            return [float(values.item())]
    return []


def _arrays(stored: dict[str, np.ndarray], count: int, on_cells: bool) -> dict[str, Array]:
    """Return the scalars among these arrays, with NaN where they are hidden or not valid."""
    for name, values in stored.items():
        if len(values) != count:
            raise InputError(f"its array {name} has {len(values)} values, and not {count}.")
    hidden_bit = (
        vtk.vtkDataSetAttributes.HIDDENCELL if on_cells else vtk.vtkDataSetAttributes.HIDDENPOINT
    )
    is_hidden = (stored.get("vtkGhostType", 0) & hidden_bit) != 0
    is_invalid = stored.get("vtkValidPointMask", 1) == 0
    is_gap = is_hidden | is_invalid
    scalars: dict[str, Array] = {}
    for name, values in stored.items():
        if np.any(is_gap):
            values = np.where(is_gap, np.nan, values.T).T
        scalars |= scalar_arrays(name, values, on_cells)
    return scalars


def _image(structure: dict[str, np.ndarray]) -> vtk.vtkImageData:
    image = vtk.vtkImageData()
    image.SetExtent(structure["extent"].tolist())
    image.SetOrigin(structure["origin"].tolist())
    image.SetSpacing(structure["spacing"].tolist())
    image.SetDirectionMatrix(structure["direction"].tolist())
    return image


def _rectilinear_grid(structure: dict[str, np.ndarray]) -> vtk.vtkRectilinearGrid:
    grid = vtk.vtkRectilinearGrid()
    grid.SetDimensions([len(structure[axis]) for axis in "xyz"])
    grid.SetXCoordinates(vtk_array(structure["x"], "x"))
    grid.SetYCoordinates(vtk_array(structure["y"], "y"))
    grid.SetZCoordinates(vtk_array(structure["z"], "z"))
    return grid


def _structured_grid(structure: dict[str, np.ndarray]) -> vtk.vtkStructuredGrid:
    points = structure["points"]
    extent = structure["extent"]
    shape = (extent[1::2] - extent[::2] + 1).tolist()
    if min(shape) < 1 or math.prod(shape) != len(points):
        raise InputError(f"it has {len(points)} points, for a grid of the dimensions {shape}.")
    grid = vtk.vtkStructuredGrid()
    grid.SetDimensions(shape)
    grid.SetPoints(vtk_points(points))
    return grid


def _unstructured_grid(structure: dict[str, np.ndarray]) -> vtk.vtkUnstructuredGrid:
    def rows(name: str) -> vtk.vtkCellArray | None:
        if name not in structure:
            return None
        return cell_array(structure[f"{name}_offsets"], structure[name])

    grid = vtk.vtkUnstructuredGrid()
    grid.SetPoints(vtk_points(structure["points"]))
    if "types" in structure:
        types = vtk_array(structure["types"].astype(np.uint8), "types")
        grid.SetPolyhedralCells(types, rows("cell_nodes"), rows("cell_faces"), rows("face_nodes"))
    # These give cells of a high order their shape.
    if "weights" in structure:
        grid.GetPointData().SetRationalWeights(vtk_array(structure["weights"], "weights"))
    if "degrees" in structure:
        grid.GetCellData().SetHigherOrderDegrees(vtk_array(structure["degrees"], "degrees"))
    return grid


_BUILDERS = {
    "ImageData": _image,
    "RectilinearGrid": _rectilinear_grid,
    "StructuredGrid": _structured_grid,
    "UnstructuredGrid": _unstructured_grid,
}
