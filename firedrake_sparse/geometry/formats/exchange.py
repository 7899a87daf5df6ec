"""The formats whose groups are integer arrays. meshio reads XDMF and Medit, once they have the form that it expects."""

import contextlib
import io
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np

from ...common.errors import InputError
from ...common.text import decode_numbers
from ...inputs.domain import format_of
from .elements import Block, Elements
from .nastran import read_nastran as read_nastran
from .tag_arrays import MeshWithArrays, tagged_elements
from .vtk import read_vtk
from .xdmf import single_grids

# A word in meshio's name for a kind of cell, and the shape that it means.
_SHAPES = {
    "tetra": "tetra",
    "triangle": "triangle",
    "line": "line",
    "vertex": "vertex",
    "quad": "quad",
    "hex": "hexahedron",
    "wedge": "wedge",
    "pyramid": "pyramid",
    "polygon": "polygon",
    "polyhedron": "polyhedron",
}
_MEDIT_CORNERS = {
    "Edges": 2,
    "Triangles": 3,
    "Quadrilaterals": 4,
    "Tetrahedra": 4,
    "Pyramids": 5,
    "Prisms": 6,
    "Hexahedra": 8,
}
# A section's name, its order if that is not 1, its count, and its numbers.
_MEDIT_SECTION = re.compile(rf"\b(Vertices|{'|'.join(_MEDIT_CORNERS)})([PQ]\d)?\s++(\d+)((?:\s++[-+.\deE]++(?!\S))*+)")


def read_elements(content: bytes, path: Path) -> Elements:
    """Read a VTK, VTU or XDMF file."""
    suffix = format_of(path)
    if suffix != ".xdmf":
        return read_vtk(content, suffix)
    grids = meshes_in(content, path)
    if any(not np.array_equal(grid.points, grids[0].points) for grid in grids[1:]):
        raise InputError("it has several grids with nodes of their own. Save the one that is the domain.")
    return tagged_elements([_with_arrays(grid) for grid in grids])


def meshes_in(content: bytes, path: Path) -> list[meshio.Mesh]:
    """Of a VTK, VTU or XDMF file, with their arrays."""
    if (suffix := format_of(path)) == ".xdmf":
        return [_read(meshio.xdmf.read, ElementTree.tostring(grid)) for grid in single_grids(content, path.parent)]
    return [_read_vtk(content) if suffix == ".vtk" else _read_vtu(content)]


def _read_vtk(content: bytes) -> meshio.Mesh:
    if not re.search(rb"(?im)^BINARY", content[:512]):
        content = decode_numbers(content).encode()
    # Gmsh ends a binary file without the line end that meshio asks for.
    mesh = _read(meshio.vtk.read, content + b"\n")
    # In version 5 the count is that of the offsets, which is one more.
    announced = re.search(rb"\nCELLS\s+(\d+)\s+\d+\s+(OFFSETS)?", content)
    if announced and int(announced[1]) - bool(announced[2]) != sum(map(len, mesh.cells)):
        raise InputError("the file is truncated: it has fewer cells than it announces.")
    return mesh


def _read_vtu(content: bytes) -> meshio.Mesh:
    if b"AppendedData" not in content:
        content = re.sub(r"\A\s*<\?xml.*?\?>", "", decode_numbers(content)).encode()
    if content.count(b"<Piece") > 1:  # meshio keeps the cells of the last one only.
        raise InputError("it has several pieces. Merge them first, with ParaView's Merge Blocks for instance.")
    return _read(meshio.vtu.read, content)


def read_medit(content: bytes, binary: bool) -> Elements:
    """The elements' references are the groups."""
    if not binary:
        content = _plain_medit(decode_numbers(content)).encode()
    return tagged_elements([_with_arrays(_read(meshio.medit.read, content, ".meshb" if binary else ".mesh"))])


def _plain_medit(text: str) -> str:
    """Only the nodes and the elements' corners, with each count on a line of its own."""
    text = re.sub(r"#.*", "", text)
    dimension = re.search(r"\bDimension\s+(\d)", text)
    if not dimension:
        raise InputError("it is not a Medit mesh, or is truncated: it has no Dimension.")
    lines = ["MeshVersionFormatted 2", f"Dimension {dimension[1]}"]
    for name, order, count, body in _MEDIT_SECTION.findall(text):
        words = body.split()
        corners = _MEDIT_CORNERS.get(name, int(dimension[1]))
        width = len(words) // max(int(count), 1) if order else corners + 1
        if len(words) != int(count) * width:
            raise InputError(
                f"its {name} do not have the numbers that {count:.20} of them need. "
                "It may be truncated, or have a number with a decimal comma."
            )
        if order and words:  # An element's corners come first, and its reference last.
            words = np.reshape(words, (-1, width))[:, [*range(corners), -1]].ravel()
        if len(words):
            lines += [name, count, " ".join(words)]
    return "\n".join([*lines, "End\n"])


def _read(reader: Callable[[str], meshio.Mesh], content: bytes, suffix: str = "") -> meshio.Mesh:
    with tempfile.NamedTemporaryFile(suffix=suffix) as file, contextlib.redirect_stderr(io.StringIO()) as said:
        Path(file.name).write_bytes(content)
        mesh = reader(file.name)
    if skipped := re.search(r"cannot handle\s+\(type\s+(\d+)", said.getvalue()):
        raise InputError(f"it has cells of VTK's type {skipped[1]}. Only triangles and tetrahedra are supported.")
    return mesh


def _with_arrays(mesh: meshio.Mesh) -> MeshWithArrays:
    blocks = [Block(_shape(block.type), block.data) for block in mesh.cells]
    return MeshWithArrays(mesh.points, blocks, mesh.cell_data, mesh.point_data, mesh.field_data)


def _shape(kind: str) -> str:
    for word, shape in _SHAPES.items():
        if word in kind.lower():
            return shape
    raise InputError(f"it has cells of type {kind}. Only triangles and tetrahedra are supported.")
