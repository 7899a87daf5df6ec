"""Gmsh files, versions 2.2 and 4.1, text and binary.

meshio reads neither parametric nodes, incomplete elements nor partitions, and keeps one group of each element.
"""

import re
from collections.abc import Iterator
from math import comb

import numpy as np

from ...common.errors import InputError
from ...common.text import decode, decode_numbers
from ..arrays import extent_of, format_point
from .elements import Block, Elements, indices_of

_SECTION_START = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")
# Each element type's shape and number of nodes. The rows are the orders from 1 up, complete and incomplete.
_TYPES = {
    15: ("vertex", 1),
    **{kind: ("line", order + 1) for order, kind in enumerate((1, 8, 26, 27, 28, 62, 63, 64, 65, 66), 1)},
    **{kind: ("triangle", comb(order + 2, 2)) for order, kind in enumerate((2, 9, 21, 23, 25, 42, 43, 44, 45, 46), 1)},
    **{kind: ("triangle", 3 * order) for order, kind in enumerate((20, 22, 24, 52, 53, 54, 55, 56), 3)},
    **{kind: ("tetra", comb(order + 3, 3)) for order, kind in enumerate((4, 11, 29, 30, 31, 71, 72, 73, 74, 75), 1)},
    **{kind: ("tetra", 6 * order - 2) for order, kind in enumerate((137, 32, 33, 79, 80, 81, 82, 83), 3)},
    **{kind: ("quad", (order + 1) ** 2) for order, kind in enumerate((3, 10, 36, 37, 38), 1)},
    **{kind: ("quad", 4 * order) for order, kind in enumerate((16, 39, 40, 41), 2)},
    **{kind: ("hexahedron", nodes) for kind, nodes in {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 99: 32}.items()},
    **{kind: ("wedge", nodes) for kind, nodes in {6: 6, 13: 18, 18: 15, 90: 40, 111: 24}.items()},
    **{kind: ("pyramid", nodes) for kind, nodes in {7: 5, 14: 14, 19: 13, 118: 30, 125: 21}.items()},
}
_SAVED_ALL = (
    "is named in the file, but no element has it. In format 2.2, Gmsh's SaveAll drops the physical groups: "
    "save without it, or in format 4.1"
)

# The physical groups of each geometrical entity, by its dimension and number.
EntityGroups = dict[tuple[int, int], list[int]]


class _Numbers:
    """A section's numbers, in order. `word` is the size in bytes of a count in a binary file, and 0 for text."""

    def __init__(self, section: bytes, word: int) -> None:
        self._section, self._word, self._position = section, word, 0
        self.values = np.empty(0) if word else np.array(section.split(), float)

    def take(self, kind: str, count: int = 1) -> np.ndarray:
        """`kind` is "i4", "f8" or "size"."""
        if count < 0:
            raise ValueError("a count is negative")
        if self._word:
            found = np.frombuffer(self._section, kind.replace("size", f"i{self._word}"), count, self._position)
        else:
            found = self.values[self._position : self._position + count].reshape(count)
        self._position += found.nbytes if self._word else count
        return found if kind == "f8" else found.astype(int)


def read_gmsh(content: bytes) -> Elements:
    """Periodic links and ghost cells are ignored."""
    if not re.search(rb"\$MeshFormat\s+[\d.]+[ \t]+1\b", content[:4096]):
        content = decode_numbers(content).encode()
    sections = _sections(content)
    version, binary, size = sections["MeshFormat"].split()[:3]
    word = int(size) * (binary == b"1")
    entities: EntityGroups = {}
    if version.startswith(b"2"):
        numbers, points = _nodes_2(sections, word)
        blocks = list(_elements_2(sections["Elements"], word))
    elif float(version) == 4.1:
        for name in sections.keys() & {"Entities", "PartitionedEntities"}:
            entities |= _entity_groups(_Numbers(sections[name], word), name != "Entities")
        numbers, points = _nodes_4(_Numbers(sections["Nodes"], word))
        blocks = list(_elements_4(_Numbers(sections["Elements"], word), entities))
    else:
        raise InputError(f"Gmsh format {decode(version)} is not supported. Save it as 2.2 or 4.1.")
    named = re.findall(r'(?m)^\s*(\d)\s+(\d+)\s+"(.*)"', decode(sections.get("PhysicalNames", b"")))
    found = Elements(
        points,
        [Block(block.shape, indices_of(numbers, block.rows[:, : block.dim + 1]), block.numbers) for block in blocks],
        {(int(dim), int(number)): name for dim, number, name in named},
    )
    if found.dim == 2 and any(dim == 3 for dim, _ in [*entities, *found.names]):
        raise InputError(
            f"it has only the surface of a solid, at {format_point(points.mean(axis=0), extent_of(points))}. Either "
            "the volume has no physical group, and Gmsh saves only what has one, or it was not meshed (gmsh -3)."
        )
    if version.startswith(b"2") and not any(np.any(block.numbers) for block in blocks):
        found.faults = dict.fromkeys([text for _, number, name in named for text in (name, number)], _SAVED_ALL)
    return found


