"""VTK's files, .vtk and .vtu, as domains. VTK itself reads them, in the process of `vtk_process`."""

import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from ...common.errors import InputError
from ...common.subprocesses import python_module
from ...common.text import decode_numbers
from .elements import SIMPLICES, Block, Elements
from .tag_arrays import MeshWithArrays, tagged_elements

# VTK's numbers for the cells of each shape: linear, quadratic, and of higher order.
_TYPES = {
    "vertex": (1, 2),
    "line": (3, 21, 35, 68, 75),
    "triangle": (5, 22, 34, 69, 76),
    "tetra": (10, 24, 71, 78),
    "quad": (8, 9, 23, 28, 30, 70, 77),
    "polygon": (7, 36),
    "hexahedron": (11, 12, 25, 29, 33, 72, 79),
    "wedge": (13, 15, 16, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37, 74, 81),
    "polyhedron": (41, 42),
}
_SHAPES = {number: shape for shape, numbers in _TYPES.items() for number in numbers}
_LINEAR_SIMPLICES = (3, 5, 10)
_UNSUPPORTED = {0: "an empty cell", 4: "a poly-line", 6: "a triangle strip"}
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
# In the array vtkGhostType, the bits of a cell that another piece owns, and of one that is blanked.
_DUPLICATE_OR_HIDDEN = 1 | 32


def read_vtk(content: bytes, suffix: str) -> Elements:
    """Integer arrays on the cells, or else on the points, are the groups."""
    grid = _grid_of(_for_vtk(content, suffix), suffix)
    types = grid["types"]
    offsets = grid["offsets"]
    cell_arrays = _arrays_on("cell", grid)
    point_arrays = _arrays_on("point", grid)
    counts = {len(offsets) - 1, *map(len, cell_arrays.values())}
    if counts != {len(types)} or any(
        len(values) != len(grid["points"]) for values in point_arrays.values()
    ):
        raise InputError(
            "its points, its cells and their arrays differ in number. It may be truncated."
        )
    ghosts = cell_arrays.get("vtkGhostType", np.zeros(len(types))).astype(int)
    is_kept = (ghosts & _DUPLICATE_OR_HIDDEN) == 0
    by_type = {
        kind: np.flatnonzero(is_kept & (types == kind))
        for kind in np.unique(types[is_kept]).tolist()
    }
    blocks = [
        _block(kind, offsets[own], offsets[own + 1], grid["nodes"]) for kind, own in by_type.items()
    ]
    by_block = {
        name: [values[own] for own in by_type.values()] for name, values in cell_arrays.items()
    }
    return tagged_elements(
        [MeshWithArrays(grid["points"], blocks, by_block, point_arrays, _arrays_on("field", grid))]
    )


def _for_vtk(content: bytes, suffix: str) -> bytes:
    """VTK reads text only in UTF-8, and without Fortran's exponents."""
    if suffix == ".vtu":
        if re.search(rb"""\sTimeValues\s*=\s*["']\s*[^\s"']+\s+[^\s"']""", content[:4096]):
            raise InputError(
                "it has several TimeValues, each with a mesh. Save the step that is the domain."
            )
        is_text = b"AppendedData" not in content
        return (
            re.sub(r"\A\s*<\?xml.*?\?>", "", decode_numbers(content)).encode()
            if is_text
            else content
        )
    if not re.search(rb"(?im)^BINARY", content[:512]):
        content = decode_numbers(content).encode()
    return _MESHIO_TYPE.sub(lambda found: _NUMBER_TYPES[found[0]], content) + b"\n"


def _grid_of(content: bytes, suffix: str) -> dict[str, np.ndarray]:
    """The arrays that `vtk_process.convert` saves."""
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "source" + suffix)
        result = Path(folder, "result.npz")
        source.write_bytes(content)
        failure = _run_vtk(source, result)
        if failure:
            raise InputError(
                f"VTK could not read it ({failure:.200}). It may be truncated, or have a number with a decimal comma."
            )
        with np.load(result) as saved:
            grid = dict(saved)
    if "structured" in grid:
        raise InputError(
            "it is a structured grid, of quadrilaterals or hexahedra. Only triangles and tetrahedra are supported."
        )
    return grid


def _run_vtk(source: Path, result: Path) -> str:
    """Returns what went wrong, if anything did."""
    command = python_module(f"{__package__}.vtk_process", source, result)
    done = subprocess.run(**command, capture_output=True, check=False)
    if done.returncode < 0:
        return "its reader crashed"
    said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    return (said or "its reader failed") if done.returncode else ""


def _arrays_on(place: str, grid: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {
        name: grid[f"{place}_{index}"] for index, name in enumerate(grid[f"{place}_names"].tolist())
    }


def _block(kind: int, starts: np.ndarray, ends: np.ndarray, nodes: np.ndarray) -> Block:
    """The corners of the cells of one type. Of cells that are no simplices, only the shape is needed."""
    if kind not in _SHAPES:
        name = f", {_UNSUPPORTED[kind]}" if kind in _UNSUPPORTED else ""
        raise InputError(
            f"it has a cell of VTK's type {kind}{name}. Only triangles and tetrahedra are supported."
        )
    shape = _SHAPES[kind]
    sizes = ends - starts
    if shape == "polygon" and (sizes == 3).all():
        shape = "triangle"
    corners = SIMPLICES.index(shape) + 1 if shape in SIMPLICES else 1
    is_wrong = sizes != corners if kind in _LINEAR_SIMPLICES else sizes < corners
    if is_wrong.any():
        raise InputError(f"a cell of VTK's type {kind} has the wrong number of points.")
    return Block(shape, nodes[starts[:, None] + np.arange(corners)].astype(int))
