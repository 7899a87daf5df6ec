"""VTK's files, .vtk and .vtu, as domains."""

import numpy as np

from ...common.errors import InputError
from .elements import SIMPLICES, Block, Elements
from .tag_arrays import MeshWithArrays, tagged_elements
from .vtk_contents import VtkContents, contents_of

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
# In the array vtkGhostType, the bits of a cell that another piece owns, and of one that is blanked.
_DUPLICATE_OR_HIDDEN = 1 | 32


def read_vtk(content: bytes) -> Elements:
    """Read the cells. Integer arrays on them, or else on the points, are the groups."""
    contents = contents_of(content)
    _require_cells(contents)
    types = contents.structure["types"]
    nodes = contents.structure["cell_nodes"]
    offsets = contents.structure["cell_nodes_offsets"]
    ghosts = contents.cell_arrays.get("vtkGhostType", np.zeros(len(types))).astype(int)
    is_kept = (ghosts & _DUPLICATE_OR_HIDDEN) == 0
    by_type = {
        kind: np.flatnonzero(is_kept & (types == kind))
        for kind in np.unique(types[is_kept]).tolist()
    }
    mesh = MeshWithArrays(
        points=contents.structure["points"],
        blocks=[
            _block(kind, offsets[cells], offsets[cells + 1], nodes)
            for kind, cells in by_type.items()
        ],
        cell_arrays={
            name: [values[cells] for cells in by_type.values()]
            for name, values in contents.cell_arrays.items()
        },
        point_arrays=contents.point_arrays,
        global_arrays=contents.field_arrays,
    )
    return tagged_elements([mesh])


def _require_cells(contents: VtkContents) -> None:
    """Refuse a file that lists no cells, or whose arrays do not fit its cells and points."""
    if contents.kind != "UnstructuredGrid":
        raise InputError(
            "it is a structured grid, of quadrilaterals or hexahedra. "
            "Only triangles and tetrahedra are supported."
        )
    structure = contents.structure
    if "types" not in structure:
        raise InputError("it has no cells. It may be truncated.")
    on_cells = [structure["types"], structure["cell_nodes_offsets"][1:]]
    on_cells += contents.cell_arrays.values()
    on_points = [structure["points"], *contents.point_arrays.values()]
    for arrays in (on_cells, on_points):
        if len(set(map(len, arrays))) > 1:
            raise InputError(
                "its points, its cells and their arrays differ in number. It may be truncated."
            )


def _block(kind: int, starts: np.ndarray, ends: np.ndarray, nodes: np.ndarray) -> Block:
    """The corners of the cells of one type.

    Of cells that are no simplices, only the shape is needed.
    """
    if kind not in _SHAPES:
        name = f", {_UNSUPPORTED[kind]}" if kind in _UNSUPPORTED else ""
        raise InputError(
            f"it has a cell of VTK's type {kind}{name}. "
            "Only triangles and tetrahedra are supported."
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
