"""Between whole meshes on rank 0 and distributed Firedrake meshes. It relies on Firedrake's internals."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.cython import dmcommon
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..errors import InputError
from ..parallel import anywhere, fetch_rows, gather_rows, on_root
from .adoption import adopted
from .arrays import FirstMesh, Group, facets_of, find_rows
from .canonical import Tagged, assemble_mesh, canonical_order
from .morton import in_morton_order
from .shortcuts import shortcuts
from .soundness import sound_mesh
from .vol import has_geometry

_ORIGIN = "_firedrake_sparse_origin"
_HELD: list[PETSc.IS] = []
_LABELS = {"region": dmcommon.CELL_SETS_LABEL, "boundary": dmcommon.FACE_SETS_LABEL}


@dataclass
class Origin:
    """Ties a Firedrake mesh to the arrays that it stands for. What is typed Any is on rank 0 only."""

    arrays: Any
    # The row in `arrays` of each cell and each vertex that this rank owns.
    cells: np.ndarray
    vertices: np.ndarray
    # Where those vertices were, since users may move them.
    coordinates: np.ndarray
    # Whether refinement follows a geometry, so that the facets only approximate the boundary.
    curved: bool = False
    bisection: Any = None
    # The way here: the first mesh, and the cells marked on each level since.
    first: Any = None
    marks: list[np.ndarray] = field(default_factory=list)
    # The numbers and names of the regions and of the boundaries.
    tags: dict[str, list[tuple[int, str]]] = field(default_factory=dict)
    # Why a name that the file has cannot be used.
    faults: dict[str, str] = field(default_factory=dict)


def distribute(arrays: Any, comm: MPI.Comm) -> fd.MeshGeometry:
    """Give each rank an equal run of the cells of rank 0's `MeshArrays`, along a Morton curve."""
    hold_world(comm)
    dim, regions, boundaries = comm.bcast(arrays and (arrays.dim, arrays.regions, arrays.boundaries))
    points, cells, rows = np.empty((0, dim)), np.empty((0, dim + 1), np.int32), np.empty(0, np.int32)
    if arrays is not None:
        points, cells, rows = in_morton_order(arrays)

    # Edges and faces are made after the distribution, so that rank 0 never holds them all.
    # PETSc cannot do that if a rank is left without cells.
    late = comm.bcast(1 < comm.size <= len(cells))
    plex = PETSc.DMPlex().createFromCellList(dim, cells, points, interpolate=not late, comm=comm)
    if comm.size > 1:
        plex.getPartitioner().setType("simple")
        rows = _migrate(plex.distribute(overlap=0), rows)
    if late:
        plex.interpolate()
    with shortcuts():
        mesh = fd.Mesh(plex, reorder=False, distribution_parameters={"partition": False}, comm=comm)
    if comm.size > 1:
        rows = _migrate(mesh.topology.sfBC, rows)

    closure = mesh.cell_closure
    cell_rows, corner_rows = rows[closure[:, -1]], rows[closure[:, : dim + 1]]
    _label(mesh, "region", regions, closure[:, -1], fetch_rows(comm, arrays and arrays.cell_parts, cell_rows))
    _label_facets(mesh, boundaries, corner_rows, *comm.bcast(arrays and (arrays.facets, arrays.facet_parts)))

    space = mesh.coordinates.function_space()
    vertex_rows = np.empty(space.node_set.total_size, np.int32)
    vertex_rows[space.cell_node_map().values_with_halo] = corner_rows
    owned = cell_rows[: mesh.cell_set.size], vertex_rows[: space.node_set.size]
    setattr(mesh, _ORIGIN, Origin(arrays, *owned, mesh.coordinates.dat.data_ro.copy(), **_named(regions, boundaries)))
    return mesh


def _named(regions: tuple[Group, ...], boundaries: tuple[Group, ...]) -> dict[str, Any]:
    """The `tags` and `faults` of an `Origin`."""
    kinds = {"region": regions, "boundary": boundaries}
    return {
        "tags": {kind: [(g.number, g.name) for g in groups if not g.fault] for kind, groups in kinds.items()},
        "faults": {group.name: group.fault for group in regions if group.fault},
    }


def hold_world(comm: MPI.Comm) -> None:
    """Keep one PETSc object alive for good, so that a parallel program cannot hang as it exits.

    PetscFinalize collects garbage, collectively, but only on the ranks where some object is still alive.
    """
    if comm.size > 1 and comm.size == MPI.COMM_WORLD.size and not _HELD:
        _HELD.append(PETSc.IS().createStride(0, comm=PETSc.COMM_WORLD))
        _HELD[0].incRef()
        PETSc.garbage_cleanup(PETSc.COMM_WORLD)


def origin(mesh: fd.MeshGeometry) -> Origin:
    """The mesh's arrays. A mesh that was made elsewhere is gathered the first time."""
    if _ORIGIN not in vars(mesh):
        setattr(mesh, _ORIGIN, _gather(mesh))
    return getattr(mesh, _ORIGIN)


