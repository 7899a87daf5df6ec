"""The parts of a CAD file, with their names and colours."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from netgen import occ

from ..common.warning import warn
from .arrays import extent_of, format_point, tree_of
from .cad import CadPart, Shape, box_of, distinct, pieces_of, sides_of
from .labels import Label, signature

# A label is a shape's if their signatures differ by less than this share of its length. Two
# releases of OpenCASCADE may mend a faulty edge differently.
_MATCH = 1e-2
# Shapes whose signatures are equally near within this share of the file's extent coincide, and all
# get the label.
_TIE = 1e-9


def read_parts(path: Path) -> list[CadPart]:
    """Every root and placed instance. The geometry's own shape is only the first root."""
    geometry = occ.OCCGeometry(str(path))

    def leaves(node: "occ.OCCAssemblyNode") -> Iterator[CadPart]:
        if not node.is_assembly and node.shape is not None:
            yield CadPart(node.shape)
        for child in node.children:
            yield from leaves(child)

    tree = geometry.GetAssemblyTree()
    return (tree and list(leaves(tree))) or [CadPart(geometry.shape)]


def with_labels(parts: Sequence[CadPart], labels: Sequence[Label], scale: float) -> list[CadPart]:
    """Name and paint the parts' shapes.

    `scale` is that of the user's coordinates, which messages give.
    """
    is_flat = not any(part.shape.solids for part in parts)
    names: dict[int, list[str]] = defaultdict(list)
    for dim in (3, 2, 1):
        members = [
            (index, shape)
            for index, part in enumerate(parts)
            for shape in _members(part.shape, dim)
        ]
        for _, shape in members:
            shape.col = None  # netgen's own reader finds only some of the colours.
        if not members or (dim == 1 and not is_flat):
            continue
        own = [label for label in labels if label.dim == dim and any(label.signature)]
        for label, row in _matches(own, [shape for _, shape in members], scale):
            index, shape = members[row]
            names[index] += label.part_names
            if label.name and not shape.name:
                shape.name = label.name
            if label.colour:
                shape.col = tuple(value / 255 for value in bytes.fromhex(label.colour[1:]))
    return [
        CadPart(part.shape, list(dict.fromkeys(names[index]))) for index, part in enumerate(parts)
    ]


def colours_of(shape: Shape) -> dict[str, list[int]]:
    """The numbers of the faces in each colour. One that has none of its own has its solid's."""
    inherited = {
        side: solid.col
        for solid in pieces_of(shape)
        if shape.solids and solid.col
        for side in solid.faces
    }
    found: dict[str, list[int]] = {}
    for number, side in enumerate(sides_of(shape), start=1):
        colour = side.col or inherited.get(side)
        if colour:
            code = "#" + bytes(round(255 * value) for value in colour[:3]).hex()
            found.setdefault(code, []).append(number)
    return found


def _members(shape: Shape, dim: int) -> list[Shape]:
    return distinct({1: shape.edges, 2: shape.faces, 3: shape.solids}[dim])


def _matches(
    labels: Sequence[Label], shapes: Sequence[Shape], scale: float
) -> Iterator[tuple[Label, int]]:
    """Each label with the index of each of its shapes. All have one dimension."""
    if not labels:
        return
    extent = extent_of(box_of(occ.Compound(shapes)))
    tree = tree_of(np.array([_signature(shape, labels[0].dim) for shape in shapes]))
    wanted = np.array([label.signature for label in labels])
    distances = tree.query(wanted)[0]
    is_found = distances < _MATCH * np.abs(wanted[:, [0, *range(4, 13)]]).max(axis=1)
    for index in np.flatnonzero(is_found).tolist():
        for row in tree.query_ball_point(wanted[index], distances[index] + _TIE * extent):
            yield labels[index], row
    if not is_found.all():
        where = format_point(scale * wanted[~is_found][0, 1:4], scale * extent)
        warn(
            "domain",
            f"{np.count_nonzero(~is_found)} of its names and colours belong to shapes that netgen "
            f"did not read, or read differently, and are left out. One is at {where}.",
        )


def _signature(shape: Shape, dim: int) -> tuple[float, ...]:
    matrix = shape.inertia
    inertia = [matrix[row, column] for row in range(3) for column in range(3)]
    return signature(dim, shape.mass, shape.center, inertia)
