"""The formats that meshio reads: XDMF, VTU, VTK, Medit and Nastran. Text is first put into the form that it expects."""

import contextlib
import io
import re
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np

from ...common.errors import InputError
from ...common.text import decode, decode_numbers
from ...inputs.domain import format_of
from .elements import Block, Elements
from .xdmf import single_grids

# Of several integer arrays, the first of these gives the numbers.
_USUAL = ("gmsh:physical", "medit:ref", "nastran:ref", "region", "material", "mat_id", "cellentityids", "subdomain")
# An array with more values than this numbers the cells themselves.
_MOST_GROUPS = 1000
_SHAPES = {"tetra": "tetra", "triangle": "triangle", "curve": "line", "line": "line", "vertex": "vertex"} | {
    "quad": "quad", "pixel": "quad", "hex": "hexahedron", "voxel": "hexahedron", "wedge": "wedge", "prism": "wedge",
    "pyramid": "pyramid", "polygon": "polygon", "polyhedron": "polyhedron",
}  # fmt: skip
_MEDIT_CORNERS = {
    "Edges": 2, "Triangles": 3, "Quadrilaterals": 4, "Tetrahedra": 4, "Pyramids": 5, "Prisms": 6, "Hexahedra": 8,
}  # fmt: skip
_MEDIT = "|".join(["Vertices", *_MEDIT_CORNERS])
# Nastran's elements, as the card that meshio knows and its corners.
_NASTRAN = {
    "CTETRA": ("CTETRA", 4), "CPYRA": ("CPYRAM", 5), "CPENTA": ("CPENTA", 6), "CHEXA": ("CHEXA", 8),
    "CTRIA(?!X)|CTRAX|CPLST[NS][36]": ("CTRIA3", 3), "CQUAD|CSHEAR|CPLST[NS][48]": ("CQUAD4", 4),
    "CBAR|CBEAM|CROD": ("CROD", 2),
}  # fmt: skip


def read_elements(content: bytes, path: Path) -> Elements:
    grids = meshes_in(content, path)
    if any(not np.array_equal(grid.points, grids[0].points) for grid in grids[1:]):
        raise InputError("it has several grids with nodes of their own. Save the one that is the domain.")
    return _elements(grids)


def meshes_in(content: bytes, path: Path) -> list[meshio.Mesh]:
    """Of a VTK, VTU or XDMF file, with their arrays."""
    if (suffix := format_of(path)) == ".xdmf":
        return [_read(meshio.xdmf.read, ElementTree.tostring(grid)) for grid in single_grids(content, path.parent)]
    return [_read_vtk(content) if suffix == ".vtk" else _read_vtu(content)]


def _read_vtk(content: bytes) -> meshio.Mesh:
    if not re.search(rb"(?im)^BINARY", content[:512]):
        content = decode_numbers(content).encode()
    # Gmsh ends a binary file without the line end that meshio asks for.
    mesh = _read(meshio.vtk.read, content + b"\n")
    # In version 5 the count is that of the offsets, which is one more.
    announced = re.search(rb"\nCELLS\s+(\d+)\s+\d+\s+(OFFSETS)?", content)
    if announced and int(announced[1]) - bool(announced[2]) != sum(map(len, mesh.cells)):
        raise InputError("the file is truncated: it has fewer cells than it announces.")
    return mesh


def _read_vtu(content: bytes) -> meshio.Mesh:
    if b"AppendedData" not in content:
        content = re.sub(r"\A\s*<\?xml.*?\?>", "", decode_numbers(content)).encode()
    if content.count(b"<Piece") > 1:  # meshio keeps the cells of the last one only.
        raise InputError("it has several pieces. Merge them first, with ParaView's Merge Blocks for instance.")
    return _read(meshio.vtu.read, content)


def read_medit(content: bytes, binary: bool) -> Elements:
    if not binary:
        text = re.sub(r"#.*", "", decode_numbers(content))
        if not (dimension := re.search(r"\bDimension\s+(\d)", text)):
            raise InputError("it is not a Medit mesh, or is truncated: it has no Dimension.")
        lines = ["MeshVersionFormatted 2", dimension[0]]
        for name, order, count, body in re.findall(rf"\b({_MEDIT})([PQ]\d)?\s+(\d+)\s+([-+.\deE\s]*)(?:\s|\Z)", text):
            if order:  # An element's corners come first, and its tag last.
                rows = np.array(body.split()).reshape(int(count), -1)
                body = " ".join(rows[:, [*range(_MEDIT_CORNERS[name]), -1]].ravel())
            lines += [name, count, body]
        lines.append("End\n")
        content = "\n".join(lines).encode()
    return _elements([_read(meshio.medit.read, content, ".meshb" if binary else ".mesh")])


def read_nastran(content: bytes) -> Elements:
    text = re.sub(r"\$.*", "", decode(content).upper()).expandtabs()
    _, began, bulk = text.rpartition("BEGIN BULK")
    if began and "ENDDATA" not in bulk:
        raise InputError("the file is truncated: ENDDATA is missing.")
    lines = ["BEGIN BULK", *_plain_cards(bulk.partition("ENDDATA")[0]), "ENDDATA\n"]
    return _elements([_read(meshio.nastran.read, "\n".join(lines).encode())])


