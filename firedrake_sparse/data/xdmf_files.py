"""The grids of an XDMF file: which are steps in time, and which are pieces of one mesh.

meshio reads each grid.
"""

import re
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import meshio
import numpy as np
import vtkmodules.vtkCommonDataModel as vtk  # noqa: N813

from ..common.errors import InputError
from ..geometry.formats.exchange import meshes_in
from ..inputs.companions import parse_xdmf
from .cells import grid_of_blocks, sample_cell
from .pieces import Array, Piece, chosen_name, chosen_step, scalar_arrays

# How FEniCS and meshio end a pointer to another grid's mesh, as in /*[self::Topology or
# self::Geometry].
_CHOICE_OF_CHILDREN = re.compile(r"/\*\[(self::\w+(?: or self::\w+)*)\]$")
# References lead through at most so many others. More of them go round in a circle.
_MOST_REFERENCES = 8
# VTK's type for each of meshio's names of cells.
_CELL_TYPES = {
    "vertex": vtk.VTK_VERTEX,
    "line": vtk.VTK_LINE,
    "line3": vtk.VTK_QUADRATIC_EDGE,
    "triangle": vtk.VTK_TRIANGLE,
    "triangle6": vtk.VTK_QUADRATIC_TRIANGLE,
    "quad": vtk.VTK_QUAD,
    "quad8": vtk.VTK_QUADRATIC_QUAD,
    "quad9": vtk.VTK_BIQUADRATIC_QUAD,
    "tetra": vtk.VTK_TETRA,
    "tetra10": vtk.VTK_QUADRATIC_TETRA,
    "pyramid": vtk.VTK_PYRAMID,
    "pyramid13": vtk.VTK_QUADRATIC_PYRAMID,
    "wedge": vtk.VTK_WEDGE,
    "wedge15": vtk.VTK_QUADRATIC_WEDGE,
    "hexahedron": vtk.VTK_HEXAHEDRON,
    "hexahedron20": vtk.VTK_QUADRATIC_HEXAHEDRON,
    "hexahedron27": vtk.VTK_TRIQUADRATIC_HEXAHEDRON,
}


@dataclass(frozen=True)
class _Leaf:
    """A grid that has cells, and its time if it has one.

    `whole` is the spatial collection of which it is a piece.
    """

    grid: Element
    time: float | None
    whole: Element


def read_xdmf(
    content: bytes, path: Path, name: str | None, time: float | None
) -> tuple[list[Piece], tuple[str, ...]]:
    """Return the pieces at this time, and a note on the time.

    The array with this name decides which times there are.
    """
    document = _Document(parse_xdmf(content), path)
    leaves = [
        leaf
        for grid in document.root.findall("Domain/Grid")
        for leaf in document.leaves(grid, None, None)
    ]
    if not leaves:
        raise InputError("it has no grid with a Topology and a Geometry.")
    if name is not None:
        leaves = _with_array(leaves, name)
    times = sorted({leaf.time for leaf in leaves if leaf.time is not None})
    step, notes = chosen_step(times, time)
    if step is not None:
        leaves = [leaf for leaf in leaves if leaf.time in (None, times[step])]
    pieces = [document.piece(leaf.grid) for leaf in leaves]
    _require_one_field(leaves, pieces, name)
    return pieces, notes


def _with_array(leaves: list[_Leaf], name: str) -> list[_Leaf]:
    """Return the grids that have this array, or a vector with this component.

    If none has, all stay, so that a message can tell which arrays there are.
    """
    wanted = {name.lower(), re.sub(r"_[xyz]$", "", name.lower())}
    found = []
    for leaf in leaves:
        if any(each.get("Name", "").lower() in wanted for each in leaf.grid.findall("Attribute")):
            found.append(leaf)
    return found or leaves


