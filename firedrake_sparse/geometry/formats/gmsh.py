"""Gmsh files, versions 2.2 and 4.1, text and binary.

meshio reads neither parametric nodes, incomplete elements nor partitions, and keeps one group of
each element.
"""

import re
from collections.abc import Iterator
from math import comb

import numpy as np

from ...common.errors import InputError
from ...common.text import decode, decode_numbers
from ..arrays import extent_of, format_point
from .elements import Block, Elements, indices_of, require_distinct, require_usable_coordinates

_SECTION_START = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")
# Each element type's shape and number of nodes. The rows are the orders from 1 up, complete and
# incomplete.
_TYPES = {
    15: ("vertex", 1),
    **{
        kind: ("line", order + 1)
        for order, kind in enumerate((1, 8, 26, 27, 28, 62, 63, 64, 65, 66), 1)
    },
    **{
        kind: ("triangle", comb(order + 2, 2))
        for order, kind in enumerate((2, 9, 21, 23, 25, 42, 43, 44, 45, 46), 1)
    },
    **{
        kind: ("triangle", 3 * order)
        for order, kind in enumerate((20, 22, 24, 52, 53, 54, 55, 56), 3)
    },
    **{
        kind: ("tetra", comb(order + 3, 3))
        for order, kind in enumerate((4, 11, 29, 30, 31, 71, 72, 73, 74, 75), 1)
    },
    **{
        kind: ("tetra", 6 * order - 2)
        for order, kind in enumerate((137, 32, 33, 79, 80, 81, 82, 83), 3)
    },
    **{kind: ("quad", (order + 1) ** 2) for order, kind in enumerate((3, 10, 36, 37, 38), 1)},
    **{kind: ("quad", 4 * order) for order, kind in enumerate((16, 39, 40, 41), 2)},
    **{
        kind: ("hexahedron", nodes)
        for kind, nodes in {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 99: 32}.items()
    },
    **{kind: ("wedge", nodes) for kind, nodes in {6: 6, 13: 18, 18: 15, 90: 40, 111: 24}.items()},
    **{
        kind: ("pyramid", nodes) for kind, nodes in {7: 5, 14: 14, 19: 13, 118: 30, 125: 21}.items()
    },
}
_PHYSICAL_NAME = re.compile(r'(?m)^[ \t]*(\d)[ \t]+(\d+)[ \t]+"(.*)"')
_SAVED_ALL = (
    "is named in the file, but no element has it. "
    "In format 2.2, Gmsh's SaveAll drops the physical groups: save without it, or in format 4.1"
)

# The physical groups of each geometrical entity, by its dimension and number.
EntityGroups = dict[tuple[int, int], list[int]]


class _NumberStream:
    """A section's numbers, in order.

    `word` is the size in bytes of a count in a binary file, and 0 for text.
    """

    def __init__(self, section: bytes, word: int) -> None:
        self._section = section
        self._word = word
        self._position = 0
        self._values = np.empty(0) if word else _text_numbers(section)

    def take(self, kind: str, count: int = 1) -> np.ndarray:
        """The next numbers. `kind` is "i4", "f8" or "size"."""
        if count < 0:
            raise ValueError("a count is negative")
        if self._word:
            found = np.frombuffer(
                self._section, kind.replace("size", f"i{self._word}"), count, self._position
            )
            self._position += found.nbytes
        else:
            found = self._values[self._position : self._position + count].reshape(count)
            self._position += count
        return found if kind == "f8" else _whole(found)

    def take_count(self) -> int:
        return int(self.take("size")[0])

    def take_list(self) -> np.ndarray:
        """The integers that follow their count."""
        return self.take("i4", self.take_count())


def _text_numbers(section: bytes) -> np.ndarray:
    return np.array(section.split(), float)


