"""What the page of `check --view` says about each face: its names, its size and its place."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..geometry.arrays import FirstMesh, extent_of, format_point, normals_of
from ..inputs.units import heading, with_unit
from .content import PageTable
from .labels import Labels
from .roundness import Round, round_of


@dataclass(frozen=True)
class Face:
    """A part of the boundary, with the figures of the whole face that it belongs to."""

    number: int | None
    names: str
    size: float
    rounding: Round | None
    centre: str
    colour: str

    def lines(self, labels: Labels) -> Iterator[str]:
        """Yield what pointing at it says."""
        yield "no number" if self.number is None else f"number {self.number}"
        if self.names:
            yield self.names
        yield with_unit(f"{_size_name(labels)} {self.size:.5g}", labels.of_size(is_side=True))
        if self.rounding:
            yield labels.length_text(self.rounding_text)
        yield labels.length_text(f"centre {self.centre}")
        if self.colour:
            yield f"colour {self.colour}"

    @property
    def rounding_text(self) -> str:
        return f"{self.rounding.measure} {self.rounding.length:.5g}" if self.rounding else ""


def faces_of(first: FirstMesh, true_sizes: np.ndarray) -> dict[int, Face]:
    """Return the face of each part: the group with the lowest number among those that hold it.

    Part k has the size `true_sizes[k − 1]`.
    """
    mesh = first.arrays
    extent = extent_of(mesh.points)
    corners = mesh.points[mesh.facets]
    sizes = np.linalg.norm(normals_of(corners), axis=1)
    centres = corners.mean(axis=1)
    colour_of = {number: code for code, numbers in first.colours.items() for number in numbers}
    faces = {}
    for part in np.unique(mesh.facet_parts).tolist():
        groups = [group for group in mesh.boundaries if part in group.parts]
        face = min(groups, key=lambda group: group.number, default=None)
        parts = np.array(face.parts if face else [part])
        own = np.isin(mesh.facet_parts, parts)
        size = true_sizes[parts[parts <= len(true_sizes)] - 1].sum()
        faces[part] = Face(
            number=face.number if face else None,
            names=", ".join(dict.fromkeys(group.name for group in groups if group.name)),
            size=size,
            rounding=round_of(mesh.points, mesh.facets[own], size),
            centre=format_point(np.average(centres[own], axis=0, weights=sizes[own]), extent),
            colour=colour_of.get(face.number, "") if face else "",
        )
    return faces


def face_table(faces: Sequence[Face], labels: Labels) -> PageTable:
    """List the faces by number. One that was cut into parts with other names has a row for each."""
    in_order = sorted(dict.fromkeys(faces), key=lambda face: face.number or 0)
    rows = [
        [face.number or "", face.names, f"{face.size:.5g}", face.rounding_text, face.centre]
        for face in in_order
    ]
    size = heading(_size_name(labels), labels.of_size(is_side=True))
    lengths = [labels.length_title("if round"), labels.length_title("centre")]
    return PageTable(["number", "names", size, *lengths], rows)


def _size_name(labels: Labels) -> str:
    return "area" if labels.dim == 3 else "length"
