"""What a mesh file holds, whatever its format, and the way from there to a mesh."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from ...common.errors import InputError
from ..arrays import (
    Group,
    MeshArrays,
    extent_of,
    facets_of,
    format_point,
    is_level,
    middle_of,
    plane_of,
    row_ids,
)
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
# The checks of a mesh take lengths to the fourth power, which must neither overflow nor underflow.
_LARGEST_LENGTH = 1e60
_SMALLEST_LENGTH = 1e-60
# PETSc's labels hold a group's number in 32 bits.
_HIGHEST_GROUP = 2**31 - 1
# A table by number is quicker than a search, and is used while at most this many entries go to one
# node.
_SPARSEST_TABLE = 8


@dataclass(frozen=True)
class Block:
    """Elements of one shape, as rows of nodes with the corners first.

    Each has a group's number, or 0. An element that is in several groups is in several blocks.
    """

    shape: str
    rows: np.ndarray
    numbers: np.ndarray | int = 0

    @property
    def dim(self) -> int:
        return SIMPLICES.index(self.shape) if self.shape in SIMPLICES else _OTHERS[self.shape][0]


@dataclass
class Elements:
    """The nodes, elements and groups of a mesh file, before they are checked.

    `names` are by dimension and number. `faults` says, by name, why a group of the file cannot be
    used.
    """

    points: np.ndarray
    blocks: list[Block] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)
    # By dimension, the highest number among the blocks that have been counted so far.
    _highest: list[int] = field(default_factory=lambda: [0, 0, 0, 0], init=False)
    _counted: int = field(default=0, init=False)

    @property
    def dim(self) -> int:
        return max((block.dim for block in self.blocks if len(block.rows)), default=0)

    def add_set(self, name: str, blocks: Iterable[Block]) -> None:
        """Add a named group, which takes the next free number of each dimension that it has."""
        blocks = [block for block in blocks if len(block.rows)]
        for dim in {block.dim for block in blocks}:
            number = self._highest_number(dim) + 1
            self.names[dim, number] = name
            self.blocks += [replace(block, numbers=number) for block in blocks if block.dim == dim]

    def _highest_number(self, dim: int) -> int:
        for block in self.blocks[self._counted :]:
            self._highest[block.dim] = int(np.max(block.numbers, initial=self._highest[block.dim]))
        self._counted = len(self.blocks)
        return self._highest[dim]

    def tagged(self, dim: int) -> Tagged:
        """The corners of the simplices of one dimension, with their groups."""
        blocks = [
            block for block in self.blocks if block.shape == SIMPLICES[dim] and len(block.rows)
        ]
        if any(block.rows.ndim != 2 or block.rows.shape[1] <= dim for block in blocks):
            raise InputError(
                f"an element of the shape {SIMPLICES[dim]} has fewer than {dim + 1} nodes."
            )
        rows = [
            np.empty((0, dim + 1), int),
            *(block.rows[:, : dim + 1].astype(int) for block in blocks),
        ]
        numbers = [
            np.empty(0, int),
            *(np.broadcast_to(block.numbers, len(block.rows)) for block in blocks),
        ]
        names = {number: name for (own_dim, number), name in self.names.items() if own_dim == dim}
        return Tagged(np.concatenate(rows), np.concatenate(numbers).astype(int), names)


def indices_of(numbers: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each wanted number stands among a file's own `numbers`, or -1."""
    if not len(numbers):
        return np.full(wanted.shape, -1)
    if 0 <= numbers.min() <= numbers.max() < _SPARSEST_TABLE * len(numbers):
        table = np.full(numbers.max() + 2, -1)
        table[numbers] = np.arange(len(numbers))
        return table[np.clip(wanted, -1, len(table) - 1)]
    order = np.argsort(numbers)
    place = order[np.searchsorted(numbers, wanted, sorter=order).clip(max=len(numbers) - 1)]
    return np.where(numbers[place] == wanted, place, -1)


def require_distinct(numbers: np.ndarray, points: np.ndarray) -> None:
    """Refuse a node's number that stands for two different points."""
    other = indices_of(numbers, numbers)
    repeated = np.flatnonzero(other != np.arange(len(numbers)))
    differs = (points[repeated] != points[other[repeated]]).any(axis=1)
    if differs.any():
        raise InputError(
            f"node {numbers[repeated[differs.argmax()]]} is given twice, at different places."
        )


def require_usable_coordinates(points: np.ndarray) -> None:
    """Refuse coordinates with which areas and volumes cannot be computed."""
    if not np.isfinite(points).all():
        raise InputError("a node's coordinates are not finite.")
    largest = np.abs(points).max()
    if largest > _LARGEST_LENGTH:
        raise InputError(
            f"a node has a coordinate of size {largest:.3g}. The limit is {_LARGEST_LENGTH:g}."
        )
    if extent_of(points) < _SMALLEST_LENGTH:
        raise InputError(
            f"its cells are degenerate: all nodes lie within {_SMALLEST_LENGTH:g} of each other."
        )


