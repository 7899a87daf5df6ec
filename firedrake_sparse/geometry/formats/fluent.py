"""Fluent's .msh files, text and binary. meshio reads neither their zones, nor cells that are given by their faces."""

import re
from collections.abc import Iterator

import numpy as np

from ...common.errors import InputError
from ...common.text import decode, decode_numbers
from ..arrays import row_ids
from .elements import SIMPLICES, Block, Elements

_NODES, _CELLS, _FACES = 10, 12, 13
_SECTION = re.compile(rb"\(\s*(20|30|)(10|12|13)\s*\(([\da-fA-F\s]+)\)\s*(\(?)")
_ZONE_NAME = re.compile(rb"\(\s*(?:39|45)\s*\(\s*(\d+)\s+\S+\s+([^\s()]+)")
_CELL_SHAPES = {1: "triangle", 2: "tetra", 3: "quad", 4: "hexahedron", 5: "pyramid", 6: "wedge", 7: "polyhedron"}
_DEAD = 0
# Zones of this kind hold the faces between a zone's own cells.
_INTERIOR = 2


def is_fluent(content: bytes) -> bool:
    return bool(re.match(r"\s*\(\s*\d", decode(content[:64])))


def read_fluent(content: bytes) -> Elements:
    content = content if b"End of Binary Section" in content else decode_numbers(content).encode()
    sections = [section for section in _sections(content) if section[1][0]]
    nodes = sorted((head, body) for index, head, body in sections if index == _NODES)
    found = Elements(np.concatenate([_values(body, float).reshape(head[2] - head[1] + 1, -1) for head, body in nodes]))
    dim, first_node = found.points.shape[1], nodes[0][0][1]
    zones = []
    for (zone, first, last, kind, *element), body in (
        (head, body) for index, head, body in sections if index == _CELLS
    ):
        values, (shape,) = _values(body, int), element or [0]
        shapes = [_CELL_SHAPES[each] for each in ([shape] if shape else np.unique(values).tolist())]
        if others := [Block(name, np.zeros((1, 4), int)) for name in shapes if name not in SIMPLICES]:
            return Elements(found.points, others)
        if shape and len(values):
            found.blocks.append(Block(shapes[0], values.reshape(last - first + 1, -1) - first_node, zone))
        elif kind != _DEAD:
            zones.append((zone, first, last))

    corners = [np.empty((0, 2), int)]
    for (zone, first, last, kind, shape), body in ((head, body) for index, head, body in sections if index == _FACES):
        values, width = _values(body, int), dim + 2 + (shape in (0, 5))
        if len(values) > (last - first + 1) * width:
            return Elements(found.points, [Block("polyhedron" if dim == 3 else "polygon", np.zeros((1, 4), int))])
        # A face is its nodes, and the cells on its two sides.
        rows = values.reshape(last - first + 1, width)[:, -dim - 2 :]
        faces, (cell, other) = rows[:, :dim] - first_node, rows[:, dim:].T
        corners += [np.column_stack([side.repeat(dim), faces.ravel()]) for side in (cell, other)]
        if kind != _INTERIOR:
            found.blocks.append(Block(SIMPLICES[dim - 1], faces, zone))
    pairs = row_ids(np.concatenate(corners))[0]
    for zone, first, last in zones:
        own = pairs[np.searchsorted(pairs[:, 0], first) : np.searchsorted(pairs[:, 0], last + 1), 1]
        if len(own) > (last - first + 1) * (dim + 1):
            raise InputError("it has cells with hanging nodes, or other cells than triangles and tetrahedra.")
        found.blocks.append(Block(SIMPLICES[dim], own.reshape(last - first + 1, dim + 1), zone))
    for zone, name in _ZONE_NAME.findall(content):
        found.names |= dict.fromkeys([(dim, int(zone)), (dim - 1, int(zone))], decode(name))
    return found


def _sections(content: bytes) -> Iterator[tuple[int, list[int], bytes | np.ndarray]]:
    """Each one's index, the numbers in its head, and its body: text, or the values of a binary one."""
    position = 0
    while start := _SECTION.search(content, position):
        precision, index, head, position = start[1], int(start[2]), [int(n, 16) for n in start[3].split()], start.end()
        if not start[4]:
            yield index, head, b""
            continue
        end = content.find(b"End of Binary Section" if precision else b")", position)
        if end < 0:
            raise InputError("the file is truncated: a section does not end.")
        body, position = content[position:end], end
        if not precision:
            yield index, head, body
            continue
        body = body[: body.rindex(b")")]
        if len(body) % 4 == 2:  # meshio puts a line end on either side, and gives integers 8 bytes too.
            body, wide = body[1:-1], precision == b"30"
        else:
            wide = precision == b"30" and index == _NODES
        yield index, head, np.frombuffer(body, f"{'f' if index == _NODES else 'i'}{8 if wide else 4}")


def _values(body: bytes | np.ndarray, kind: type) -> np.ndarray:
    if isinstance(body, np.ndarray):
        return body.astype(kind)
    words = body.split()
    return np.array(words, float) if kind is float else np.fromiter(map(int, words, [16] * len(words)), int)
