"""Make and refine Firedrake meshes: gather the marks, bisect in netgen, distribute afresh."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..common.errors import InputError
from ..common.parallel import anywhere, collect_rows, fetch_rows, from_root, gather_rows, on_root
from ..common.stack import entry_point
from ..geometry.arrays import (
    MeshArrays,
    cell_sizes,
    extent_of,
    middle_of,
    precision_of,
    signed_volumes,
    too_small_to_refine,
)
from ..geometry.sizes import BodySize, body_sizes
from ..geometry.sources import Source, first_mesh
from .bisection import Bisection, interpolate_to_fine
from .distribution import mesh_of
from .origins import accept_mesh, is_curved, origin


@entry_point
def make_mesh(
    domain: Source | fd.MeshGeometry,
    *,
    maxh: float | None = None,
    scale: float | None = None,
    contact: str | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> fd.MeshGeometry:
    """A Firedrake mesh that keeps the domain's names, and its geometry for `refine`.

    `domain` is a `Domain`, a built-in shape's name, a path, or a netgen mesh or geometry.
    The keywords override a `Domain`'s own.
    """
    if isinstance(domain, fd.MeshGeometry):
        for key, value in {"maxh": maxh, "scale": scale, "contact": contact}.items():
            if value is not None:
                raise InputError(f"{key}: has no effect on a Firedrake mesh.")
        accept_mesh(domain)
        return domain
    return mesh_of(on_root(comm, lambda: Bisection(first_mesh(domain, maxh, scale, contact))), comm)


@entry_point
def refine(mesh: fd.MeshGeometry, marks: fd.Function) -> fd.MeshGeometry:
    """A new mesh, in which the cells where the DG0 field `marks` is 1 are bisected."""
    accept_mesh(mesh)
    if not is_cell_field(marks) or marks.function_space().mesh() is not mesh:
        raise InputError("marks: must be a DG0 Function on the mesh that is to be refined.")
    if anywhere(mesh.comm, ~np.isin(marks.dat.data_ro, (0, 1))):
        raise InputError("marks: must be 0 or 1 on each cell. mark() makes such a field from an indicator.")
    record = origin(mesh)
    marked_rows = gather_rows(mesh.comm, record.cells[marks.dat.data_ro != 0])
    on_root(mesh.comm, lambda: _require_above_floor(record.whole.arrays, marked_rows))
    return mesh_of(bisect(mesh, marks).bisection, mesh.comm)


def _require_above_floor(mesh: MeshArrays, rows: np.ndarray) -> None:
    points, cells = mesh.points, mesh.cells[rows]
    sizes, precisions = cell_sizes(signed_volumes(points, cells), mesh.dim), precision_of(points)[cells].max(axis=1)
    if (small := too_small_to_refine(sizes, precisions, extent_of(points))).any():
        raise InputError(
            f"marks: the cell at {middle_of(points, cells[small.argmax()])} is as small as the precision of its "
            "coordinates allows, and cannot be refined."
        )


@dataclass(frozen=True)
class Refinement:
    """On rank 0: the refined mesh, and a column for each carried field at its vertices."""

    bisection: Bisection | None = None
    carried: np.ndarray | None = None


def bisect(
    mesh: fd.MeshGeometry,
    marks: fd.Function,
    carry: Sequence[fd.Function] = (),
    placing: Callable[[], AbstractContextManager[None]] = nullcontext,
) -> Refinement:
    """Refine on rank 0, and interpolate the CG1 fields in `carry` to the new vertices.

    `placing` gives the context in which they are moved onto the geometry.
    """
    record = origin(mesh)
    marked_rows = gather_rows(mesh.comm, record.cells[marks.dat.data_ro != 0])
    values = [collect_rows(mesh.comm, record.vertices, field.dat.data_ro) for field in carry]

    def work() -> Refinement:
        bisection = record.whole.bisection
        parents = bisection.refine(marked_rows)
        carried = (
            interpolate_to_fine(record.whole.arrays, bisection.arrays, parents, np.stack(values, 1)) if carry else None
        )
        with placing():
            bisection.place_vertices()
        return Refinement(bisection, carried)

    return on_root(mesh.comm, work) or Refinement()


def bulges(mesh: fd.MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """On every rank, the `Bisection.bulges` of the whole mesh."""
    if not is_curved(mesh):
        return np.empty((0, 2), np.int32), np.empty((0, mesh.geometric_dimension))
    return from_root(mesh.comm, lambda: origin(mesh).whole.bisection.bulges())


def sizes_of_bodies(mesh: fd.MeshGeometry) -> list[BodySize]:
    """On every rank. There are none unless refinement follows a geometry."""
    if not is_curved(mesh):
        return []
    record = origin(mesh)
    return from_root(
        mesh.comm, lambda: body_sizes(record.whole.first, record.whole.arrays, lambda: record.whole.bisection.bulges())
    )


def is_cell_field(field: object) -> bool:
    """Whether it is a scalar DG0 Function."""
    return isinstance(field, fd.Function) and field.ufl_element().degree() == 0 and not field.ufl_shape


def vertex_fields(mesh: fd.MeshGeometry, table: np.ndarray | None) -> list[fd.Function]:
    """A CG1 field for each column of rank 0's table."""
    space = fd.FunctionSpace(mesh, "CG", 1)
    fields = []
    for column in fetch_rows(mesh.comm, table, origin(mesh).vertices).T:
        fields.append(fd.Function(space))
        fields[-1].dat.data_wo[:] = column
    return fields
