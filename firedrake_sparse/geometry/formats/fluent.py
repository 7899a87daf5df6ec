"""Fluent's .msh files, text and binary.

meshio reads neither their zones, nor cells that are given by their faces.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...common.errors import InputError
from ...common.text import decode, decode_numbers
from ..arrays import row_ids
from .elements import SIMPLICES, Block, Elements, indices_of, require_distinct

_NODES = 10
_CELLS = 12
_FACES = 13
# Sections that make cells or faces the parents of others. All the rest are skipped.
_REFUSED = {58: "a cell tree", 59: "a face tree"}
# A comment, or a section's precision, index and head, and the parenthesis that opens its body.
_SECTION = re.compile(
    rb'\(\s*0\s+"[^"]*"|\(\s*(20|30|)(10|12|13|58|59)\s*\(([\da-fA-F\s]+)\)\s*(\(?)'
)
_ZONE_NAME = re.compile(rb"\(\s*(?:39|45)\s*\(\s*(\d+)\s+[^\s()]+\s+([^\s()]+)")
_BINARY_END = b"End of Binary Section"
_CELL_SHAPES = {
    1: "triangle",
    2: "tetra",
    3: "quad",
    4: "hexahedron",
    5: "pyramid",
    6: "wedge",
    7: "polyhedron",
}
# In a zone of these shapes, each cell or face gives its own.
_MIXED = 0
_POLYGONAL = 5
# Kinds of zone: cells that are not part of the domain, and the faces between a zone's own cells.
_DEAD = 0
_INTERIOR = 2


@dataclass(frozen=True)
class _Zone:
    """The nodes, cells or faces with the numbers from `first` to `last`.

    A binary zone's `body` is an array.
    """

    number: int
    first: int
    last: int
    kind: int
    shape: int
    body: bytes | np.ndarray

    @property
    def count(self) -> int:
        return self.last - self.first + 1

    def reals(self) -> np.ndarray:
        return (
            self.body.astype(float)
            if isinstance(self.body, np.ndarray)
            else np.array(self.body.split(), float)
        )

    def integers(self) -> np.ndarray:
        if isinstance(self.body, np.ndarray):
            return self.body.astype(int)
        return np.fromiter((int(word, 16) for word in self.body.split()), int)


def is_fluent(content: bytes) -> bool:
    return bool(re.match(r"\s*\(\s*\d", decode(content[:64])))


def read_fluent(content: bytes) -> Elements:
    if _BINARY_END not in content:
        content = decode_numbers(content).encode()
    zones: dict[int, list[_Zone]] = {_NODES: [], _CELLS: [], _FACES: []}
    for index, zone in _zones(content):
        zones[index].append(zone)
    numbers, points = _nodes(zones[_NODES])
    dim = points.shape[1]
    other_shape = _other_shape(zones[_CELLS])
    if other_shape:
        return _only(other_shape, points)

    blocks = []
    # Rows of a cell and one of its nodes.
    corners = [np.empty((0, 2), int)]
    for zone in zones[_FACES]:
        values = zone.integers()
        width = dim + 2 + (zone.shape in (_MIXED, _POLYGONAL))
        if len(values) > zone.count * width:
            return _only("polyhedron" if dim == 3 else "polygon", points)
        # A face is its nodes, and the cells on its two sides.
        rows = values.reshape(zone.count, width)[:, -dim - 2 :]
        faces = rows[:, :dim]
        corners += [
            np.column_stack([cells.repeat(dim), faces.ravel()]) for cells in rows[:, dim:].T
        ]
        if zone.kind != _INTERIOR:
            blocks.append(Block(SIMPLICES[dim - 1], faces, zone.number))
    blocks += _cells(zones[_CELLS], row_ids(np.concatenate(corners))[0], dim)

    found = Elements(
        points, [Block(each.shape, indices_of(numbers, each.rows), each.numbers) for each in blocks]
    )
    for number, name in _ZONE_NAME.findall(content):
        found.names |= dict.fromkeys([(dim, int(number)), (dim - 1, int(number))], decode(name))
    return found


def _nodes(zones: list[_Zone]) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes' numbers and their points. The zones may come in any order."""
    if not zones:
        raise InputError("it has no nodes. It may be truncated.")
    points = np.concatenate([zone.reals().reshape(zone.count, -1) for zone in zones])
    if points.shape[1] not in (2, 3):
        raise InputError("its nodes do not have two or three coordinates. It may be truncated.")
    numbers = np.concatenate([np.arange(zone.first, zone.last + 1) for zone in zones])
    require_distinct(numbers, points)
    return numbers, points


