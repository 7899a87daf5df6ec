"""From a whole mesh on rank 0 to a Firedrake mesh on every rank. PETSc never sees the whole."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..geometry.arrays import Group, facets_of, find_rows
from .bisection import Bisection
from .internals import local_mesh, prepare_compiling
from .origins import Names, Origin, Whole, remember
from .partition import Share, share_of
from .topology import Topology, owned_in_order, ownership_of, topology_from

_HELD: list[PETSc.IS] = []


def hold_world(comm: MPI.Comm) -> None:
    """Keep one PETSc object alive for good, so that a parallel program cannot hang as it exits.

    PetscFinalize collects garbage, collectively, but only on the ranks where some object is still
    alive.
    """
    if comm.size > 1 and comm.size == MPI.COMM_WORLD.size and not _HELD:
        _HELD.append(PETSc.IS().createStride(0, comm=PETSc.COMM_WORLD))
        _HELD[0].incRef()
        PETSc.garbage_cleanup(PETSc.COMM_WORLD)


def mesh_of(bisection: Bisection | None, comm: MPI.Comm) -> fd.MeshGeometry:
    """The mesh that rank 0's bisection has reached.

    Each rank builds its own part, halo included.
    """
    hold_world(comm)
    prepare_compiling(comm)
    arrays = bisection.arrays if bisection else None
    regions, boundaries, facets, facet_parts = comm.bcast(
        arrays and (arrays.regions, arrays.boundaries, arrays.facets, arrays.facet_parts)
    )
    share = share_of(arrays, comm)
    topology = topology_from(share.cells, len(share.points))
    ownership = ownership_of(topology, share, comm)
    points, places = _listed_facets(topology, share, facets)
    labels = {
        "region": _by_number(regions, np.arange(len(share.cells)), share.cell_parts),
        "boundary": _by_number(boundaries, points, facet_parts[places]),
    }
    mesh = local_mesh(topology, ownership, share.points, labels, comm)

    cells, vertices = (owned_in_order(ownership, topology.strata[dim]) for dim in (topology.dim, 0))
    whole = (
        Whole(bisection.arrays, bisection.first, list(bisection.marks), bisection)
        if bisection
        else None
    )
    curved = comm.bcast(bisection and bisection.first.follows_geometry)
    names = Names.of(regions, boundaries)
    remember(
        mesh,
        Origin(
            whole,
            share.cell_rows[cells],
            share.vertex_rows[vertices],
            share.points[vertices],
            curved,
            names,
        ),
    )
    return mesh


def _by_number(
    groups: Sequence[Group], points: np.ndarray, parts: np.ndarray
) -> dict[int, np.ndarray]:
    members: dict[int, list[int]] = {
        number: [] for number in sorted({group.number for group in groups})
    }
    for group in groups:
        members[group.number] += group.parts
    return {number: points[np.isin(parts, own)] for number, own in members.items()}


def _listed_facets(
    topology: Topology, share: Share, facets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The points of those of the whole mesh's `facets` that this rank has, and their rows."""
    dim = topology.dim
    on_facet = np.isin(share.vertex_rows, facets).astype(np.int8)
    near = np.flatnonzero(sum(on_facet.take(corner) for corner in share.cells.T) >= dim)
    points, first = np.unique(topology.facets[near], return_index=True)
    corners = facets_of(share.vertex_rows[share.cells[near]]).reshape(-1, dim)[first]
    places = find_rows(np.sort(facets, axis=1), np.sort(corners, axis=1))
    return points[places >= 0], places[places >= 0]
