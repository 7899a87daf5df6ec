"""The formats whose groups are integer arrays.

meshio reads XDMF and Medit, once they have the form that it expects.
"""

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
_MEDIT_SECTION = re.compile(
    rf"\b(Vertices|{'|'.join(_MEDIT_CORNERS)})([PQ]\d)?\s++(\d+)((?:\s++[-+.\deE]++(?!\S))*+)"
)
# Other sections with cells, some in older spellings. Leaving them out would leave holes.
_MEDIT_REFUSED = re.compile(r"\b(Tetraedra|Hexaedra|Pentah?edra|Quads|Polygons|Polyhedra)\s++[1-9]")


def read_elements(content: bytes, path: Path) -> Elements:
    """Read a VTK, VTU or XDMF file."""
    if format_of(path) != ".xdmf":
        return read_vtk(content)
    grids = meshes_in(content, path)
    if any(not np.array_equal(grid.points, grids[0].points) for grid in grids[1:]):
        raise InputError(
            "it has several grids with nodes of their own. Save the one that is the domain."
        )
    return tagged_elements([_with_arrays(grid) for grid in grids])


def meshes_in(content: bytes, path: Path) -> list[meshio.Mesh]:
    """The grids of an XDMF file, with their arrays."""
    return [
        _read(meshio.xdmf.read, ElementTree.tostring(grid))
        for grid in single_grids(content, path.parent)
    ]


def read_medit(content: bytes, binary: bool) -> Elements:
    """The elements' references are the groups."""
    if not binary:
        content = _plain_medit(decode_numbers(content)).encode()
    return tagged_elements(
        [_with_arrays(_read(meshio.medit.read, content, ".meshb" if binary else ".mesh"))]
    )


def _plain_medit(text: str) -> str:
    """Only the nodes and the elements' corners, with each count on a line of its own."""
    text = re.sub(r"#.*", "", text)
    dimension = re.search(r"\bDimension\s+(\d)", text)
    if not dimension:
        raise InputError("it is not a Medit mesh, or is truncated: it has no Dimension.")
    refused = _MEDIT_REFUSED.search(text)
    if refused:
        raise InputError(
            f"its section {refused[1]} is not supported. Only Triangles and Tetrahedra are."
        )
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
    """meshio reads only from files, and prints its remarks."""
    with (
        tempfile.NamedTemporaryFile(suffix=suffix) as file,
        contextlib.redirect_stderr(io.StringIO()),
    ):
        Path(file.name).write_bytes(content)
        return reader(file.name)


def _with_arrays(mesh: meshio.Mesh) -> MeshWithArrays:
    blocks = [Block(_shape(block.type), block.data) for block in mesh.cells]
    return MeshWithArrays(mesh.points, blocks, mesh.cell_data, mesh.point_data, mesh.field_data)


def _shape(kind: str) -> str:
    for word, shape in _SHAPES.items():
        if word in kind.lower():
            return shape
    raise InputError(f"it has cells of type {kind}. Only triangles and tetrahedra are supported.")