def as_mesh(elements: Elements) -> MeshArrays:
    """Assemble the elements with their groups. They must be triangles in a plane, or tetrahedra."""
    dim = elements.dim
    points = np.asarray(elements.points, float)
    if points.shape[1:] not in ((2,), (3,)):
        raise InputError("it has no nodes with two or three coordinates. It may be truncated.")
    _require_simplices(elements, points)
    _require_small_numbers(elements)
    cells = elements.tagged(dim)
    for simplices in (cells.simplices, elements.tagged(dim - 1).simplices):
        if simplices.size and not 0 <= simplices.min() <= simplices.max() < len(points):
            raise InputError("an element refers to a node that the file does not have.")
    is_used = np.zeros(len(points), bool)
    is_used[cells.simplices] = True
    require_usable_coordinates(points[is_used])
    points = np.where(
        is_used[:, None], points, points[cells.simplices[0, 0]]
    )  # Messages take their extent.
    if dim > points.shape[1]:
        raise InputError("it has tetrahedra, but its nodes have only two coordinates.")
    if dim < points.shape[1]:
        _require_level(points, cells.simplices)
    taken = {name for (own_dim, _), name in elements.names.items() if own_dim == dim - 1}
    for name, nodes in elements.node_sets.items():
        if name not in taken:
            _add_node_set(elements, cells.simplices, name, nodes)
    _require_small_numbers(elements)
    mesh = assemble_mesh(points[:, :dim], cells, elements.tagged(dim - 1))
    faulty = tuple(Group(0, name, (), fault) for name, fault in elements.faults.items())
    return replace(mesh, regions=mesh.regions + faulty, boundaries=mesh.boundaries + faulty)


def _require_simplices(elements: Elements, points: np.ndarray) -> None:
    dim = elements.dim
    if dim < 2:
        where = ""
        if len(points) and (np.abs(points) < _LARGEST_LENGTH).all():
            extent = max(extent_of(points), _SMALLEST_LENGTH)
            where = f" Its first node is at {format_point(points[0], extent)}."
        raise InputError(
            "it has no triangles or tetrahedra. "
            f"If it has physical groups, give the surface or volume one.{where}"
        )
    for block in elements.blocks:
        if block.dim == dim and block.shape in _OTHERS and len(block.rows):
            raise InputError(
                f"it has {_OTHERS[block.shape][1]}. "
                "Only triangles and tetrahedra are supported: mesh it without recombining."
            )


def _require_small_numbers(elements: Elements) -> None:
    if any(np.any(np.asarray(block.numbers) > _HIGHEST_GROUP) for block in elements.blocks):
        raise InputError(
            f"a region or a boundary has a number above {_HIGHEST_GROUP:,}, which is the limit."
        )


def _require_level(points: np.ndarray, triangles: np.ndarray) -> None:
    """Refuse triangles that do not lie in a plane z = constant, and say what they are instead."""
    used = points[np.unique(triangles)]
    if is_level(used[:, 2], extent_of(used)):
        return
    plane = plane_of(used)
    if plane:
        raise InputError(f"its triangles lie in {plane}. Turn them into a plane z = constant.")
    distinct = row_ids(np.sort(triangles, axis=1))[0]
    edges, ids = row_ids(facets_of(distinct).reshape(-1, 2))
    rim = edges[np.bincount(ids) == 1]
    if len(rim):
        found = f"an open shell, with a free edge at {middle_of(points, rim[0])}"
    else:
        found = f"only a solid's surface, for instance at {middle_of(points, triangles[0])}"
    raise InputError(
        "its triangles do not lie in a plane z = constant, and it has no tetrahedra: "
        f"it is {found}. For a solid, mesh the volume (gmsh -3) and give it a physical group."
    )


def _add_node_set(elements: Elements, cells: np.ndarray, name: str, nodes: np.ndarray) -> None:
    """Add the outer facets that the nodes span, and inner ones for the nodes that remain."""
    dim = cells.shape[1] - 1
    is_member = np.zeros(len(elements.points), bool)
    is_member[nodes] = True
    touching = is_member[cells]
    near = row_ids(np.sort(cells[touching.sum(axis=1) >= dim], axis=1))[0]
    facets = facets_of(near).reshape(-1, dim)
    facets, ids = row_ids(facets[is_member[facets].all(axis=1)])
    is_outer = np.bincount(ids) == 1

    # The members that no chosen facet has yet.
    is_left = np.zeros(len(is_member), bool)
    is_left[cells[touching]] = True
    is_left[facets[is_outer]] = False
    facets = facets[is_outer | is_left[facets].any(axis=1)]
    fills_cells = is_left[cells[touching.all(axis=1)]].any()
    is_left[facets] = False
    if fills_cells or is_left.any() or not len(facets):
        elements.faults.setdefault(
            name, "is a set of nodes, which are not just those of some facets"
        )
    else:
        elements.add_set(name, [Block(SIMPLICES[dim - 1], facets)])