def _whole(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        integers = values.astype(int)
    if (integers != values).any():
        raise InputError(
            f"it has {values[integers != values][0]:g} in place of a whole number. "
            "It may be truncated or damaged."
        )
    return integers


def read_gmsh(content: bytes) -> Elements:
    """Periodic links and ghost cells are ignored."""
    if not re.search(rb"\$MeshFormat\s+[\d.]+[ \t]+1\b", content[:4096]):
        content = decode_numbers(content).encode()
    sections = _sections(content)
    version, binary, size = sections["MeshFormat"].split()[:3]
    word = int(size) if binary == b"1" else 0
    entities: EntityGroups = {}
    if version.startswith(b"2"):
        numbers, points = _nodes_2(sections, word)
        blocks = list(_elements_2(sections["Elements"], word))
    elif float(version) == 4.1:
        for name in ("Entities", "PartitionedEntities"):
            if name in sections:
                entities |= _entity_groups(
                    _NumberStream(sections[name], word), partitioned=name != "Entities"
                )
        numbers, points = _nodes_4(_NumberStream(sections["Nodes"], word))
        blocks = list(_elements_4(_NumberStream(sections["Elements"], word), entities))
    else:
        raise InputError(
            f"Gmsh format {decode(version):.20} is not supported. Save it as 2.2 or 4.1."
        )
    require_distinct(numbers, points)
    named = _PHYSICAL_NAME.findall(decode(sections.get("PhysicalNames", b"")))
    names = {(int(dim), int(number)): name for dim, number, name in named}
    found = Elements(points, _with_indices(blocks, numbers), names)
    if found.dim == 2 and len(points) and any(dim == 3 for dim, _ in [*entities, *names]):
        require_usable_coordinates(points)
        raise InputError(
            "it has only the surface of a solid, "
            f"at {format_point(points.mean(axis=0), extent_of(points))}. Either the volume has no "
            "physical group, and Gmsh saves only what has one, or it was not meshed (gmsh -3)."
        )
    if version.startswith(b"2") and not any(np.any(block.numbers) for block in blocks):
        found.faults = {text: _SAVED_ALL for _, number, name in named for text in (name, number)}
    return found


def _with_indices(blocks: list[Block], numbers: np.ndarray) -> list[Block]:
    """One block for each shape, of corners by their places among the nodes' `numbers`."""
    merged = []
    for shape in dict.fromkeys(block.shape for block in blocks):
        own = [block for block in blocks if block.shape == shape]
        corners = np.concatenate([block.rows[:, : block.dim + 1] for block in own])
        groups = np.concatenate([np.broadcast_to(block.numbers, len(block.rows)) for block in own])
        merged.append(Block(shape, indices_of(numbers, corners), groups))
    return merged


def _sections(content: bytes) -> dict[str, bytes]:
    """The text or the bytes of each section, by its name."""
    sections: dict[str, bytes] = {}
    position = 0
    while start := _SECTION_START.match(content, position):
        name = start[1].decode()
        closing = b"$End" + start[1]
        end = content.find(closing, start.end())
        if end < 0:
            raise InputError(f"the file is truncated: {closing.decode():.40} is missing.")
        section = content[start.end() : end]
        is_repeated = sections.get(name, section) != section
        if is_repeated and name in ("Nodes", "ParametricNodes", "Elements"):
            raise InputError(
                f"it has several ${name} sections, which is not supported. Let Gmsh save it again."
            )
        sections[name] = section
        position = end + len(closing)
    if "MeshFormat" not in sections:
        raise InputError(
            "it is not a Gmsh mesh, or is truncated: it does not start with a $MeshFormat section."
        )
    for name in ("Elements", "ParametricNodes" if "ParametricNodes" in sections else "Nodes"):
        if name not in sections:
            raise InputError(f"the file is truncated: it has no ${name} section.")
    return sections


def _type(kind: int) -> tuple[str, int]:
    """An element type's shape, and its number of nodes."""
    if kind not in _TYPES:
        raise InputError(
            f"it has elements of Gmsh's type {kind}. Only triangles and tetrahedra are supported."
        )
    return _TYPES[kind]


def _nodes_2(sections: dict[str, bytes], word: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes' numbers and points, in format 2.2."""
    is_parametric = "Nodes" not in sections
    count, _, body = (
        sections["ParametricNodes" if is_parametric else "Nodes"].lstrip().partition(b"\n")
    )
    if word and is_parametric:
        raise InputError(
            "parametric nodes are not supported in binary format 2.2. "
            "Save it as text, or in format 4.1."
        )
    if word:
        records = np.frombuffer(body, [("number", "i4"), ("point", "f8", 3)], int(count))
        return records["number"].astype(int), records["point"]
    if is_parametric:
        body = b" ".join(b" ".join(line.split()[:4]) for line in body.splitlines())
    table = _text_numbers(body).reshape(int(count), 4)
    return _whole(table[:, 0]), table[:, 1:]


def _elements_2(section: bytes, word: int) -> Iterator[Block]:
    """A text record is number, type, tag count, tags, nodes.

    Binary ones follow a head: type, count, tag count.
    """
    announced, _, body = section.lstrip().partition(b"\n")
    values = (
        np.frombuffer(body, "i4", len(body) // 4).astype(int)
        if word
        else _whole(_text_numbers(body))
    )
    head_width = 3 if word else 0
    deciding = slice(0, 3) if word else slice(1, 3)
    position = 0
    left = int(announced)
    while left > 0:
        if word:
            kind, count, tags = values[position : position + 3].tolist()
        else:
            kind, tags = values[position + 1 : position + 3].tolist()
            count = 1
        shape, nodes = _type(kind)
        if count < 1 or tags < 0:
            raise ValueError("a count is negative")
        width = (1 if word else 3) + tags + nodes
        run = _run_of_like_records(
            values[position:], head_width + count * width, deciding, left // count
        )
        rows = run[:, head_width:].reshape(-1, width)
        position += run.size
        left -= len(rows)
        yield Block(shape, rows[:, -nodes:], np.abs(rows[:, -nodes - tags]) if tags else 0)
    if not word and position < len(values):
        raise InputError(f"it has more elements than the {int(announced)} that it announces.")


def _run_of_like_records(values: np.ndarray, stride: int, deciding: slice, most: int) -> np.ndarray:
    """The records from the first on that agree with it in these columns.

    The work is in proportion to their number.
    """
    most = min(most, len(values) // stride)
    if most < 1:
        raise ValueError("elements are missing")
    count = 64
    while True:
        records = values[: min(count, most) * stride].reshape(-1, stride)
        differs = (records[:, deciding] != records[0, deciding]).any(axis=1)
        if differs.any():
            return records[: differs.argmax()]
        if count >= most:
            return records
        count *= 4


def _entity_groups(numbers: _NumberStream, partitioned: bool) -> EntityGroups:
    groups = {}
    if partitioned:
        ghosts = int(numbers.take("size", 2)[1])
        numbers.take("i4", 2 * ghosts)
    for dim, count in enumerate(numbers.take("size", 4).tolist()):
        for _ in range(count):
            entity = int(numbers.take("i4")[0])
            parent_dim = dim
            if partitioned:
                parent_dim = numbers.take("i4", 2)[0]
                numbers.take_list()  # Its partitions.
            numbers.take("f8", 6 if dim else 3)
            # The sign gives an orientation. A border between partitions repeats the groups of what
            # it cuts.
            tags = np.unique(np.abs(numbers.take_list())).tolist()
            groups[dim, entity] = tags if parent_dim == dim else []
            if dim:
                numbers.take_list()  # The entities that bound it.
    return groups


def _nodes_4(numbers: _NumberStream) -> tuple[np.ndarray, np.ndarray]:
    """The nodes' numbers and points, in format 4.1."""
    tags = [np.empty(0, int)]
    points = [np.empty((0, 3))]
    for _ in range(numbers.take("size", 4)[0]):
        dim, _, parametric = numbers.take("i4", 3).tolist()
        count = numbers.take_count()
        width = 3 + dim * parametric
        tags.append(numbers.take("size", count))
        points.append(numbers.take("f8", count * width).reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(numbers: _NumberStream, entities: EntityGroups) -> Iterator[Block]:
    for _ in range(numbers.take("size", 4)[0]):
        dim, entity, kind = numbers.take("i4", 3).tolist()
        count = numbers.take_count()
        shape, nodes = _type(kind)
        rows = numbers.take("size", count * (nodes + 1)).reshape(count, nodes + 1)[:, 1:]
        for number in entities.get((dim, entity)) or [0]:
            yield Block(shape, rows, number)
