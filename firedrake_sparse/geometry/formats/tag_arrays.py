"""Regions and boundaries from the integer arrays in VTK, XDMF, Medit and Nastran files."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from .elements import Block, Elements

# Of several integer arrays, the first of these gives the numbers.
_USUAL = (
    "gmsh:physical",
    "medit:ref",
    "nastran:ref",
    "region",
    "material",
    "mat_id",
    "cellentityids",
    "subdomain",
)
# An array with more values than this numbers the cells themselves.
_MOST_GROUPS = 1000

# An array's values, for each block that has them.
_BlockValues = list[tuple[Block, np.ndarray]]


@dataclass
class MeshWithArrays:
    """Blocks of cells, with the arrays that a file has for them.

    `cell_arrays` have one piece for each block. In `global_arrays`, a number and a dimension name a
    group.
    """

    points: np.ndarray
    blocks: list[Block]
    cell_arrays: Mapping[str, list[np.ndarray]]
    point_arrays: Mapping[str, np.ndarray] = field(default_factory=dict)
    global_arrays: Mapping[str, np.ndarray] = field(default_factory=dict)


def tagged_elements(meshes: list[MeshWithArrays]) -> Elements:
    """Each integer array's values become groups, by the name ARRAY=VALUE.

    The meshes share their points.
    """
    found = Elements(meshes[0].points)
    by_dim: dict[int, dict[str, _BlockValues]] = defaultdict(lambda: defaultdict(list))
    for mesh in meshes:
        found.blocks += mesh.blocks
        for name, pieces in mesh.cell_arrays.items():
            for block, values in zip(mesh.blocks, pieces, strict=True):
                if _holds_tags(name, values):
                    by_dim[block.dim][name].append((block, values.ravel().astype(int)))
        for name, entry in mesh.global_arrays.items():
            if np.shape(entry) == (2,) and np.isfinite(entry).all():
                found.names[int(entry[1]), int(entry[0])] = name
    dim = found.dim
    for each in by_dim.keys() & {dim, dim - 1}:
        _add_cell_arrays(found, each, by_dim[each])
    if not any(block.dim == dim - 1 and np.any(block.numbers) for block in found.blocks):
        for name, values in meshes[0].point_arrays.items():
            if _holds_tags(name, values):
                _add_point_array(found, name, values.ravel())
    return found


def _add_cell_arrays(found: Elements, dim: int, arrays: Mapping[str, _BlockValues]) -> None:
    """The first array's positive values are numbers too. A facet with the value 0 has no tag."""
    are_cells = dim == found.dim
    is_first = True
    for name in sorted(arrays, key=_rank):
        distinct = np.unique(np.concatenate([values for _, values in arrays[name]])).tolist()
        if len(distinct) > _MOST_GROUPS:
            continue
        if is_first:
            found.blocks += [
                Block(block.shape, block.rows, values.clip(0)) for block, values in arrays[name]
            ]
        for value in distinct:
            if is_first and value > 0:
                found.names.setdefault((dim, value), f"{name}={value}")
            elif value > 0 or (are_cells and len(distinct) > 1):
                chosen = (
                    Block(block.shape, block.rows[values == value])
                    for block, values in arrays[name]
                )
                found.add_set(str(value) if is_first else f"{name}={value}", chosen)
        is_first = False


def _add_point_array(found: Elements, name: str, values: np.ndarray) -> None:
    distinct = np.unique(values[values > 0]).astype(int).tolist()
    if len(distinct) <= _MOST_GROUPS:
        found.node_sets |= {
            f"{name}={value}": np.flatnonzero(values == value) for value in distinct
        }


def _rank(name: str) -> int:
    return _USUAL.index(name.lower()) if name.lower() in _USUAL else len(_USUAL)


def _holds_tags(name: str, values: np.ndarray) -> bool:
    if values.size != len(values) or name.startswith(("vtk", "gmsh:geometrical", "gmsh:dim_tags")):
        return False
    return values.dtype.kind in "iu" or (
        name.lower() in _USUAL and bool((values == values.round()).all())
    )
