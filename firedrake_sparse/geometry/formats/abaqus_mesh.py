"""The nodes and elements of an Abaqus input file, with each instance in its place."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ...common.errors import InputError
from ..canonical import require_size
from .abaqus_cards import Card, words_of
from .elements import Block, indices_of

_SOLIDS = {
    4: "tetra",
    10: "tetra",
    5: "pyramid",
    6: "wedge",
    15: "wedge",
    8: "hexahedron",
    20: "hexahedron",
    27: "hexahedron",
}
_FLAT = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
# Element types, whose names give their numbers of nodes, and the shapes that those numbers mean.
_FAMILIES = {
    r"[A-Z]*C3D(\d+)": _SOLIDS,
    r"(?:T[23]D|R2D|DCC?1D)(\d)": {2: "line", 3: "line"},
    r"(?:[A-Z]*C2D|CP[ES]G?|D?S|STRI|(?:M|SFM|R|F)3D)(\d)": _FLAT,
}
_BEAM = re.compile(r"B[23]([123])")
_AXISYMMETRIC = re.compile(r"[A-Z]*AX")
# Masses, springs, connectors and the like have no area or volume. Sets may list them all the same.
_WITHOUT_EXTENT = re.compile(
    r"MASS|ROTARY|HEATCAP|SPRING|DASHPOT|CONN|JOINT|PIPE|ELBOW|FRAME|D?GAP|DCOUP|IT[ST]"
)
_CORNERS = {
    "line": 2,
    "triangle": 3,
    "quad": 4,
    "tetra": 4,
    "pyramid": 5,
    "wedge": 6,
    "hexahedron": 8,
}
# Each instance numbers its nodes and elements itself. Their labels here are raised by a multiple of
# this.
LABELS_PER_INSTANCE = 2**32


@dataclass(frozen=True)
class Instance:
    """A part in its place. Whatever is outside all parts belongs to the instance without a name."""

    name: str = ""
    part: str = ""
    offset: int = 0
    placement: Card | None = None

    def labels(self, numbers: np.ndarray) -> np.ndarray:
        if not np.all((numbers >= 0) & (numbers < LABELS_PER_INSTANCE)):
            raise InputError(
                f"the number of a node or an element is not between 0 and {LABELS_PER_INSTANCE:,}."
            )
        return numbers.astype(int) + self.offset

    def placed(self, points: np.ndarray) -> np.ndarray:
        """An instance is moved, and then turned by an angle about the line through two points."""
        if self.placement is None:
            return points
        for index, line in enumerate(self.placement.lines()):
            values = self.placement.numbers(line, float)
            if len(values) > 7 or index > 1:
                raise InputError(
                    f"the instance {self.name} has too many numbers. They may have a decimal comma."
                )
            if index == 0 and len(values) <= 3:
                points = points + _padded(values, 3)
                continue
            start, end, (angle,) = np.split(np.array(_padded(values, 7)), [3, 6])
            if angle == 0:
                continue
            if np.array_equal(start, end):
                raise InputError(
                    f"the instance {self.name} is turned about an axis whose two points are the "
                    "same."
                )
            axis = (end - start) / np.linalg.norm(end - start)
            points = start + Rotation.from_rotvec(axis * angle, degrees=True).apply(points - start)
        return points


class AbaqusMesh:
    """Collects *NODE and *ELEMENT cards.

    An element's row has its label, and then those of its nodes.
    """

    def __init__(self) -> None:
        self._node_labels = [np.empty(0, int)]
        self._points = [np.empty((0, 3))]
        self._rows: dict[str, list[np.ndarray]] = defaultdict(list)
        self._element_labels = [np.empty(0, int)]
        self._element_count = 0

    def add_nodes(self, card: Card, instance: Instance) -> np.ndarray:
        """Add a card's nodes, and return their labels."""
        table = card.table(float)
        if table is None:
            rows = [card.numbers(line, float) for line in card.lines()]
            width = max(map(len, rows), default=0)
            table = np.array([_padded(row, 4) for row in rows]).reshape(-1, 4)
        else:
            width = table.shape[1]
            table = np.pad(table, [(0, 0), (0, max(4 - width, 0))])
        # A normal may follow the coordinates, but not in a file without a decimal point.
        if width > 4 and "." not in card.data:
            raise InputError(
                "its nodes have too many numbers. They may be written with a decimal comma."
            )
        self._node_labels.append(instance.labels(table[:, 0]))
        self._points.append(instance.placed(table[:, 1:4]))
        return self._node_labels[-1]

    def add_elements(self, card: Card, instance: Instance) -> np.ndarray:
        """Add a card's elements, and return their labels."""
        kind = card.required("TYPE").upper()
        if _WITHOUT_EXTENT.match(kind):
            numbers = [
                word for line in card.lines() for word in words_of(line)[:1] if word.isdecimal()
            ]
            labels = instance.labels(np.array(numbers, float))
        else:
            shape, nodes = _shape_of(kind)
            rows = instance.labels(_element_rows(card, kind, nodes))
            # A line's middle node stands between its ends.
            corners = rows[:, [0, 1, -1]] if shape == "line" else rows[:, : 1 + _CORNERS[shape]]
            self._rows[shape].append(corners)
            labels = rows[:, 0]
        self._element_count += len(labels)
        require_size(self._element_count, "mesh")
        self._element_labels.append(labels)
        return labels

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes' labels in order, and their points. Of two lines, the later holds."""
        labels, last = np.unique(np.concatenate(self._node_labels)[::-1], return_index=True)
        return labels, np.concatenate(self._points)[::-1][last]

    def element_labels(self) -> np.ndarray:
        """Return the elements' labels in order, also of those that have no extent."""
        return np.unique(np.concatenate(self._element_labels))

    def blocks(self, node_labels: np.ndarray) -> list[tuple[np.ndarray, Block]]:
        """Return the elements' labels and their corners, for each shape."""
        tables = {shape: np.concatenate(pieces) for shape, pieces in self._rows.items()}
        return [
            (rows[:, 0], Block(shape, indices_of(node_labels, rows[:, 1:])))
            for shape, rows in tables.items()
        ]