def _require_one_field(leaves: list[_Leaf], pieces: list[Piece], name: str | None) -> None:
    """Refuse grids that have one array at one time, unless they are a spatial collection's."""
    wholes: dict[str, set[Element]] = {}
    for leaf, piece in zip(leaves, pieces, strict=True):
        for key in piece.arrays:
            wholes.setdefault(key, set()).add(leaf.whole)
    keys = list(wholes) if name is None else [chosen_name(name, list(wholes), [], "scalar array")]
    for key in keys:
        if len(wholes[key]) > 1:
            raise InputError(
                f"several grids have the array {key}, and are neither steps at different times nor "
                "the pieces of a spatial collection. Save the one that is meant."
            )


class _Document:
    """An XDMF file's elements, among which references and inclusions are followed."""

    def __init__(self, root: Element, path: Path) -> None:
        self.root = root
        self._path = path
        # Paths from the top of the document start above its root.
        self._top = Element("top")
        self._top.append(root)

    def leaves(self, grid: Element, time: float | None, whole: Element | None) -> Iterator[_Leaf]:
        """Yield the grids with cells in this one. They inherit this time and this whole."""
        grid_type = grid.get("GridType", "").lower()
        if grid_type == "subset" or "Reference" in grid.attrib:
            raise InputError(
                "it has a grid that is a subset of another, or a reference to one. Save it in full."
            )
        own = grid.find("Time[@Value]")
        if own is not None:
            time = _time(own.attrib["Value"])
        members = grid.findall("Grid")
        if grid_type in ("collection", "tree") and any(map(_is_include, grid)):
            raise InputError(
                "a collection includes its grids from elsewhere. "
                "Save them in the collection itself."
            )
        if not members:
            if grid.find("Topology") is not None or grid.find("Attribute") is not None:
                yield _Leaf(grid, time, grid if whole is None else whole)
        elif grid.get("CollectionType", "").lower() == "temporal":
            for member, member_time in zip(members, self._times(grid, len(members)), strict=True):
                yield from self.leaves(member, member_time, whole)
        else:
            for member in members:
                yield from self.leaves(member, time, grid if whole is None else whole)

    def _times(self, collection: Element, count: int) -> list[float]:
        """Return the times that a temporal collection gives its grids, or else 0, 1, 2, ..."""
        given = collection.find("Time[DataItem]")
        if given is None:
            return [float(step) for step in range(count)]
        item = self._resolved(given)[0]
        if item.get("Format", "XML") != "XML":
            raise InputError(
                "its list of times is in another file. Give each grid a Time of its own."
            )
        numbers = [_time(word) for word in (item.text or "").split()]
        kind = given.get("TimeType", given.get("Type", "")).lower()
        if kind == "hyperslab" and len(numbers) == 3:
            start, stride, _ = numbers
            return [start + stride * step for step in range(count)]
        if kind != "list" or len(numbers) != count:
            raise InputError(
                f"its temporal collection has {count} grids, and no list of as many times."
            )
        return numbers

    def piece(self, grid: Element) -> Piece:
        """Read one grid. One that has no nodes of its own has the document's first."""
        plain = Element("Grid")
        for child in grid:
            parts = self._included(child) if _is_include(child) else [child]
            plain.extend(
                self._resolved(part)
                for part in parts
                if part.tag in ("Topology", "Geometry", "Attribute")
            )
        if plain.find("Geometry") is None:
            plain.extend(map(self._resolved, self.root.findall(".//Geometry")[:1]))
        if len(plain.findall("Topology")) != 1 or len(plain.findall("Geometry")) != 1:
            raise InputError(
                f"its grid {grid.get('Name', '')!r} does not have one Topology and one Geometry."
            )
        for attribute in plain.findall("Attribute"):
            attribute.attrib.setdefault("Center", "Node")
        for item in plain.iter("DataItem"):
            _prepare(item)
        document = Element("Xdmf", Version="3.0")
        SubElement(document, "Domain").append(plain)
        return _piece_of(meshes_in(ElementTree.tostring(document), self._path)[0])

    def _included(self, include: Element) -> list[Element]:
        """Return the elements of this document that an xi:include points to."""
        pointer = include.get("xpointer", "")
        if include.get("href"):
            raise InputError(f"it includes {include.get('href')}. Save all of its XML in one file.")
        by_position = re.fullmatch(r"element\(((?:/\d+)+)\)", pointer)
        if by_position:
            element = self._top
            for position in by_position[1].split("/")[1:]:
                element = element[int(position) - 1]
            return [element]
        path = pointer.removeprefix("xpointer(").removesuffix(")")
        choice = _CHOICE_OF_CHILDREN.search(path)
        if choice is None:
            return [self._find(path)]
        tags = re.findall(r"self::(\w+)", choice[1])
        return [child for child in self._find(path[: choice.start()]) if child.tag in tags]

    def _find(self, path: str) -> Element:
        found = self._top.find(f".{path}") if path.startswith("/") else None
        if found is None:
            raise InputError(f"it refers to {path!r:.100}, which it does not have.")
        return found

    def _resolved(self, element: Element) -> Element:
        """Copy a Topology, a Geometry, an Attribute or a Time, and follow its references."""
        element = self._referred_to(element)
        resolved = Element(element.tag, element.attrib)
        for child in element:
            items = self._included(child) if _is_include(child) else [child]
            resolved.extend(
                deepcopy(self._referred_to(item)) for item in items if item.tag == "DataItem"
            )
        return resolved

    def _referred_to(self, element: Element) -> Element:
        for _ in range(_MOST_REFERENCES):
            reference = element.get("Reference")
            if reference is None:
                return element
            element = self._find((element.text or "").strip() if reference == "XML" else reference)
        raise InputError("its references go round in a circle.")


