"""Make and refine Firedrake meshes: gather the marks, bisect in netgen, build afresh."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..common.errors import InputError
from ..common.parallel import anywhere, gather_rows, on_root
from ..common.stack import entry_point
from ..geometry.arrays import (
    MeshArrays,
    cells_at_floor,
    middle_of,
    signed_volumes,
)
from ..geometry.lattice import children_after
from ..geometry.sources import Source, first_mesh
from ..inputs.contacts import Contact
from .bisection import Bisection, interpolate_to_fine
from .carrying import from_graded_vertices, from_subdivided
from .distribution import mesh_of
from .graded import at_graded_vertices
from .interfaces import opened_bisection, regions_of, require_interfaces
from .origins import Origin, Whole, accept_mesh, origin

Placing = Callable[[], AbstractContextManager[None]]


@entry_point
def make_mesh(
    domain: Source | fd.MeshGeometry,
    *,
    maxh: float | None = None,
    scale: float | None = None,
    contact: str | None = None,
    contacts: Mapping[str, Contact] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> fd.MeshGeometry:
    """A Firedrake mesh that keeps the domain's names, and its geometry for `refine`.

    `domain` is a `Domain`, a built-in shape's name, a path, or a netgen mesh or geometry.
    The keywords override a `Domain`'s own. For a problem with contacts, give its `contacts`.
    """
    between = regions_of(contacts)
    if isinstance(domain, fd.MeshGeometry):
        for key, value in {"maxh": maxh, "scale": scale, "contact": contact}.items():
            if value is not None:
                raise InputError(f"{key}: has no effect on a Firedrake mesh.")
        accept_mesh(domain)
        if between:
            require_interfaces(domain, between)
        return domain

    def first() -> Bisection:
        return opened_bisection(first_mesh(domain, maxh, scale, contact), between)

    return mesh_of(on_root(comm, first), comm)


@entry_point
def refine(mesh: fd.MeshGeometry, marks: fd.Function) -> fd.MeshGeometry:
    """A new mesh, in which the cells where the DG0 field `marks` is 1 are bisected.

    In a subdivided mesh, the graded cells that hold them are bisected, and subdivided as before.
    """
    accept_mesh(mesh)
    if not is_cell_field(marks) or marks.function_space().mesh() is not mesh:
        raise InputError("marks: must be a DG0 Function on the mesh that is to be refined.")
    if anywhere(mesh.comm, ~np.isin(marks.dat.data_ro, (0, 1))):
        raise InputError(
            "marks: must be 0 or 1 on each cell. mark() makes such a field from an indicator."
        )
    record = origin(mesh)
    marked_rows = _marked_rows(marks)
    on_root(mesh.comm, lambda: _require_above_floor(record, marked_rows))
    refiner = refiner_of(mesh)
    bisect(refiner, marks)
    return refined_mesh(refiner, mesh.comm)[0]


def _require_above_floor(record: Origin, rows: np.ndarray) -> None:
    mesh = record.whole.arrays
    points = mesh.points
    cells = mesh.cells[rows]
    volumes = signed_volumes(points, cells) / record.child_count
    small = cells_at_floor(replace(mesh, cells=cells), volumes)
    if small.any():
        raise InputError(
            f"marks: the cell at {middle_of(points, cells[small.argmax()])} is as small as the "
            "precision of its coordinates allows, and cannot be refined."
        )


class Refiner:
    """A bisection on rank 0, with a column at its vertices for each field that is `carried` along.

    `placing` gives the context in which new vertices are moved onto the geometry. The next mesh is
    the bisection's, with so many `subdivisions`. If the last one had some too, `ancestors` has the
    graded cell that each cell was cut from.
    """

    def __init__(
        self, whole: Whole, carried: np.ndarray, subdivisions: int, placing: Placing = nullcontext
    ) -> None:
        self.bisection = whole.bisection
        self.carried = carried
        self.subdivisions = subdivisions
        self.ancestors = np.arange(len(whole.arrays.cells)) if subdivisions else None
        self._placing = placing
        self.coarse = whole.arrays
        self._before = (self.carried, self.ancestors)

    @property
    def arrays(self) -> MeshArrays:
        return self.bisection.arrays

    @property
    def child_count(self) -> int:
        """The number of cells that each of its own becomes."""
        return children_after(self.arrays.dim, self.subdivisions)

    def refine(self, marked: np.ndarray) -> np.ndarray:
        """Refine the marked cells, and return each new cell's parent."""
        self.coarse = self.arrays
        self._before = (self.carried, self.ancestors)
        parents = self.bisection.refine(marked)
        self.carried = interpolate_to_fine(self.coarse, self.arrays, parents, self.carried)
        if self.ancestors is not None:
            self.ancestors = self.ancestors[parents]
        with self._placing():
            self.bisection.place_vertices()
        return parents

    def undo(self) -> None:
        """Take back the last refinement. netgen cannot, so the next one replays the others."""
        self.carried, self.ancestors = self._before
        self.bisection = Bisection.stored(
            self.bisection.first, self.bisection.marks[:-1], self.coarse
        )


def refiner_of(
    mesh: fd.MeshGeometry, carry: Sequence[fd.Function] = (), placing: Placing = nullcontext
) -> Refiner | None:
    """Only rank 0 gets one. `carry` has CG1 fields.

    Those of a subdivided mesh stay on their ranks, and the vertices' places are carried instead.
    """
    record = origin(mesh)
    if record.subdivision:
        carried = record.on_root.arrays.points if record.on_root else np.empty(0)
    else:
        no_columns = np.empty((len(record.vertices), 0))
        own = np.column_stack([no_columns, *(field.dat.data_ro for field in carry)])
        carried = at_graded_vertices(mesh, own)
    if record.on_root is None:
        return None
    return Refiner(record.on_root, carried, record.subdivisions, placing)


def bisect(refiner: Refiner | None, marks: fd.Function) -> None:
    marked_rows = _marked_rows(marks)
    on_root(marks.comm, lambda: refiner and refiner.refine(marked_rows))


def _marked_rows(marks: fd.Function) -> np.ndarray:
    """The graded cells that hold a marked cell, on rank 0."""
    record = origin(marks.function_space().mesh())
    rows = record.cells[marks.dat.data_ro != 0]
    if record.subdivision:
        rows = np.unique(rows // record.child_count)
    return gather_rows(marks.comm, rows)


def refined_mesh(
    refiner: Refiner | None, comm: MPI.Comm, carry: Sequence[fd.Function] = ()
) -> tuple[fd.MeshGeometry, list[fd.Function]]:
    """The mesh that the refiner has reached, and on it the fields that it was made to `carry`."""
    subdivisions = comm.bcast(refiner and refiner.subdivisions)
    mesh = mesh_of(refiner.bisection if refiner else None, comm, subdivisions)
    if not carry:
        return mesh, []
    carried = refiner.carried if refiner else None
    if origin(carry[0].function_space().mesh()).subdivision:
        values = from_subdivided(carry, mesh, refiner.ancestors if refiner else None, carried)
    else:
        values = from_graded_vertices(mesh, carried)
    space = fd.FunctionSpace(mesh, "CG", 1)
    fields = []
    for column in values.T:
        fields.append(fd.Function(space))
        fields[-1].dat.data_wo[:] = column
    return mesh, fields


def is_cell_field(field: object) -> bool:
    """Whether it is a scalar DG0 Function."""
    return (
        isinstance(field, fd.Function) and field.ufl_element().degree() == 0 and not field.ufl_shape
    )
