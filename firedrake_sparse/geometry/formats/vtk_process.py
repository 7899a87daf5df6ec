"""Turn one of VTK's files into NumPy's arrays.

VTK crashes on some damaged files, so this module runs as a process of its own. It reads the file
from its standard input, and writes an .npz archive to its standard output.
"""

import io
import os
import re
import resource
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules import vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkCommonDataModel import vtkDataSet, vtkFieldData, vtkUnstructuredGrid
from vtkmodules.vtkIOLegacy import vtkDataSetReader

# A damaged count must not make VTK take all memory or time.
_BASE_BYTES = 2**30
_BYTES_PER_BYTE = 1000  # zlib packs at most about so many bytes into one.
_BASE_SECONDS = 20
_BYTES_PER_SECOND = 100_000


def convert(content: bytes, xml_type: str) -> bytes:
    """Return an archive of the file's mesh and arrays, or else of VTK's first `complaint`.

    `xml_type` is the type that an XML file declares. It is empty for a legacy file.
    """
    with _output_captured() as window:
        dataset = _read_xml(content, xml_type) if xml_type else _read_legacy(content)
        if dataset is not None and dataset.IsA("vtkPolyData") and not window.GetOutput():
            dataset = _as_unstructured(dataset)
    entries: dict[str, Any]
    if window.GetOutput():
        entries = {"complaint": _first_complaint(window.GetOutput())}
    elif dataset is None or not dataset.GetNumberOfPoints():
        entries = {"complaint": "it has no points"}
    else:
        entries = {
            **_structure(dataset),
            **_arrays("cell", dataset.GetCellData()),
            **_arrays("point", dataset.GetPointData()),
            **_arrays("field", dataset.GetFieldData()),
        }
    archive = io.BytesIO()
    np.savez(archive, **entries)
    return archive.getvalue()


@contextmanager
def _output_captured() -> Iterator[vtkStringOutputWindow]:
    """Collect VTK's complaints. It raises nothing, and goes on with what it has."""
    window = vtkStringOutputWindow()
    usual_window = vtkOutputWindow.GetInstance()
    usual_verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield window
    finally:
        vtkOutputWindow.SetInstance(usual_window)
        vtkLogger.SetStderrVerbosity(usual_verbosity)


def _first_complaint(output: str | bytes) -> str:
    """Return the first complaint, without its place in VTK's source and its object's address."""
    text = output if isinstance(output, str) else output.decode(errors="replace")
    complaint = re.sub(r"\A.*\n(\w+ \(\w+\): )?", "", text.strip()).partition("\n")[0]
    return complaint.strip(" .") or "it gave no reason"


def _read_xml(content: bytes, xml_type: str) -> vtkDataSet | None:
    reader = getattr(vtkIOXML, f"vtkXML{xml_type}Reader")()
    reader.ReadFromInputStringOn()
    reader.SetInputString(content, len(content))
    reader.Update()
    return reader.GetOutput()


def _read_legacy(content: bytes) -> vtkDataSet | None:
    reader = vtkDataSetReader()
    reader.ReadFromInputStringOn()
    reader.SetBinaryInputString(content, len(content))
    reader.ReadAllScalarsOn()
    reader.ReadAllVectorsOn()
    reader.ReadAllNormalsOn()
    reader.ReadAllFieldsOn()
    reader.Update()
    return reader.GetOutput()


def _as_unstructured(polygons: vtkDataSet) -> vtkUnstructuredGrid:
    from vtkmodules.vtkFiltersCore import vtkAppendFilter  # It is slow to import.

    converter = vtkAppendFilter()
    converter.AddInputData(polygons)
    converter.Update()
    grid = converter.GetOutput()
    # The filter would hide that an array is too short, by reading beyond it.
    grid.GetPointData().ShallowCopy(polygons.GetPointData())
    grid.GetCellData().ShallowCopy(polygons.GetCellData())
    grid.GetFieldData().ShallowCopy(polygons.GetFieldData())
    return grid


def _structure(dataset: vtkDataSet) -> dict[str, Any]:
    """Return the data set's kind, and the arrays that give its points and cells."""
    if dataset.IsA("vtkImageData"):
        return {
            "kind": "ImageData",
            "extent": dataset.GetExtent(),
            "origin": dataset.GetOrigin(),
            "spacing": dataset.GetSpacing(),
            "direction": dataset.GetDirectionMatrix().GetData(),
        }
    if dataset.IsA("vtkRectilinearGrid"):
        return {
            "kind": "RectilinearGrid",
            "x": vtk_to_numpy(dataset.GetXCoordinates()),
            "y": vtk_to_numpy(dataset.GetYCoordinates()),
            "z": vtk_to_numpy(dataset.GetZCoordinates()),
        }
    points = vtk_to_numpy(dataset.GetPoints().GetData())
    if dataset.IsA("vtkStructuredGrid"):
        return {"kind": "StructuredGrid", "points": points, "extent": dataset.GetExtent()}
    return {"kind": "UnstructuredGrid", "points": points, **_cells(dataset)}


def _cells(grid: vtkUnstructuredGrid) -> dict[str, np.ndarray]:
    """Return those arrays of the cells that the grid has."""
    if not grid.GetNumberOfCells():
        return {}
    arrays = {
        "types": grid.GetCellTypes(),
        "weights": grid.GetPointData().GetRationalWeights(),
        "degrees": grid.GetCellData().GetHigherOrderDegrees(),
    }
    lists = {
        "cell_nodes": grid.GetCells(),
        "cell_faces": grid.GetPolyhedronFaceLocations(),
        "face_nodes": grid.GetPolyhedronFaces(),
    }
    for name, rows in lists.items():
        if rows is not None:
            arrays[name] = rows.GetConnectivityArray()
            arrays[f"{name}_offsets"] = rows.GetOffsetsArray()
    return {name: vtk_to_numpy(array) for name, array in arrays.items() if array is not None}


def _arrays(place: str, attributes: vtkFieldData) -> dict[str, np.ndarray]:
    """Return the arrays that hold numbers, in the file's order, and the list of their names."""
    entries = {}
    names: list[str] = []
    for index in range(attributes.GetNumberOfArrays()):
        array = attributes.GetArray(index)
        if array is None or not array.GetName() or array.IsA("vtkBitArray"):
            continue
        entries[f"{place}_{len(names)}"] = vtk_to_numpy(array)
        name = array.GetName()
        names.append(name if isinstance(name, str) else name.decode("cp1252", errors="replace"))
    entries[f"{place}_names"] = np.array(names, str)
    return entries


def _limit_resources(file_bytes: int) -> None:
    """Limit this process's time and memory. A lower limit that holds already is left as it is."""
    seconds = _BASE_SECONDS + file_bytes // _BYTES_PER_SECOND
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
    with suppress(ValueError, OSError):
        pages = int(Path("/proc/self/statm").read_text().split()[0])
        memory = pages * resource.getpagesize() + _BASE_BYTES + _BYTES_PER_BYTE * file_bytes
        resource.setrlimit(resource.RLIMIT_AS, (memory, memory))


def main(xml_type: str) -> None:
    content = sys.stdin.buffer.read()
    _limit_resources(len(content))
    with os.fdopen(os.dup(sys.stdout.fileno()), "wb") as output:
        # Whatever VTK prints must stay out of the archive.
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
        output.write(convert(content, xml_type))


if __name__ == "__main__":
    main(sys.argv[1])
