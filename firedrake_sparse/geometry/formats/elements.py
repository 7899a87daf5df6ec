"""What a mesh file holds, whatever its format, and the way from there to a mesh."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from ...common.errors import InputError
from ..arrays import Group, MeshArrays, extent_of, facets_of, format_point, is_level, middle_of, plane_of, row_ids
from ..canonical import Tagged, assemble_mesh

SIMPLICES = ("vertex", "line", "triangle", "tetra")
# The other shapes' dimensions, and their names in a message.
_OTHERS = {
    "quad": (2, "quadrilaterals"),
    "polygon": (2, "polygons"),
    "hexahedron": (3, "hexahedra"),
    "wedge": (3, "prisms"),
    "pyramid": (3, "pyramids"),
    "polyhedron": (3, "polyhedra"),
}


@dataclass(frozen=True)
class Block:
    """Elements of one shape, as rows of nodes with the corners first. Each has a group's number, or 0.

    An element that is in several groups is in several blocks.
    """

    shape: str
    rows: np.ndarray
    numbers: np.ndarray | int = 0

    @property
    def dim(self) -> int:
        return SIMPLICES.index(self.shape) if self.shape in SIMPLICES else _OTHERS[self.shape][0]


@dataclass
class Elements:
    """`names` are by dimension and number. `faults` says, by name, why a group of the file cannot be used."""

    points: np.ndarray
    blocks: list[Block] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return max((block.dim for block in self.blocks if len(block.rows)), default=0)

    def add_set(self, name: str, blocks: Iterable[Block]) -> None:
        """A named group, which takes the next free number of each dimension that it has."""
        blocks = [block for block in blocks if len(block.rows)]
        for dim in {block.dim for block in blocks}:
            taken = [int(np.max(block.numbers, initial=0)) for block in self.blocks if block.dim == dim]
            self.names[dim, (number := max(taken, default=0) + 1)] = name
            self.blocks += [replace(block, numbers=number) for block in blocks if block.dim == dim]

    def tagged(self, dim: int) -> Tagged:
        blocks = [block for block in self.blocks if block.shape == SIMPLICES[dim] and len(block.rows)]
        rows = [np.empty((0, dim + 1), int), *(block.rows[:, : dim + 1].astype(int) for block in blocks)]
        numbers = [np.empty(0, int), *(np.broadcast_to(block.numbers, len(block.rows)) for block in blocks)]
        names = {number: name for (d, number), name in self.names.items() if d == dim}
        return Tagged(np.concatenate(rows), np.concatenate(numbers).astype(int), names)


def indices_of(numbers: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each wanted number stands among a file's own `numbers`, or -1."""
    if not len(numbers):
        return np.full(wanted.shape, -1)
    if 0 <= numbers.min() <= numbers.max() < 8 * len(numbers):
        table = np.full(numbers.max() + 2, -1)
        table[numbers] = np.arange(len(numbers))
        return table[np.clip(wanted, -1, len(table) - 1)]
    order = np.argsort(numbers)
    place = order[np.searchsorted(numbers, wanted, sorter=order).clip(max=len(numbers) - 1)]
    return np.where(numbers[place] == wanted, place, -1)


def as_mesh(elements: Elements) -> MeshArrays:
    dim, points = elements.dim, np.asarray(elements.points, float)
    if points.shape[1:] not in ((2,), (3,)):
        raise InputError("it has no nodes with two or three coordinates. It may be truncated.")
    if dim < 2:
        where = f" Its first node is at {format_point(points[0], extent_of(points))}." if len(points) else ""
        raise InputError(
            f"it has no triangles or tetrahedra. If it has physical groups, give the surface or volume one.{where}"
        )
    for block in elements.blocks:
        if block.dim == dim and block.shape in _OTHERS and len(block.rows):
            raise InputError(
                f"it has {_OTHERS[block.shape][1]}. "
                "Only triangles and tetrahedra are supported: mesh it without recombining."
            )
    cells = elements.tagged(dim)
    for simplices in (cells.simplices, elements.tagged(dim - 1).simplices):
        if not 0 <= simplices.min(initial=0) <= simplices.max(initial=0) < len(points):
            raise InputError("an element refers to a node that the file does not have.")
    if dim == 2 and points.shape[1] == 3:
        _require_level(points, cells.simplices)
    for name, nodes in elements.node_sets.items():
        _add_node_set(elements, cells.simplices, name, nodes)
    mesh = assemble_mesh(points[:, :dim], cells, elements.tagged(dim - 1))
    faulty = tuple(Group(0, name, (), fault) for name, fault in elements.faults.items())
    return replace(mesh, regions=mesh.regions + faulty, boundaries=mesh.boundaries + faulty)


def _require_level(points: np.ndarray, triangles: np.ndarray) -> None:
    used = points[np.unique(triangles)]
    if not np.isfinite(used).all() or is_level(used[:, 2], extent_of(used)):
        return
    if plane := plane_of(used):
        raise InputError(f"its triangles lie in {plane}. Turn them into a plane z = constant.")
    edges, ids = row_ids(facets_of(row_ids(np.sort(triangles, axis=1))[0]).reshape(-1, 2))
    rim = edges[np.bincount(ids) == 1]
    if len(rim):
        found = f"an open shell, with a free edge at {middle_of(points, rim[0])}"
    else:
        found = f"only a solid's surface, for instance at {middle_of(points, triangles[0])}"
    raise InputError(
        f"its triangles do not lie in a plane z = constant, and it has no tetrahedra: it is {found}. "
        "For a solid, mesh the volume (gmsh -3) and give it a physical group."
    )


def _add_node_set(elements: Elements, cells: np.ndarray, name: str, nodes: np.ndarray) -> None:
    """Its outer facets, and the inner ones that are needed for the rest of its nodes."""
    dim = cells.shape[1] - 1
    if any(d == dim - 1 and known == name for (d, _), known in elements.names.items()):
        return
    member = np.isin(np.arange(len(elements.points)), nodes)
    touching = member[cells]
    facets = facets_of(row_ids(np.sort(cells[touching.sum(axis=1) >= dim], axis=1))[0]).reshape(-1, dim)
    facets, ids = row_ids(facets[member[facets].all(axis=1)])
    outer, left = np.bincount(ids) == 1, np.zeros(len(member), bool)
    left[cells[touching]] = True
    left[facets[outer]] = False
    facets = facets[outer | left[facets].any(axis=1)]
    fills_cells = left[cells[touching.all(axis=1)]].any()
    left[facets] = False
    if fills_cells or left.any() or not len(facets):
        elements.faults[name] = "is a set of nodes, which are not just those of some facets"
    else:
        elements.add_set(name, [Block(SIMPLICES[dim - 1], facets)])