def _shape_of(kind: str) -> tuple[str, int]:
    """An element type's shape, and its number of nodes."""
    if _AXISYMMETRIC.match(kind):
        cells = "quadrilaterals" if re.search("AX[48]", kind) else "elements"
        raise InputError(
            f"its {cells} of type {kind:.20} are axisymmetric, which is not supported: as a plane "
            "they would be another body. Revolve the section, and mesh the solid with tetrahedra."
        )
    for family, shapes in _FAMILIES.items():
        match = re.match(family, kind)
        if match and int(match[1]) in shapes:
            return shapes[int(match[1])], int(match[1])
    beam = _BEAM.match(kind)
    if beam:
        return "line", 3 if beam[1] == "2" else 2
    raise InputError(
        f"it has elements of type {kind:.20}. Only triangles and tetrahedra are supported."
    )


def _element_rows(card: Card, kind: str, nodes: int) -> np.ndarray:
    """Return a row for each of a card's elements, which may go on over several lines.

    A beam may have one more node, which orients its section.
    """
    width = 1 + nodes
    widest = width + bool(_BEAM.match(kind))
    table = card.table(int)
    if table is not None and width <= table.shape[1] <= widest:
        return table[:, :width]
    rows = []
    row: list[int] = []
    for line in card.lines():
        row += card.numbers(line, int)
        if len(row) > widest:
            break
        if len(row) >= width:
            rows.append(row[:width])
            row = []
    if row:
        raise InputError(
            f"element {row[0]} does not have the {nodes} nodes of a {kind}. "
            "The file may be truncated."
        )
    return np.array(rows, float).reshape(-1, width)


def _padded(values: list[float], count: int) -> list[float]:
    return (values + [0.0] * count)[:count]