def _plain_cards(bulk: str) -> Iterator[str]:
    """Nodes and elements in free format. meshio would skip those that it does not know, and leave holes."""
    has_systems = "CORD" in bulk
    for card in re.split(r"\n(?=[A-Z])", bulk):
        keyword, fields = re.match(r"\w*", card)[0], []  # type: ignore[index]
        for line in filter(str.strip, card.splitlines()):
            width = 16 if "*" in line.split(",")[0][:8] else 8
            found = (
                line.split(",")[1:] if "," in line else [line[start : start + width] for start in range(8, 72, width)]
            )
            fields += [*map(str.strip, found), *[""] * 8][: 64 // width]
        if keyword in ("INCLUDE", "CTRIAX6", "CTRIAX") or "=" in card:
            raise InputError(f"its {keyword} cards are not supported. List all nodes and elements in one file.")
        if keyword == "GRID":
            if "." not in card and "," in card and fields[5]:
                raise InputError(f"node {fields[0]} has too many numbers. It may be written with a decimal comma.")
            if has_systems and fields[1].strip("0"):
                raise InputError(f"node {fields[0]} is in the coordinate system {fields[1]}. Save it in the basic one.")
            yield ",".join(["GRID", fields[0], "", *(value.replace("D", "E") or "0." for value in fields[2:5])])
        for pattern, (known, corners) in _NASTRAN.items():
            if re.match(pattern, keyword):
                yield ",".join([known, fields[0], fields[1] or "0", *fields[2 : 2 + corners]])


def _read(reader: Callable[[str], meshio.Mesh], content: bytes, suffix: str = "") -> meshio.Mesh:
    with tempfile.NamedTemporaryFile(suffix=suffix) as file, contextlib.redirect_stderr(io.StringIO()) as said:
        Path(file.name).write_bytes(content)
        mesh = reader(file.name)
    if skipped := re.search(r"cannot handle\s+\(type\s+(\d+)", said.getvalue()):
        raise InputError(f"it has cells of VTK's type {skipped[1]}. Only triangles and tetrahedra are supported.")
    return mesh


def _elements(meshes: list[meshio.Mesh]) -> Elements:
    """The meshes share their points. Each integer array's values are groups, by the name ARRAY=VALUE."""
    found = Elements(meshes[0].points)
    arrays: dict[int, dict[str, list[tuple[Block, np.ndarray]]]] = {}
    for mesh in meshes:
        blocks = [Block(_shape(block.type), block.data) for block in mesh.cells]
        found.blocks += blocks
        for name, values in mesh.cell_data.items():
            for block, own in zip(blocks, values, strict=True):
                if _holds_tags(name, own):
                    arrays.setdefault(block.dim, {}).setdefault(name, []).append((block, own.ravel().astype(int)))
        for name, entry in mesh.field_data.items():
            if np.shape(entry) == (2,):
                found.names[int(entry[1]), int(entry[0])] = name
    for dim in arrays.keys() & {found.dim, found.dim - 1}:
        _add_arrays(found, dim, arrays[dim])
    if not any(block.dim == found.dim - 1 and np.any(block.numbers) for block in found.blocks):
        marks = {name: own.ravel() for name, own in meshes[0].point_data.items() if _holds_tags(name, own)}
        for name, own in marks.items():
            if len(values := np.unique(own[own > 0]).astype(int)) <= _MOST_GROUPS:
                found.node_sets |= {f"{name}={value}": np.flatnonzero(own == value) for value in values.tolist()}
    return found


def _add_arrays(found: Elements, dim: int, arrays: Mapping[str, list[tuple[Block, np.ndarray]]]) -> None:
    """The first array's positive values are numbers too. A facet with the value 0 has no tag."""
    ranks = {name: _USUAL.index(name.lower()) if name.lower() in _USUAL else len(_USUAL) for name in arrays}
    first = True
    for name in sorted(arrays, key=ranks.__getitem__):
        values = np.unique(np.concatenate([own for _, own in arrays[name]])).tolist()
        if len(values) > _MOST_GROUPS:
            continue
        if first:
            found.blocks += [Block(block.shape, block.rows, own.clip(0)) for block, own in arrays[name]]
        for value in values:
            if first and value > 0:
                found.names.setdefault((dim, value), f"{name}={value}")
            elif value > 0 or (dim == found.dim and len(values) > 1):
                chosen = (Block(block.shape, block.rows[own == value]) for block, own in arrays[name])
                found.add_set(str(value) if first else f"{name}={value}", chosen)
        first = False


def _holds_tags(name: str, values: np.ndarray) -> bool:
    if values.size != len(values) or name.startswith(("vtk", "gmsh:geometrical", "gmsh:dim_tags")):
        return False
    return values.dtype.kind in "iu" or (name.lower() in _USUAL and bool((values == values.round()).all()))


def _shape(kind: str) -> str:
    for word, shape in _SHAPES.items():
        if word in kind.lower().replace("quadratic", ""):
            return shape
    raise InputError(f"it has cells of type {kind}. Only triangles and tetrahedra are supported.")