def is_curved(mesh: fd.MeshGeometry) -> bool:
    return _has_origin(mesh) and origin(mesh).curved


def faults(mesh: fd.MeshGeometry) -> dict[str, str]:
    return origin(mesh).faults if _has_origin(mesh) else {}


def _has_origin(mesh: fd.MeshGeometry) -> bool:
    return _ORIGIN in vars(mesh) or hasattr(mesh, "netgen_mesh")


def tags(mesh: fd.MeshGeometry, kind: str) -> list[tuple[int, str]]:
    """The number and name of each "region" or "boundary". A name may be empty, or shared."""
    return origin(mesh).tags[kind] if _has_origin(mesh) else _own_tags(mesh, kind)


def _own_tags(mesh: fd.MeshGeometry, kind: str) -> list[tuple[int, str]]:
    plex, label = mesh.topology_dm, _LABELS[kind]
    local = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    names = {}
    if netgen_mesh := getattr(mesh, "netgen_mesh", None):
        names = dict(enumerate(netgen_mesh.GetRegionNames(codim=int(kind == "boundary")), start=1))
    names = mesh.comm.bcast({number: name for number, name in names.items() if name != "default"})
    return [(number, names.get(number, "")) for number in sorted(set(mesh.comm.allreduce(local))) if number > 0]


def cells_in(mesh: fd.MeshGeometry, numbers: list[int]) -> np.ndarray:
    """Whether each local cell, halo included, is in one of these regions."""
    return np.isin(mesh.cell_closure[:, -1], _labelled(mesh, "region", numbers))


def facets_in(mesh: fd.MeshGeometry, numbers: list[int]) -> np.ndarray:
    """Whether the facet opposite each corner of each owned cell is in one of these boundaries."""
    return np.isin(_facet_points(mesh)[: mesh.cell_set.size], _labelled(mesh, "boundary", numbers))


def exterior_facets(mesh: fd.MeshGeometry) -> np.ndarray:
    """Whether the facet opposite each corner of each owned cell is on the boundary."""
    plex = mesh.topology_dm
    exterior = plex.getStratumIS("exterior_facets", 1).indices if plex.getStratumSize("exterior_facets", 1) else []
    return np.isin(_facet_points(mesh)[: mesh.cell_set.size], exterior)


def flag_nodes(space: fd.FunctionSpace, nodes: np.ndarray) -> np.ndarray:
    """Whether each owned node is among the local `nodes` of this rank, or of any other."""
    flags = fd.Function(space).dat
    flags.data_with_halos[nodes] = 1
    flags.local_to_global_begin(fd.MAX)
    flags.local_to_global_end(fd.MAX)
    return flags.data_ro > 0


def accept_mesh(mesh: Any) -> None:
    """For each mesh that a user hands over. If its vertices have been moved, its arrays follow."""
    _require_simplices(mesh)
    if _ORIGIN in vars(mesh) and anywhere(mesh.comm, origin(mesh).coordinates != mesh.coordinates.dat.data_ro):
        if origin(mesh).curved and mesh.comm.rank == 0:
            warnings.warn("the mesh has been moved, so refinement no longer follows its curved boundary.", stacklevel=4)
        setattr(mesh, _ORIGIN, _gather(mesh))


def _require_simplices(mesh: Any) -> None:
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError(f"mesh: expected a Firedrake mesh, not {mesh!r}. make_mesh() builds one from a domain.")
    cell = mesh.ufl_cell()
    if not cell.is_simplex or cell.topological_dimension < 2:
        raise InputError(f"mesh: its cells are of type {cell}. Only triangles and tetrahedra are supported.")
    element = mesh.ufl_coordinate_element()
    is_linear = (element.family(), element.degree()) == ("Lagrange", 1)
    if mesh.geometric_dimension != cell.topological_dimension or not is_linear:
        raise InputError("mesh: periodic meshes, surfaces in space and cells of higher order are not supported.")


def _facet_points(mesh: fd.MeshGeometry) -> np.ndarray:
    return mesh.cell_closure[:, -2 - mesh.geometric_dimension : -1]


def _labelled(mesh: fd.MeshGeometry, kind: str, numbers: list[int]) -> np.ndarray:
    plex, label = mesh.topology_dm, _LABELS[kind]
    strata = [plex.getStratumIS(label, number).indices for number in numbers if plex.getStratumSize(label, number)]
    return np.concatenate([np.empty(0, PETSc.IntType), *strata])


def _migrate(star_forest: PETSc.SF, values: np.ndarray) -> np.ndarray:
    """Move a value for each cell and vertex along with them."""
    root_count, leaves, _ = star_forest.getGraph()
    roots, moved = np.zeros(root_count, np.int32), np.zeros(leaves.max(initial=-1) + 1, np.int32)
    roots[: len(values)] = values
    star_forest.bcastBegin(MPI.INT32_T, roots, moved, MPI.REPLACE)
    star_forest.bcastEnd(MPI.INT32_T, roots, moved, MPI.REPLACE)
    return moved


