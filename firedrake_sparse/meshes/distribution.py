"""From a whole mesh on rank 0 to a Firedrake mesh on every rank. PETSc never sees the whole."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..common.parallel import from_root
from ..geometry.arrays import Group
from ..geometry.lattice import lattice_of
from .bisection import Bisection
from .internals import local_mesh, prepare_compiling
from .origins import Names, Origin, Whole, remember
from .partition import share_of
from .subdivision import Subdivision, subdivide
from .topology import GHOST, in_order, listed_facets, owned_in_order, ownership_of, topology_from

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


def mesh_of(bisection: Bisection | None, comm: MPI.Comm, subdivisions: int = 0) -> fd.MeshGeometry:
    """The mesh that rank 0's bisection has reached, subdivided so many times.

    Each rank builds its own part, halo included.
    """
    hold_world(comm)
    prepare_compiling(comm)
    arrays = bisection.arrays if bisection else None
    regions, boundaries, facets, facet_parts = comm.bcast(
        arrays and (arrays.regions, arrays.boundaries, arrays.facets, arrays.facet_parts)
    )
    curved = comm.bcast(bisection and bisection.first.follows_geometry)
    interfaces = comm.bcast(bisection and bisection.first.interfaces)
    assert not (interfaces and subdivisions), "the banks of a contact are matched on rank 0"
    graded = share_of(arrays, comm)
    share = graded
    if subdivisions:
        lattice = lattice_of(facets.shape[1], subdivisions)
        bulges = from_root(comm, lambda: cast(Bisection, bisection).bulges())
        fine = subdivide(graded, facets, facet_parts, bulges, lattice, comm)
        share = fine.share
        facets = fine.facets
        facet_parts = fine.facet_parts

    topology = topology_from(share.cells, len(share.points))
    ownership = ownership_of(topology, share, comm)
    points, places = listed_facets(topology, share, facets)
    labels = {
        "region": _by_number(regions, np.arange(len(share.cells)), share.cell_parts),
        "boundary": _by_number(boundaries, points, facet_parts[places]),
    }
    if interfaces:
        banks = comm.bcast(arrays and arrays.opening and arrays.opening.banks)[places]
        labels["bank"] = {bank: points[banks == bank] for bank in range(1, 2 * len(interfaces) + 1)}
    mesh = local_mesh(topology, ownership, share.points, labels, comm)

    cells = owned_in_order(ownership, topology.strata[-1])
    vertices = owned_in_order(ownership, topology.strata[0])
    whole = None
    if bisection:
        whole = Whole(bisection.arrays, bisection.first, list(bisection.marks), bisection)
    record = Origin(
        on_root=whole,
        cells=share.cell_rows[cells],
        vertices=share.vertex_rows[vertices],
        coordinates=share.points[vertices],
        curved=curved,
        names=Names.of(regions, boundaries),
        interfaces=interfaces,
    )
    if subdivisions:
        node_of = _inverse(in_order(ownership, topology.strata[0]))
        edges, offsets = fine.bulges
        subdivision = Subdivision(
            lattice=lattice,
            rows=graded.cell_rows[: graded.owned],
            corner_rows=graded.vertex_rows[graded.cells[: graded.owned]],
            parts=graded.cell_parts[: graded.owned],
            diagonals=fine.diagonals,
            nodes=node_of[fine.at_lattice],
            children=_inverse(cells).reshape(-1, lattice.child_count),
            facets=node_of[facets[places]],
            facet_parts=facet_parts[places],
            owns_facet=ownership.classes[points] != GHOST,
            bulges=(np.sort(node_of[edges], axis=1), offsets),
        )
        record = _with_subdivision(record, subdivision)
    remember(mesh, record)
    return mesh


def _with_subdivision(record: Origin, subdivision: Subdivision) -> Origin:
    """The record of a subdivided mesh, in which only the parents' corners have rows."""
    corners = subdivision.nodes[:, : subdivision.lattice.dim + 1]
    nodes, first = np.unique(corners, return_index=True)
    is_owned = nodes < len(record.coordinates)
    rows = subdivision.corner_rows.ravel()[first[is_owned]]
    return replace(record, vertices=rows, vertex_nodes=nodes[is_owned], subdivision=subdivision)


def _inverse(order: np.ndarray) -> np.ndarray:
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return places


def _by_number(
    groups: Sequence[Group], points: np.ndarray, parts: np.ndarray
) -> dict[int, np.ndarray]:
    members: dict[int, list[int]] = {
        number: [] for number in sorted({group.number for group in groups})
    }
    for group in groups:
        members[group.number] += group.parts
    return {number: points[np.isin(parts, own)] for number, own in members.items()}
