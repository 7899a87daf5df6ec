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
from .arrays import FirstMesh, Group, MeshArrays, Splines, facets_of, find_rows, middle_of, row_ids
from .cad import require_level
from .canonical import Tagged, assemble_mesh, require_proper_cells, require_size
from .formats.elements import require_usable_coordinates
from .formats.vol_tables import OTHER_CELLS, require_sound_tables
from .frames import UNCHANGED, Frame
from .generating import sizes_of
from .netgen_arrays import cell_records, topology_of

_EMPTY_VOL = b"mesh3d\ndimension\n3\nendmesh\n"


def first_mesh_from_vol(
    vol: bytes, splines: Splines = None, curved: bool = True, frame: Frame = UNCHANGED
) -> FirstMesh:
    """Without a geometry, or with `curved` off, the boundary stays as it is meshed."""
    require_sound_tables(vol)
    mesh = _read_vol(vol)
    topology = _checked_topology(mesh, frame)
    materials = dict(enumerate(mesh.GetRegionNames(codim=0), start=1))
    regions = {
        part: (part, _given(materials.get(part)))
        for part in np.unique(topology.cell_parts).tolist()
    }
    sides = _sides(mesh, splines)
    boundaries = {
        part: sides[part - 1] if part <= len(sides) and sides[part - 1][0] > 0 else (part, "")
        for part in np.unique(topology.facet_parts).tolist()
    }
    corners_only = len(np.unique(topology.cells)) == len(topology.points)
    if curved and corners_only and (splines is not None or has_geometry(mesh)):
        require_proper_cells(topology.points, topology.cells)
        _require_whole_boundary(topology)
        arrays = replace(
            topology, regions=_group_parts(regions), boundaries=_group_parts(boundaries)
        )
        own = (
            sizes_of(mesh.GetGeometry()) if isinstance(mesh.GetGeometry(), occ.OCCGeometry) else []
        )
        sizes = (
            tuple(size * frame.scale**mesh.dim for size in own) if len(own) == len(regions) else ()
        )
        return FirstMesh(arrays, vol, splines, frame, sizes=sizes)
    cells = _tagged(topology.cells, topology.cell_parts, regions)
    facets = _tagged(topology.facets, topology.facet_parts, boundaries)
    return FirstMesh(assemble_mesh(topology.points, cells, facets))


def _checked_topology(mesh: meshing.Mesh, frame: Frame) -> MeshArrays:
    if mesh.dim not in (2, 3) or not len(cell_records(mesh)):
        raise InputError(
            "it has no triangles in 2D or tetrahedra in 3D. A 3D geometry must be a closed solid."
        )
    types = cell_records(mesh)["type"]
    if (types != types[0]).any() or meshing.ElementNV[types[0]] != mesh.dim + 1:
        raise InputError(OTHER_CELLS)
    require_size(len(types), "mesh")
    if mesh.dim == 2 and isinstance(mesh.GetGeometry(), occ.OCCGeometry):
        require_level(mesh.GetGeometry().shape)
    topology = topology_of(mesh, frame)
    if not len(topology.facets):  # netgen's empty array has no columns.
        topology = replace(topology, facets=np.empty((0, mesh.dim), int))
    for simplices in (topology.cells, topology.facets):
        if simplices.size and not 0 <= simplices.min() <= simplices.max() < len(topology.points):
            raise InputError("an element refers to a node that the file does not have.")
    require_usable_coordinates(topology.points)
    return topology


def _require_whole_boundary(topology: MeshArrays) -> None:
    """netgen follows a geometry through the boundary's elements, so none may be missing."""
    sides, ids = row_ids(facets_of(np.sort(topology.cells, axis=1)).reshape(-1, topology.dim))
    outer = sides[np.bincount(ids) == 1]
    is_missing = find_rows(np.sort(topology.facets, axis=1), outer) < 0
    if is_missing.any() or not len(outer):
        facet = outer[is_missing.argmax()] if len(outer) else sides[0]
        raise InputError(
            f"its boundary elements do not match its cells at {middle_of(topology.points, facet)}."
        )


def _sides(mesh: meshing.Mesh, splines: Splines) -> list[tuple[int, str]]:
    """The number and the name of each part of the boundary."""
    if mesh.dim == 3:
        return [(face.bc, _given(face.bcname)) for face in mesh.FaceDescriptors()]
    # A .vol file keeps the edges' names, but not the bc numbers that splines gave them.
    geometry = _spline_geometry(splines)
    return [
        (geometry.GetSpline(edge.edgenr - 1).bc if geometry else part, _given(edge.name))
        for part, edge in enumerate(mesh.EdgeDescriptors(), start=1)
    ]


def _tagged(
    simplices: np.ndarray, parts: np.ndarray, tags: Mapping[int, tuple[int, str]]
) -> Tagged:
    """Give the simplices their parts' numbers and names, which `tags` has for each part."""
    distinct, place = np.unique(parts, return_inverse=True)
    numbers = np.array([tags[part][0] for part in distinct.tolist()], int)
    return Tagged(simplices, numbers[place], dict(tags.values()))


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
    """Load a mesh, with a geometry only if its file holds one.

    netgen gives any other the geometry that this process meshed last. An empty mesh shows which
    that is.
    """
    adopted = _load(_EMPTY_VOL).GetGeometry()
    mesh = _load(vol)
    if not _holds_geometry(vol) or mesh.GetGeometry() is adopted:
        mesh.SetGeometry(None)
    return mesh


def _load(vol: bytes) -> meshing.Mesh:
    with tempfile.NamedTemporaryFile(suffix=".vol") as file:
        Path(file.name).write_bytes(vol)
        mesh = meshing.Mesh()
        mesh.Load(file.name)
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


def _given(name: str | None) -> str:
    """netgen calls whatever has no name "default"."""
    return "" if name in (None, DEFAULT) else str(name)


def _group_parts(numbers_and_names: Mapping[int, tuple[int, str]]) -> tuple[Group, ...]:
    """The groups that result from giving each part a number and a name."""
    parts = defaultdict(list)
    for part, (number, name) in numbers_and_names.items():
        parts[number, name].append(part)
    return tuple(
        Group(number, name, tuple(members)) for (number, name), members in sorted(parts.items())
    )
