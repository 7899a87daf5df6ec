"""What one of VTK's files holds, be it a domain or a field. `vtk_process` reads it."""

import io
import re
import subprocess
from dataclasses import dataclass

import numpy as np

from ...common.errors import InputError
from ...common.subprocesses import python_module
from ...common.text import decode, decode_numbers

# The kinds of XML file that hold all their data themselves.
_XML_TYPES = ("UnstructuredGrid", "PolyData", "StructuredGrid", "RectilinearGrid", "ImageData")
# A file says what it is within so many bytes.
_HEAD = 4096
# In a legacy file before version 5, this announces a count of cells, and of their numbers.
_HEADING_OF_CELLS = re.compile(
    rb"(?i)\n\s*(CELLS|POLYGONS|LINES|VERTICES|TRIANGLE_STRIPS)\s+(\d+)\s+(\d++)[ \t\r]*+\n?+"
    rb"(?!\s*OFFSETS)"
)
_WHOLE_NUMBERS = re.compile(rb"[\d\s]*")
# meshio gives these types of number names that VTK does not know.
_NUMBER_TYPES = {
    b" vtktypeint8": b" signed_char",
    b" vtktypeuint8": b" unsigned_char",
    b" vtktypeint16": b" short",
    b" vtktypeuint16": b" unsigned_short",
    b" vtktypeint32": b" int",
    b" vtktypeuint32": b" unsigned_int",
}
_MESHIO_TYPE = re.compile(b"|".join(_NUMBER_TYPES))


@dataclass(frozen=True)
class VtkContents:
    """A data set as arrays, which have not been checked against each other.

    `kind` is UnstructuredGrid, StructuredGrid, RectilinearGrid or ImageData. Polygonal data become
    the first. `structure` has the arrays that give the points and cells of that kind.
    """

    kind: str
    structure: dict[str, np.ndarray]
    cell_arrays: dict[str, np.ndarray]
    point_arrays: dict[str, np.ndarray]
    field_arrays: dict[str, np.ndarray]


def contents_of(content: bytes) -> VtkContents:
    """Read a legacy or an XML file."""
    if decode(content[:_HEAD]).lstrip().startswith("<"):
        content = _prepared_xml(content)
        archive = _converted(content, _xml_type(content))
    else:
        archive = _converted(_prepared_legacy(content), "")
    with np.load(io.BytesIO(archive)) as saved:
        entries = dict(saved)
    if "complaint" in entries:
        raise _unreadable(str(entries["complaint"]))
    kind = str(entries.pop("kind"))
    cell_arrays = _take_arrays("cell", entries)
    point_arrays = _take_arrays("point", entries)
    field_arrays = _take_arrays("field", entries)
    return VtkContents(kind, entries, cell_arrays, point_arrays, field_arrays)


def _converted(content: bytes, xml_type: str) -> bytes:
    """Call `vtk_process.convert` in a process of its own."""
    command = python_module(f"{__package__}.vtk_process", xml_type)
    del command["stdin"]
    done = subprocess.run(**command, input=content, capture_output=True, check=False)
    if done.returncode < 0:
        raise _unreadable("its reader crashed")
    if done.returncode > 0:
        last_line = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise _unreadable(last_line or "its reader failed")
    return done.stdout


def _unreadable(cause: str) -> InputError:
    return InputError(
        f"VTK could not read it ({cause:.200}). "
        "It may be truncated, or have a number with a decimal comma."
    )


def _take_arrays(place: str, entries: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Remove the arrays of this place from an archive's entries, and return them by name."""
    names = entries.pop(f"{place}_names").tolist()
    return {name: entries.pop(f"{place}_{index}") for index, name in enumerate(names)}


def _prepared_xml(content: bytes) -> bytes:
    """Return an XML file as VTK reads it: in UTF-8, and without Fortran's exponents."""
    if b"AppendedData" not in content:
        content = re.sub(r"\A\s*<\?xml.*?\?>", "", decode_numbers(content)).encode()
    if re.search(rb"\sNumberOf\w+\s*=\s*[\"']\s*-", content):
        raise InputError("one of its counts is negative.")
    # Few programs write several steps into one file, and VTK takes their arrays for duplicates.
    times = re.search(rb"\sTimeValues\s*=\s*[\"']([^\"']*)", content[:_HEAD])
    if times is not None and len(times[1].split()) != 1:
        raise InputError(
            "it has several time steps, which only an XDMF file may have. "
            "Save the step that is meant."
        )
    return content


def _xml_type(content: bytes) -> str:
    declared = re.search(rb"<VTKFile[^>]*\stype\s*=\s*[\"'](\w+)", content)
    if declared is None or declared[1].decode() not in _XML_TYPES:
        raise InputError(
            f"it is not a VTKFile of one of the types {', '.join(_XML_TYPES)}. It may be truncated."
        )
    return declared[1].decode()


def _prepared_legacy(content: bytes) -> bytes:
    """Return a legacy file as VTK reads it: in UTF-8, and with its own spellings of numbers."""
    is_binary = bool(re.search(rb"(?im)^BINARY", content[:_HEAD]))
    if not is_binary:
        content = decode_numbers(content).lstrip().encode()
    _require_announced_cells(content, is_binary)
    return _MESHIO_TYPE.sub(lambda found: _NUMBER_TYPES[found[0]], content) + b"\n"


def _require_announced_cells(content: bytes, is_binary: bool) -> None:
    """Refuse a list of cells that disagrees with its heading. VTK would read beyond its memory."""
    for heading in _HEADING_OF_CELLS.finditer(content):
        count = int(heading[2])
        size = int(heading[3])
        if is_binary:
            available = (len(content) - heading.end()) // 4
            numbers = np.frombuffer(content, ">u4", min(size, available), heading.end())
        else:
            body = _WHOLE_NUMBERS.match(content, heading.end())
            assert body is not None
            numbers = np.fromstring(body[0].strip(), np.int64, sep=" ")
        if len(numbers) != size or not _holds_cells(numbers.astype(np.int64), count):
            raise InputError(
                f"its {heading[1].decode()} are not the {count:,} cells in {size:,} numbers that "
                "their heading announces. It may be truncated."
            )


def _holds_cells(numbers: np.ndarray, count: int) -> bool:
    """Whether the numbers are so many cells, each of which starts with the count of its nodes."""
    end = len(numbers)
    if not 0 < count <= end:
        return count == end
    width = end // count
    if width * count == end and (numbers[::width] == width - 1).all():
        return True
    # From each place, `leaps` leads to the next cell. Applied to itself, it leads twice as far.
    beyond = end + 1
    leaps = np.arange(1, beyond) + numbers.clip(max=beyond)
    leaps = np.append(leaps, [beyond, beyond]).clip(max=beyond)
    place = 0
    for bit in range(count.bit_length()):
        if count >> bit & 1:
            place = int(leaps[place])
        leaps = leaps[leaps]
    return place == end
