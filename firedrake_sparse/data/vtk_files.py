"""VTK's own files, legacy and XML, as VTK reads them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from vtkmodules import vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkCommonDataModel import vtkDataSet, vtkDataSetAttributes
from vtkmodules.vtkIOLegacy import vtkDataSetReader

from ..common.errors import InputError
from ..common.text import decode, decode_numbers
from .pieces import Array, Piece, chosen_step, scalar_arrays

# The kinds of XML file that hold all their data themselves.
_XML_TYPES = ("UnstructuredGrid", "PolyData", "StructuredGrid", "RectilinearGrid", "ImageData")
# A file says what it is within so many bytes.
_HEAD = 4096
# Cells in a legacy text before version 5: a keyword, their count, the count of their numbers, and those numbers.
_LIST_OF_CELLS = re.compile(
    rb"(?i)\n\s*(CELLS|POLYGONS|LINES|VERTICES|TRIANGLE_STRIPS)\s+(\d+)\s+(\d+)\s+(\d[\d\s]*)"
)


def read_vtk(content: bytes, time: float | None) -> tuple[Piece, tuple[str, ...]]:
    """The file's mesh and arrays at this time, and a note on the time."""
    head = decode(content[:_HEAD])
    with _complaints_refused():
        dataset = _read_xml(content) if head.lstrip().startswith("<") else _read_legacy(content)
    notes = chosen_step(_own_time(dataset), time)[1]
    if not dataset.GetNumberOfPoints():
        raise InputError("it has no points. It may be truncated.")
    arrays = _arrays(dataset.GetCellData(), dataset.GetNumberOfCells(), on_cells=True)
    nodal = _arrays(dataset.GetPointData(), dataset.GetNumberOfPoints(), on_cells=False)
    # Of two arrays with one name, that at the nodes is taken.
    return Piece(
        dataset, nodal | {name: array for name, array in arrays.items() if name not in nodal}
    ), notes


@contextmanager
def _complaints_refused() -> Iterator[None]:
    """VTK raises nothing. It prints what is wrong, and goes on with what it has."""
    window = vtkStringOutputWindow()
    usual_window = vtkOutputWindow.GetInstance()
    usual_verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(usual_window)
        vtkLogger.SetStderrVerbosity(usual_verbosity)
        said = window.GetOutput()
        said = said.decode(errors="replace") if isinstance(said, bytes) else said
        if said.strip():
            # A complaint starts with its place in VTK's source, and with the address of the object that makes it.
            complaint = re.sub(r"\A.*\n(\w+ \(\w+\): )?", "", said.strip()).splitlines()[0]
            raise InputError(f"VTK cannot read it ({complaint.strip():.200}). It may be truncated.")


def _read_legacy(content: bytes) -> vtkDataSet:
    if not re.search(rb"(?im)^BINARY", content[:_HEAD]):
        content = decode_numbers(content).lstrip().encode()
        _require_announced_sizes(content)
    reader = vtkDataSetReader()
    reader.ReadFromInputStringOn()
    reader.SetBinaryInputString(content + b"\n", len(content) + 1)
    reader.ReadAllScalarsOn()
    reader.ReadAllVectorsOn()
    reader.ReadAllNormalsOn()
    reader.ReadAllFieldsOn()
    reader.Update()
    if reader.GetOutput() is None:
        raise InputError("it is not one of VTK's data sets.")
    return reader.GetOutput()


def _require_announced_sizes(text: bytes) -> None:
    """VTK writes beyond its memory if a list of cells does not agree with its heading."""
    for keyword, count, size, body in _LIST_OF_CELLS.findall(text):
        numbers = np.fromstring(body, np.int64, sep=" ")
        if len(numbers) != int(size) or _end_of_cells(numbers, int(count)) != len(numbers):
            raise InputError(
                f"its {keyword.decode()} are not the {int(count):,} cells in {int(size):,} numbers that their heading "
                "announces. It may be truncated."
            )


def _end_of_cells(numbers: np.ndarray, count: int) -> int:
    """Where so many cells end, if each starts with the count of its nodes. It is past the list if they do not fit."""
    past = len(numbers) + 1
    # From each place, where the next cell starts. Applied to itself, it leaps twice as many cells.
    leaps = np.append(np.arange(1, past) + numbers.clip(max=past), [past, past]).clip(max=past)
    place = 0
    for bit in range(count.bit_length()):
        if count >> bit & 1:
            place = int(leaps[place])
        leaps = leaps[leaps]
    return place


def _read_xml(content: bytes) -> vtkDataSet:
    if b"AppendedData" not in content:
        content = re.sub(r"\A\s*<\?xml.*?\?>", "", decode_numbers(content)).encode()
    declared = re.search(rb"<VTKFile[^>]*\stype\s*=\s*[\"'](\w+)", content)
    if declared is None or declared[1].decode() not in _XML_TYPES:
        raise InputError(f"it is not a VTKFile of one of the types {', '.join(_XML_TYPES)}.")
    if re.search(rb"\sNumberOf\w+\s*=\s*[\"']\s*-", content):
        raise InputError("one of its counts is negative.")
    # Next to no program writes several steps into one such file, and VTK takes their arrays for duplicates.
    listed = re.search(rb"\sTimeValues\s*=\s*[\"']([^\"']*)", content[:_HEAD])
    if listed is not None and len(listed[1].split()) != 1:
        raise InputError(
            "it has several time steps, which only an XDMF file may have. Save the step that is meant."
        )
    reader = getattr(vtkIOXML, f"vtkXML{declared[1].decode()}Reader")()
    reader.ReadFromInputStringOn()
    reader.SetInputString(content, len(content))
    reader.Update()
    return reader.GetOutput()


def _own_time(dataset: vtkDataSet) -> list[float]:
    """The time of a file that is one step of a series, as ParaView and VisIt note it."""
    for name in ("TimeValue", "TIME"):
        array = dataset.GetFieldData().GetArray(name)
        if array is not None and array.GetNumberOfValues() == 1:
            return [array.GetTuple1(0)]
    return []


def _arrays(attributes: vtkDataSetAttributes, count: int, on_cells: bool) -> dict[str, Array]:
    """The arrays of the nodes or of the cells. Those entries that the file marks as hidden or not valid are NaN."""
    stored = {}
    for index in range(attributes.GetNumberOfArrays()):
        array = attributes.GetArray(index)
        if array is None or not array.GetName() or array.IsA("vtkBitArray"):
            continue
        if array.GetNumberOfTuples() != count:
            raise InputError(
                f"its array {array.GetName()} has {array.GetNumberOfTuples()} values, and not {count}."
            )
        stored[array.GetName()] = vtk_to_numpy(array)
    hidden = vtkDataSetAttributes.HIDDENCELL if on_cells else vtkDataSetAttributes.HIDDENPOINT
    is_gap = (stored.get("vtkValidPointMask", 1) == 0) | (
        stored.get("vtkGhostType", 0) & hidden != 0
    )
    found: dict[str, Array] = {}
    for name, values in stored.items():
        if np.any(is_gap):
            values = np.where(is_gap, np.nan, values.T).T
        found |= scalar_arrays(name, values, on_cells)
    return found