def _other_shape(zones: list[_Zone]) -> str | None:
    """The first shape of a cell that is no simplex."""
    for zone in zones:
        codes = np.unique(zone.integers()).tolist() if zone.shape == _MIXED else [zone.shape]
        for code in codes:
            if code not in _CELL_SHAPES:
                raise InputError(
                    f"it has cells of Fluent's type {code}. "
                    "Only triangles and tetrahedra are supported."
                )
            if _CELL_SHAPES[code] not in SIMPLICES:
                return _CELL_SHAPES[code]
    return None


def _only(shape: str, points: np.ndarray) -> Elements:
    """A stand-in for a mesh with cells of this shape, which `as_mesh` refuses by name."""
    return Elements(points, [Block(shape, np.zeros((1, 4), int))])


def _cells(zones: list[_Zone], corners: np.ndarray, dim: int) -> Iterator[Block]:
    """Assemble the cells from `corners`, the sorted, distinct pairs of a cell and a node of it.

    Cell 0 is the outside.
    """
    owners = corners[:, 0]
    in_a_zone = owners == 0
    for zone in zones:
        own = slice(
            np.searchsorted(owners, zone.first), np.searchsorted(owners, zone.last, side="right")
        )
        in_a_zone[own] = True
        listed = zone.integers()
        if zone.shape != _MIXED and len(listed):  # meshio lists each cell's nodes.
            yield Block(_CELL_SHAPES[zone.shape], listed.reshape(zone.count, -1), zone.number)
        elif zone.kind != _DEAD:
            counts = np.unique(owners[own], return_counts=True)[1]
            if (counts > dim + 1).any():
                raise InputError(
                    "it has cells with hanging nodes, or other cells than triangles and tetrahedra."
                )
            if len(counts) != zone.count or (counts <= dim).any():
                raise InputError(
                    f"the cells of zone {zone.number} lack some of their faces. "
                    "It may be truncated."
                )
            yield Block(SIMPLICES[dim], corners[own, 1].reshape(-1, dim + 1), zone.number)
    if zones and not in_a_zone.all():
        raise InputError(
            f"cell {owners[in_a_zone.argmin()]} has faces, but is in no zone. "
            "The file may be truncated."
        )


def _zones(content: bytes) -> Iterator[tuple[int, _Zone]]:
    """Each section's index and its zone.

    Zone 0 only announces a count, and is left out, as are empty ones.
    """
    position = 0
    while start := _SECTION.search(content, position):
        position = start.end()
        precision, index, head, has_body = start.groups()
        if index is None:
            continue
        if int(index) in _REFUSED:
            raise InputError(
                f"it has {_REFUSED[int(index)]} (section {int(index)}), which is not supported. "
                "Save the mesh as it was before Fluent adapted it."
            )
        body: bytes | np.ndarray = b""
        if has_body:
            end = content.find(_BINARY_END if precision else b")", position)
            if end < 0:
                raise InputError("the file is truncated: a section does not end.")
            body = (
                _binary(content[position:end], precision, int(index))
                if precision
                else content[position:end]
            )
            position = end
        number, first, last, kind, shape = ([int(word, 16) for word in head.split()] + [0] * 5)[:5]
        if number and first <= last:
            yield int(index), _Zone(number, first, last, kind, shape, body)


def _binary(body: bytes, precision: bytes, index: int) -> np.ndarray:
    body = body[: body.rindex(b")")]
    is_wide = precision == b"30" and index == _NODES
    if len(body) % 4 == 2:  # meshio puts a line end on either side, and gives integers 8 bytes too.
        body = body[1:-1]
        is_wide = precision == b"30"
    return np.frombuffer(body, f"{'f' if index == _NODES else 'i'}{8 if is_wide else 4}")
