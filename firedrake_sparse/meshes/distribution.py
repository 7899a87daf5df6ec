"""From a whole mesh on rank 0 to a distributed Firedrake mesh."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..common.parallel import fetch_rows
from ..geometry.arrays import Group, facets_of, find_rows
from .bisection import Bisection
from .internals import cell_points, corner_points, facet_points, overlap_forest, owned_cells, set_labels, shortcuts
from .morton import in_morton_order
from .origins import Names, Origin, Whole, remember

_HELD: list[PETSc.IS] = []


def hold_world(comm: MPI.Comm) -> None:
    """Keep one PETSc object alive for good, so that a parallel program cannot hang as it exits.

    PetscFinalize collects garbage, collectively, but only on the ranks where some object is still alive.
    """
    if comm.size > 1 and comm.size == MPI.COMM_WORLD.size and not _HELD:
        _HELD.append(PETSc.IS().createStride(0, comm=PETSc.COMM_WORLD))
        _HELD[0].incRef()
        PETSc.garbage_cleanup(PETSc.COMM_WORLD)


def mesh_of(bisection: Bisection | None, comm: MPI.Comm) -> fd.MeshGeometry:
    """Give each rank an equal run of the cells that rank 0's bisection has reached, along a Morton curve."""
    arrays = bisection.arrays if bisection else None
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
        rows = _migrate(overlap_forest(mesh), rows)

    cell_rows, corner_rows = rows[cell_points(mesh)], rows[corner_points(mesh)]
    parts = fetch_rows(comm, arrays.cell_parts if arrays else None, cell_rows)
    _label(mesh, "region", regions, cell_points(mesh), parts)
    _label_facets(mesh, boundaries, corner_rows, *comm.bcast(arrays and (arrays.facets, arrays.facet_parts)))

    space = mesh.coordinates.function_space()
    vertex_rows = np.empty(space.node_set.total_size, np.int32)
    vertex_rows[space.cell_node_map().values_with_halo] = corner_rows
    owned = cell_rows[: owned_cells(mesh)], vertex_rows[: space.node_set.size]
    whole = Whole(bisection.arrays, bisection.first, list(bisection.marks), bisection) if bisection else None
    curved = comm.bcast(bisection and bisection.first.follows_geometry)
    remember(mesh, Origin(whole, *owned, mesh.coordinates.dat.data_ro.copy(), curved, Names.of(regions, boundaries)))
    return mesh


def _migrate(star_forest: PETSc.SF, values: np.ndarray) -> np.ndarray:
    """Move a value for each cell and vertex along with them."""
    root_count, leaves, _ = star_forest.getGraph()
    roots, moved = np.zeros(root_count, np.int32), np.zeros(leaves.max(initial=-1) + 1, np.int32)
    roots[: len(values)] = values
    star_forest.bcastBegin(MPI.INT32_T, roots, moved, MPI.REPLACE)
    star_forest.bcastEnd(MPI.INT32_T, roots, moved, MPI.REPLACE)
    return moved


def _label(mesh: fd.MeshGeometry, kind: str, groups: tuple[Group, ...], points: np.ndarray, parts: np.ndarray) -> None:
    members: dict[int, list[int]] = {number: [] for number in sorted({group.number for group in groups})}
    for group in groups:
        members[group.number] += group.parts
    set_labels(mesh, kind, {number: points[np.isin(parts, own)] for number, own in members.items()})


def _label_facets(
    mesh: fd.MeshGeometry, groups: tuple[Group, ...], corner_rows: np.ndarray, facets: np.ndarray, parts: np.ndarray
) -> None:
    dim = mesh.geometric_dimension
    on_facet = np.isin(corner_rows, facets, kind="table")
    near = np.flatnonzero(sum(column.astype(np.int8) for column in on_facet.T) >= dim)
    points, first = np.unique(facet_points(mesh)[near], return_index=True)
    place = find_rows(np.sort(facets, axis=1), np.sort(facets_of(corner_rows[near]).reshape(-1, dim)[first], axis=1))
    _label(mesh, "boundary", groups, points[place >= 0], parts[place[place >= 0]])
