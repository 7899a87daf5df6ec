"""How a mesh's bodies and sides compare with its geometry. The functions are collective."""

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..common.parallel import from_root, total
from ..geometry.arrays import normals_of, signed_volumes
from ..geometry.facet_sizes import facet_part_sizes
from ..geometry.opening import closed
from ..geometry.sizes import BodySize, body_sizes, part_sizes
from .bending import Bulges
from .graded import sum_by_graded_cell
from .origins import is_curved, origin


def bulges(mesh: fd.MeshGeometry) -> Bulges:
    """Return the `Bisection.bulges` of the graded mesh, on every rank."""
    if not is_curved(mesh):
        return np.empty((0, 2), np.int32), np.empty((0, mesh.geometric_dimension))
    return from_root(mesh.comm, lambda: origin(mesh).whole.bisection.bulges())


def sizes_of_bodies(mesh: fd.MeshGeometry) -> list[BodySize]:
    """The bodies' sizes, on every rank. There are none unless refinement follows a geometry."""
    if not is_curved(mesh):
        return []
    record = origin(mesh)
    subdivision = record.subdivision
    meshed = None
    if subdivision is not None:
        cells = subdivision.child_nodes.reshape(-1, subdivision.lattice.dim + 1)
        volumes = np.abs(signed_volumes(mesh.coordinates.dat.data_ro_with_halos, cells))
        meshed = _by_part(mesh.comm, subdivision.parts.repeat(record.child_count), volumes)

    def compare() -> list[BodySize]:
        whole = record.whole
        return body_sizes(whole.first, whole.arrays, lambda: whole.bisection.bulges(), meshed)

    return from_root(mesh.comm, compare)


def true_size_of(mesh: fd.MeshGeometry, volumes: np.ndarray) -> float:
    """The size in the geometry of a region, whose cells have these `volumes`. Others have 0."""
    if not is_curved(mesh):
        return total(mesh.comm, volumes)
    graded = sum_by_graded_cell(mesh, volumes)

    def of_parts() -> float:
        whole = origin(mesh).whole
        _, true = part_sizes(whole.first, whole.arrays, lambda: whole.bisection.bulges())
        return float(true[np.unique(whole.arrays.cell_parts[graded > 0]) - 1].sum())

    return from_root(mesh.comm, of_parts)


def sizes_of_facet_parts(mesh: fd.MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """The meshed and the true size of each part of the facets. Part k has the index k − 1."""
    record = origin(mesh)

    def of_graded_mesh() -> tuple[np.ndarray, np.ndarray]:
        whole = record.whole
        return facet_part_sizes(
            whole.first, closed(whole.arrays), lambda: whole.bisection.closed_bulges()
        )

    meshed, true = from_root(mesh.comm, of_graded_mesh)
    subdivision = record.subdivision
    if subdivision is not None and record.curved:
        owned = subdivision.owns_facet
        corners = mesh.coordinates.dat.data_ro_with_halos[subdivision.facets[owned]]
        sizes = np.linalg.norm(normals_of(corners), axis=1)
        meshed = _by_part(mesh.comm, subdivision.facet_parts[owned], sizes)
    return meshed, true


def _by_part(comm: MPI.Comm, parts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    count = max(comm.allgather(int(parts.max(initial=0)))) + 1
    return comm.allreduce(np.bincount(parts, sizes, count))[1:]
