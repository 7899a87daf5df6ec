"""netgen's .vol format, which holds a mesh together with its geometry."""

import tempfile
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from netgen import meshing, occ
from netgen.geom2d import SplineGeometry

from ..common.errors import InputError
from ..inputs.values import DEFAULT
from .arrays import FirstMesh, Group, Splines
from .cad import require_level
from .canonical import Tagged, assemble_mesh, require_proper_cells, require_size
from .frames import UNCHANGED, Frame
from .generating import sizes_of
from .netgen_arrays import cell_records, topology_of


def first_mesh_from_vol(
    vol: bytes, splines: Splines = None, curved: bool = True, frame: Frame = UNCHANGED
) -> FirstMesh:
    """Without a geometry, or with `curved` off, the boundary stays as it is meshed."""
    mesh = _read_vol(vol)
    if mesh.dim not in (2, 3) or not len(cell_records(mesh)):
        raise InputError("it has no triangles in 2D or tetrahedra in 3D. A 3D geometry must be a closed solid.")
    if (cell_records(mesh)["type"] != cell_records(mesh)["type"][0]).any() or _corner_count(mesh) != mesh.dim + 1:
        raise InputError("it has quadrilaterals, prisms or hexahedra. Only triangles and tetrahedra are supported.")
    require_size(len(cell_records(mesh)), "mesh")
    if mesh.dim == 2 and isinstance(mesh.GetGeometry(), occ.OCCGeometry):
        require_level(mesh.GetGeometry().shape)
    topology = topology_of(mesh, frame)
    if not 0 <= topology.cells.min() <= topology.cells.max() < len(topology.points):
        raise InputError("an element refers to a node that the file does not have.")
    materials = dict(enumerate(mesh.GetRegionNames(codim=0), start=1))
    regions = {part: (part, _given(materials.get(part))) for part in np.unique(topology.cell_parts).tolist()}
    if mesh.dim == 3:
        sides = [(face.bc, _given(face.bcname)) for face in mesh.FaceDescriptors()]
    else:
        # A .vol file keeps the edges' names, but not the bc numbers that splines gave them.
        geometry = _spline_geometry(splines)
        sides = [
            (geometry.GetSpline(edge.edgenr - 1).bc if geometry else part, _given(edge.name))
            for part, edge in enumerate(mesh.EdgeDescriptors(), start=1)
        ]
    boundaries = {
        part: sides[part - 1] if part <= len(sides) and sides[part - 1][0] > 0 else (part, "")
        for part in np.unique(topology.facet_parts).tolist()
    }
    corners_only = len(np.unique(topology.cells)) == len(topology.points)
    if curved and corners_only and (splines is not None or _holds_geometry(vol)):
        require_proper_cells(topology.points, topology.cells)
        arrays = replace(topology, regions=_group_parts(regions), boundaries=_group_parts(boundaries))
        own = sizes_of(mesh.GetGeometry()) if isinstance(mesh.GetGeometry(), occ.OCCGeometry) else []
        sizes = tuple(size * frame.scale**mesh.dim for size in own) if len(own) == len(regions) else ()
        return FirstMesh(arrays, vol, splines, frame, sizes=sizes)

    def tagged(simplices: np.ndarray, parts: np.ndarray, tags: dict[int, tuple[int, str]]) -> Tagged:
        numbers = np.array([tags.get(part, (0,))[0] for part in range(max(tags, default=0) + 1)])
        return Tagged(simplices, numbers[parts], dict(tags.values()))

    cells = tagged(topology.cells, topology.cell_parts, regions)
    facets = tagged(topology.facets, topology.facet_parts, boundaries)
    return FirstMesh(assemble_mesh(topology.points, cells, facets))


def to_vol(mesh: meshing.Mesh) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mesh.vol")
        mesh.Save(str(path))
        return path.read_bytes()


def with_geometry(first: FirstMesh) -> meshing.Mesh:
    """The netgen mesh, ready to be refined towards its curved boundary."""
    assert first.vol is not None
    mesh = _read_vol(first.vol)
    if first.splines is not None:
        mesh.SetGeometry(_spline_geometry(first.splines))
    return mesh


def _read_vol(vol: bytes) -> meshing.Mesh:
    with tempfile.NamedTemporaryFile(suffix=".vol") as file:
        Path(file.name).write_bytes(vol)
        mesh = meshing.Mesh()
        mesh.Load(file.name)
    if not _holds_geometry(vol):
        # It would adopt whichever geometry this process meshed last.
        mesh.SetGeometry(None)
    return mesh


def has_geometry(mesh: meshing.Mesh) -> bool:
    return type(mesh.GetGeometry()) not in (type(None), meshing.NetgenGeometry)


def _holds_geometry(vol: bytes) -> bool:
    return bool(vol.partition(b"endmesh")[2].strip())


def _spline_geometry(splines: Splines) -> SplineGeometry | None:
    if not isinstance(splines, str):
        return splines
    with tempfile.NamedTemporaryFile(suffix=".in2d") as file:
        Path(file.name).write_text(splines + "\n", encoding="utf-8")
        return SplineGeometry(file.name)


def _corner_count(mesh: meshing.Mesh) -> int:
    return meshing.ElementNV[cell_records(mesh)["type"][0]]


def _given(name: str | None) -> str:
    """netgen calls whatever has no name "default"."""
    return "" if name in (None, DEFAULT) else str(name)


def _group_parts(numbers_and_names: Mapping[int, tuple[int, str]]) -> tuple[Group, ...]:
    """The groups that result from giving each part a number and a name."""
    parts = defaultdict(list)
    for part, (number, name) in numbers_and_names.items():
        parts[number, name].append(part)
    return tuple(Group(number, name, tuple(members)) for (number, name), members in sorted(parts.items()))