def _is_include(element: Element) -> bool:
    """Whether the element is an xi:include, in either of XInclude's two namespaces."""
    return element.tag.endswith("/XInclude}include")


def _time(text: str) -> float:
    time = float(text)
    if not np.isfinite(time):
        raise InputError(f"one of its times is {text}.")
    return time


def _prepare(item: Element) -> None:
    """Give a DataItem XDMF's default format, and refuse what meshio would misread."""
    item.attrib.setdefault("Format", "XML")
    if item.get("Format") != "Binary":
        return
    is_big_endian = item.get("Endian") == "Big"
    has_offset = item.get("Seek", "0") != "0"
    is_compressed = item.get("Compression", "Raw") != "Raw"
    if is_big_endian or has_offset or is_compressed:
        raise InputError(
            "its binary data are big-endian, compressed or at an offset. "
            "Save them as HDF5 or as XML."
        )


def _piece_of(mesh: meshio.Mesh) -> Piece:
    """Convert meshio's mesh to VTK's, with its scalar arrays."""
    blocks = []
    for block in mesh.cells:
        if block.type not in _CELL_TYPES:
            raise InputError(f"it has cells of type {block.type}, which are not supported.")
        cell_type = _CELL_TYPES[block.type]
        node_count = sample_cell(cell_type).GetNumberOfPoints()
        if not np.isin(block.data, np.arange(len(mesh.points))).all():
            raise InputError("its cells refer to nodes that it does not have.")
        blocks.append((cell_type, block.data.reshape(-1, node_count)))
    if np.ndim(mesh.points) != 2 or mesh.points.shape[1] not in (2, 3):
        raise InputError(
            "its Geometry does not have a row of two or three coordinates for each node."
        )
    grid = grid_of_blocks(mesh.points, blocks)
    arrays: dict[str, Array] = {}
    for key, values in mesh.point_data.items():
        arrays |= scalar_arrays(key, values, on_cells=False)
    for key, parts in mesh.cell_data.items():
        if key not in mesh.point_data:
            arrays |= scalar_arrays(key, np.concatenate(parts), on_cells=True)
    return Piece(grid, arrays)
