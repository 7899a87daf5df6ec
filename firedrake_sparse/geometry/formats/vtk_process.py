"""Turns a .vtk or .vtu file into NumPy's arrays. It runs as a process of its own: VTK crashes on damaged files."""

import re
import resource
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkCommonDataModel import vtkDataSet, vtkFieldData
from vtkmodules.vtkIOLegacy import vtkDataSetReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

# A damaged count must not make VTK take all memory or time. zlib packs at most about 1,000 bytes into one.
_BASE_BYTES = 2**30
_BYTES_PER_BYTE = 1000
_BASE_SECONDS = 20
_BYTES_PER_SECOND = 100_000


def convert(source: Path, result: Path) -> str:
    """Save the points, the cells and their arrays. Returns VTK's first complaint instead, if it has one."""
    # VTK raises nothing: it prints a complaint, and goes on with what it has.
    window = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    grid = _read(source)
    if window.GetOutput():
        return _first_complaint(window.GetOutput())
    if grid is None or not grid.GetNumberOfPoints() or not grid.GetNumberOfCells():
        return "it has no points or no cells"
    if grid.IsA("vtkPolyData"):
        from vtkmodules.vtkFiltersCore import vtkAppendFilter  # It is slow to import.

        converter = vtkAppendFilter()
        converter.AddInputData(grid)
        converter.Update()
        grid = converter.GetOutput()
    if not grid.IsA("vtkUnstructuredGrid"):
        np.savez(result, structured=True)
        return ""
    np.savez(
        result,
        points=vtk_to_numpy(grid.GetPoints().GetData()),
        types=vtk_to_numpy(grid.GetCellTypes()),
        offsets=vtk_to_numpy(grid.GetCells().GetOffsetsArray()),
        nodes=vtk_to_numpy(grid.GetCells().GetConnectivityArray()),
        **_arrays("cell", grid.GetCellData()),
        **_arrays("point", grid.GetPointData()),
        **_arrays("field", grid.GetFieldData()),
    )
    return ""


def _read(source: Path) -> vtkDataSet | None:
    if source.suffix == ".vtu":
        reader = vtkXMLUnstructuredGridReader()
    else:
        reader = vtkDataSetReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    reader.SetFileName(str(source))
    reader.Update()
    return reader.GetOutput()


def _first_complaint(said: str | bytes) -> str:
    """Its first line has the place in VTK's source, and its second starts with an object's address."""
    lines = (said if isinstance(said, str) else said.decode(errors="replace")).splitlines()
    complaint = re.sub(r"\A\w+ \(\w+\): ", "", lines[1] if len(lines) > 1 else lines[0])
    return re.sub(r"(?i)( for| in)? file:? /\S+", "", complaint).strip(" .") or "it gave no reason"


def _arrays(place: str, data: vtkFieldData) -> dict[str, Any]:
    """Those that hold numbers, in the file's order, and the list of their names."""
    arrays = [data.GetArray(index) for index in range(data.GetNumberOfArrays())]
    arrays = [
        each
        for each in arrays
        if each is not None and each.GetName() and not each.IsA("vtkBitArray")
    ]
    names = [each.GetName() for each in arrays]
    names = [
        name if isinstance(name, str) else name.decode("cp1252", errors="replace") for name in names
    ]
    values = {f"{place}_{index}": vtk_to_numpy(each) for index, each in enumerate(arrays)}
    return values | {f"{place}_names": np.array(names, str)}


def _limit_resources(file_bytes: int) -> None:
    """A limit that cannot be set, as where a lower one holds already, is left as it is."""
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(
            resource.RLIMIT_CPU, (_BASE_SECONDS + file_bytes // _BYTES_PER_SECOND,) * 2
        )
    with suppress(ValueError, OSError):
        in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(
            resource.RLIMIT_AS, (in_use + _BASE_BYTES + _BYTES_PER_BYTE * file_bytes,) * 2
        )


if __name__ == "__main__":
    source, result = map(Path, sys.argv[1:3])
    _limit_resources(source.stat().st_size)
    sys.exit(convert(source, result) or 0)
