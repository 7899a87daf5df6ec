"""Carry CG1 fields from one subdivided mesh to the next, straight from rank to rank."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..common.parallel import collect_rows, fetch_rows
from ..geometry.simplices import BarycentricMaps
from .origins import origin
from .subdivision import Subdivision


def from_graded_vertices(mesh: fd.MeshGeometry, table: np.ndarray | None) -> np.ndarray:
    """Extend the rows that rank 0 has for the graded vertices to a row for each owned node."""
    record = origin(mesh)
    subdivision = record.subdivision
    if subdivision is None:
        return fetch_rows(mesh.comm, table, record.vertices)
    at_corners = _at_corners(subdivision, table, mesh.comm)
    at_lattice = subdivision.lattice.points_of(at_corners.swapaxes(0, 1))
    return subdivision.to_nodes(at_lattice.swapaxes(0, 1))[: len(record.coordinates)]


def from_subdivided(
    fields: Sequence[fd.Function],
    mesh: fd.MeshGeometry,
    ancestors: np.ndarray | None,
    places: np.ndarray | None,
) -> np.ndarray:
    """The fields' values at the owned nodes of a later `mesh`, with a column for each field.

    Rank 0 has the `ancestors` of that mesh's graded cells in the fields' graded mesh, and the
    `places` that its graded vertices had there, before they were moved onto the geometry.
    """
    comm = mesh.comm
    earlier = fields[0].function_space().mesh()
    old = origin(earlier).subdivision
    new = origin(mesh).subdivision
    assert old is not None and new is not None

    holders = np.column_stack([np.full(len(old.rows), comm.rank), np.arange(len(old.rows))])
    holders = collect_rows(comm, old.rows, holders)
    ranks, parents = fetch_rows(comm, None if ancestors is None else holders[ancestors], new.rows).T
    wanted, ancestor = np.unique(ranks << 32 | parents, return_inverse=True)
    asked = comm.alltoall([wanted[wanted >> 32 == rank] & (2**32 - 1) for rank in range(comm.size)])

    def from_holders(values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        return np.concatenate(comm.alltoall([values[nodes[own]] for own in asked]))

    points = earlier.coordinates.dat.data_ro_with_halos
    corners = from_holders(points, old.nodes[:, : old.lattice.dim + 1])
    maps = BarycentricMaps(corners[ancestor])
    new_corners = _at_corners(new, places, comm).swapaxes(0, 1)
    in_ancestor = np.stack([maps.coordinates(corner) for corner in new_corners]).clip(0, 1)

    # Any one parent that has a node will do.
    hosts = new.to_nodes(np.arange(new.nodes.size).reshape(new.nodes.shape))
    parent, point = np.divmod(hosts[: len(origin(mesh).coordinates)], new.nodes.shape[1])
    barycentric = new.lattice.points_of(in_ancestor)[point, parent]
    around, weights = old.lattice.points_around(barycentric)

    columns = []
    for field in fields:
        at_lattice = from_holders(field.dat.data_ro_with_halos, old.nodes)
        columns.append(np.einsum("ij,ij->i", at_lattice[ancestor[parent, None], around], weights))
    return np.column_stack(columns)


def _at_corners(subdivision: Subdivision, table: np.ndarray | None, comm: MPI.Comm) -> np.ndarray:
    """The rows of rank 0's `table` at the parents' corners, as (parents, corners, columns)."""
    rows = fetch_rows(comm, table, subdivision.corner_rows.ravel())
    return rows.reshape(*subdivision.corner_rows.shape, rows.shape[1])
