"""Gmsh files, versions 2.2 and 4.1, text and binary."""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import meshio
import numpy as np

from ..errors import InputError
from ..text import decode
from .arrays import MeshArrays, extent_of, is_level
from .canonical import Tagged, assemble_mesh

_SIMPLICES = {1: "line", 2: "triangle", 3: "tetra"}
_PLURALS = {"quad": "quadrilaterals", "hexahedron": "hexahedra", "wedge": "prisms", "pyramid": "pyramids"}
_SECTION_START = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")

# The physical groups of each geometrical entity, by its dimension and number.
EntityGroups = dict[tuple[int, int], list[int]]


def read_gmsh(content: bytes) -> MeshArrays:
    """Cells of higher order are reduced to their corners, and periodic links are ignored."""
    if not re.search(rb"\$MeshFormat\s+[\d.]+[ \t]+1\b", content[:4096]):
        content = decode(content).encode()
    sections = _sections(content)
    try:
        version, binary, word = sections["MeshFormat"].split()[:3]
        if version.startswith(b"2"):
            entities = None
            if binary == b"1":
                sections["Nodes"] = _without_gaps(sections["Nodes"])
        elif version == b"4.1":
            entities = _entity_groups(sections["Entities"], binary == b"1", int(word)) if "Entities" in sections else {}
        else:
            raise InputError(f"Gmsh format {decode(version)} is not supported. Save it as 2.2 or 4.1.")
        if "PartitionedEntities" in sections:
            raise InputError("the mesh is partitioned. Save it unpartitioned; it is distributed here.")
        mesh = _nodes_and_elements(sections)
    except InputError:
        raise
    except (meshio.ReadError, ValueError, LookupError, AssertionError, OverflowError, MemoryError) as error:
        raise InputError(f"the Gmsh file is damaged or truncated ({type(error).__name__}: {error}).") from None

    dim = max((block.dim for block in mesh.cells if len(block)), default=0)
    if dim < 2:
        raise InputError(
            "it has no triangles or tetrahedra. If it has physical groups, give the surface or volume one."
        )
    for block in mesh.cells:
        shape = block.type.rstrip("0123456789")
        if block.dim == dim and shape != _SIMPLICES[dim]:
            raise InputError(
                f"it has {_PLURALS.get(shape, shape)} (cell type {block.type!r}). "
                "Only triangles and tetrahedra are supported: mesh it without recombining."
            )
    names = _names(sections.get("PhysicalNames", b""))
    cells, facets = (_tagged(mesh, d, entities, names.get(d, {})) for d in (dim, dim - 1))
    if min(cells.simplices.min(), facets.simplices.min(initial=0)) < 0:
        raise InputError("an element refers to a node that the file does not have.")
    if dim == 2:
        used = mesh.points[np.unique(cells.simplices)]
        if np.isfinite(used).all() and not is_level(used[:, 2], extent_of(used)):
            raise InputError(
                "its triangles do not lie in a plane z = constant, and it has no tetrahedra. "
                "For a solid, mesh the volume (gmsh -3) and give it a physical group."
            )
    return assemble_mesh(mesh.points[:, :dim], cells, facets)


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
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise InputError(f"the file is truncated: it has no ${name} section.")
    return sections


def _nodes_and_elements(sections: dict[str, bytes]) -> meshio.Mesh:
    # meshio gets no other section: it keeps one physical group per entity, and fails if only some have one.
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        path = Path(folder, "bare.msh")
        with path.open("wb") as file:
            for name in ("MeshFormat", "Nodes", "Elements"):
                file.writelines([f"${name}\n".encode(), sections[name], f"$End{name}\n".encode()])
        return meshio.gmsh.read(path)


def _without_gaps(nodes: bytes) -> bytes:
    """Fill the gaps in a binary 2.2 file's node numbers with unused nodes, since meshio requires 1, 2, 3, ..."""
    count, _, body = nodes.partition(b"\n")
    given = np.frombuffer(body, [("number", "i4"), ("point", "f8", 3)], int(count))
    filled = np.zeros(given["number"].max(), given.dtype)
    filled["number"] = np.arange(1, len(filled) + 1)
    filled[given["number"] - 1] = given
    return b"%d\n%s\n" % (len(filled), filled.tobytes())


def _names(section: bytes) -> dict[int, dict[int, str]]:
    names: dict[int, dict[int, str]] = {}
    for dim, number, name in re.findall(r'^\s*(\d)\s+(\d+)\s+"(.*)"', decode(section), re.MULTILINE):
        names.setdefault(int(dim), {})[int(number)] = name
    return names


def _entity_groups(section: bytes, binary: bool, word: int) -> EntityGroups:
    stream, tokens = io.BytesIO(section), iter(section.split())

    def take(kind: str, count: int = 1) -> list:
        if binary:
            return np.frombuffer(stream.read(count * int(kind[1:])), kind, count).tolist()
        return np.fromiter(map(float, tokens), float, count).astype(kind).tolist()

    size, groups = f"u{word}", {}
    for dim, count in enumerate(take(size, 4)):
        for _ in range(count):
            (entity,) = take("i4")
            take("f8", 6 if dim else 3)
            # The sign gives an orientation.
            groups[dim, entity] = [abs(number) for number in take("i4", *take(size))]
            if dim:
                take("i4", *take(size))
    return groups


def _tagged(mesh: meshio.Mesh, dim: int, entities: EntityGroups | None, names: dict[int, str]) -> Tagged:
    simplices, numbers = [np.empty((0, dim + 1), int)], [np.empty(0, int)]
    for index, block in enumerate(mesh.cells):
        if not block.type.startswith(_SIMPLICES[dim]) or not len(block):
            continue
        if entities is not None:
            tags = entities.get((dim, int(mesh.cell_data["gmsh:geometrical"][index][0]))) or [0]
        else:
            tags = [mesh.cell_data["gmsh:physical"][index] if "gmsh:physical" in mesh.cell_data else 0]
        for tag in tags:
            simplices.append(block.data[:, : dim + 1])
            numbers.append(np.abs(np.broadcast_to(tag, len(block))))
    return Tagged(np.concatenate(simplices), np.concatenate(numbers), names)