def _sections(content: bytes) -> dict[str, bytes]:
    sections, position = {}, 0
    while start := _SECTION_START.match(content, position):
        closing = b"$End" + start[1]
        end = content.find(closing, start.end())
        if end < 0:
            raise InputError(f"the file is truncated: {closing.decode()} is missing.")
        sections[start[1].decode()] = content[start.end() : end]
        position = end + len(closing)
    if "MeshFormat" not in sections:
        raise InputError("it is not a Gmsh mesh, or is truncated: it does not start with a $MeshFormat section.")
    for name in ("Elements", "ParametricNodes" if "ParametricNodes" in sections else "Nodes"):
        if name not in sections:
            raise InputError(f"the file is truncated: it has no ${name} section.")
    return sections


def _type(kind: int) -> tuple[str, int]:
    if kind not in _TYPES:
        raise InputError(f"it has elements of Gmsh's type {kind}. Only triangles and tetrahedra are supported.")
    return _TYPES[kind]


def _nodes_2(sections: dict[str, bytes], word: int) -> tuple[np.ndarray, np.ndarray]:
    head, _, body = sections.get("Nodes", sections.get("ParametricNodes", b"")).lstrip().partition(b"\n")
    if not word:
        body = body if "Nodes" in sections else b" ".join(re.findall(rb"(?m)^\s*(?:\S+[ \t]+){4}", body))
        table = _Numbers(body, 0).values.reshape(int(head), 4)
        return table[:, 0].astype(int), table[:, 1:]
    if "Nodes" not in sections:
        raise InputError("parametric nodes are not supported in binary format 2.2. Save it as text, or in format 4.1.")
    records = np.frombuffer(body, [("number", "i4"), ("point", "f8", 3)], int(head))
    return records["number"], records["point"]


def _elements_2(section: bytes, word: int) -> Iterator[Block]:
    head, _, body = section.lstrip().partition(b"\n")
    values = np.frombuffer(body, "i4", len(body) // 4) if word else _Numbers(body, 0).values.astype(int)
    position, left = 0, int(head)
    while left > 0:
        # A text record is number, type, tag count, tags, nodes. Binary ones follow a head: type, count, tag count.
        kind, count, tags = values[position : position + 3] if word else (values[position + 1], 1, values[position + 2])
        shape, nodes = _type(kind)
        if count < 1 or tags < 0:
            raise ValueError("a count is negative")
        width = 1 + tags + nodes + 2 * (not word)
        stride, same = count * width + 3 * bool(word), slice(0, 3) if word else slice(1, 3)
        run = _run_of_like_records(values[position:], stride, same, left // count)
        rows = run[:, 3 * bool(word) :].reshape(-1, width)
        position, left = position + run.size, left - len(rows)
        yield Block(shape, rows[:, -nodes:], np.abs(rows[:, -nodes - tags]) if tags else 0)


def _run_of_like_records(values: np.ndarray, stride: int, same: slice, most: int) -> np.ndarray:
    """The records from the first on that agree with it in these columns. The work is in proportion to their number."""
    most, count = min(most, len(values) // stride), 64
    if most < 1:
        raise ValueError("elements are missing")
    while True:
        records = values[: min(count, most) * stride].reshape(-1, stride)
        if (other := (records[:, same] != records[0, same]).any(axis=1)).any():
            return records[: other.argmax()]
        if count >= most:
            return records
        count *= 4


def _entity_groups(numbers: _Numbers, partitioned: bool) -> EntityGroups:
    take, groups = numbers.take, {}
    if partitioned:
        take("i4", 2 * take("size", 2)[1])
    for dim, count in enumerate(take("size", 4).tolist()):
        for _ in range(count):
            entity, parent_dim = take("i4")[0], dim
            if partitioned:
                parent_dim = take("i4", 2)[0]
                take("i4", *take("size"))
            take("f8", 6 if dim else 3)
            # The sign gives an orientation. A border between partitions repeats the groups of what it cuts.
            tags = np.abs(take("i4", *take("size"))).tolist()
            groups[dim, int(entity)] = tags if parent_dim == dim else []
            if dim:
                take("i4", *take("size"))
    return groups


def _nodes_4(numbers: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    tags, points = [np.empty(0, int)], [np.empty((0, 3))]
    for _ in range(numbers.take("size", 4)[0]):
        (dim, _, parametric), (count,) = numbers.take("i4", 3), numbers.take("size")
        width = 3 + dim * parametric
        tags.append(numbers.take("size", count))
        points.append(numbers.take("f8", count * width).reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(numbers: _Numbers, entities: EntityGroups) -> Iterator[Block]:
    for _ in range(numbers.take("size", 4)[0]):
        (dim, entity, kind), (count,) = numbers.take("i4", 3), numbers.take("size")
        shape, nodes = _type(kind)
        rows = numbers.take("size", count * (nodes + 1)).reshape(count, nodes + 1)[:, 1:]
        for number in entities.get((dim, entity)) or [0]:
            yield Block(shape, rows, number)