def _label(mesh: fd.MeshGeometry, kind: str, groups: tuple[Group, ...], points: np.ndarray, parts: np.ndarray) -> None:
    mesh.topology_dm.createLabel(_LABELS[kind])
    label = mesh.topology_dm.getLabel(_LABELS[kind])
    for number in sorted({group.number for group in groups}):
        members = [part for group in groups if group.number == number for part in group.parts]
        chosen = np.sort(points[np.isin(parts, members)]).astype(PETSc.IntType)
        if chosen.size:
            label.setStratumIS(number, PETSc.IS().createGeneral(chosen, comm=PETSc.COMM_SELF))


def _label_facets(
    mesh: fd.MeshGeometry, groups: tuple[Group, ...], corner_rows: np.ndarray, facets: np.ndarray, parts: np.ndarray
) -> None:
    dim = mesh.geometric_dimension
    on_facet = np.isin(corner_rows, facets, kind="table")
    near = np.flatnonzero(sum(column.astype(np.int8) for column in on_facet.T) >= dim)
    points, first = np.unique(_facet_points(mesh)[near], return_index=True)
    place = find_rows(np.sort(facets, axis=1), np.sort(facets_of(corner_rows[near]).reshape(-1, dim)[first], axis=1))
    _label(mesh, "boundary", groups, points[place >= 0], parts[place[place >= 0]])
    for kind in (mesh.exterior_facets, mesh.interior_facets):
        kind.unique_markers = sorted({group.number for group in groups})
    # DirichletBC finds its nodes through the facets' edges and vertices.
    mesh.topology_dm.labelComplete(mesh.topology_dm.getLabel(_LABELS["boundary"]))


def _gather(mesh: fd.MeshGeometry) -> Origin:
    comm, space = mesh.comm, fd.FunctionSpace(mesh, "CG", 1)
    corners = space.dof_dset.lgmap.indices[space.cell_node_map().values]
    netgen_mesh = getattr(mesh, "netgen_mesh", None)
    if netgen_mesh is not None and not _own_tags(mesh, "region"):  # ngsPETSc does not label a single region.
        cells = mesh.cell_closure[:, -1]
        _label(mesh, "region", (Group(1, "", (1,)),), cells, np.ones(len(cells), int))
    found = {kind: tags(mesh, kind) if _ORIGIN in vars(mesh) else _own_tags(mesh, kind) for kind in _LABELS}

    def tagged(kind: str, simplices: np.ndarray, chosen: dict[int, np.ndarray]) -> Tagged:
        rows = np.concatenate([simplices[mask] for mask in chosen.values()])
        numbers = np.repeat(list(chosen), [mask.sum() for mask in chosen.values()])
        return Tagged(gather_rows(comm, rows), gather_rows(comm, numbers), dict(found[kind]))

    regions = {number: cells_in(mesh, [number])[: len(corners)] for number, _ in found["region"]}
    boundaries = {number: facets_in(mesh, [number]) for number, _ in found["boundary"]}
    cells = tagged("region", corners, {0: np.ones(len(corners), bool)} | regions)
    facets = tagged("boundary", facets_of(corners), {0: np.zeros(corners.shape, bool)} | boundaries)
    points, all_corners = gather_rows(comm, mesh.coordinates.dat.data_ro), gather_rows(comm, corners)

    def match() -> tuple[FirstMesh, np.ndarray, np.ndarray]:
        if netgen_mesh is not None and _ORIGIN not in vars(mesh):
            if same := adopted(netgen_mesh, points, all_corners):
                return same
            if has_geometry(netgen_mesh):
                warnings.warn("the mesh differs from its netgen mesh, so refinement follows no curve.", stacklevel=2)
        try:
            arrays = sound_mesh(assemble_mesh(points, cells, facets), "apart")
        except InputError as error:
            raise InputError(f"mesh: {error}") from None
        vertex_rows = np.argsort(canonical_order(points)).astype(np.int32)
        cell_rows = find_rows(np.sort(arrays.cells, axis=1), np.sort(vertex_rows[all_corners], axis=1))
        return FirstMesh(arrays), cell_rows.astype(np.int32), vertex_rows

    first, cell_rows, vertex_rows = on_root(comm, match) or (None, None, None)
    curved, named = comm.bcast(first and (first.vol is not None, _named(first.arrays.regions, first.arrays.boundaries)))

    def own(rows: np.ndarray | None, count: int) -> np.ndarray:
        return fetch_rows(comm, rows, (comm.exscan(count) or 0) + np.arange(count))

    owned = own(cell_rows, len(corners)), own(vertex_rows, space.node_set.size)
    coordinates = mesh.coordinates.dat.data_ro.copy()
    return Origin(
        first and first.arrays, *owned, coordinates, curved, first=first, tags=named["tags"] if curved else found
    )
