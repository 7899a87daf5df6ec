"""Make and refine Firedrake meshes: gather the marks, bisect in netgen, build afresh."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..common.errors import InputError
from ..common.parallel import anywhere, collect_rows, fetch_rows, from_root, gather_rows, on_root
from ..common.stack import entry_point
from ..geometry.arrays import (
    MeshArrays,
    cells_at_floor,
    middle_of,
    signed_volumes,
)
from ..geometry.sizes import BodySize, body_sizes
from ..geometry.sources import Source, first_mesh
from .bisection import Bisection, interpolate_to_fine
from .distribution import mesh_of
from .origins import Whole, accept_mesh, is_curved, origin

Placing = Callable[[], AbstractContextManager[None]]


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
        raise InputError(
            "marks: must be 0 or 1 on each cell. mark() makes such a field from an indicator."
        )
    record = origin(mesh)
    marked_rows = gather_rows(mesh.comm, record.cells[marks.dat.data_ro != 0])
    on_root(mesh.comm, lambda: _require_above_floor(record.whole.arrays, marked_rows))
    refiner = refiner_of(mesh)
    bisect(refiner, marks)
    return refined_mesh(refiner, mesh.comm)[0]


def _require_above_floor(mesh: MeshArrays, rows: np.ndarray) -> None:
    points = mesh.points
    cells = mesh.cells[rows]
    small = cells_at_floor(replace(mesh, cells=cells), signed_volumes(points, cells))
    if small.any():
        raise InputError(
            f"marks: the cell at {middle_of(points, cells[small.argmax()])} is as small as the "
            "precision of its coordinates allows, and cannot be refined."
        )


class Refiner:
    """A bisection on rank 0, with a column at its vertices for each field that is `carried` along.

    `placing` gives the context in which new vertices are moved onto the geometry.
    """

    def __init__(self, whole: Whole, carried: np.ndarray, placing: Placing = nullcontext) -> None:
        self.bisection = whole.bisection
        self.carried = carried
        self._placing = placing
        self.coarse = whole.arrays
        self._carried_before = carried

    @property
    def arrays(self) -> MeshArrays:
        return self.bisection.arrays

    def refine(self, marked: np.ndarray) -> np.ndarray:
        """Refine the marked cells, and return each new cell's parent."""
        self.coarse = self.arrays
        self._carried_before = self.carried
        parents = self.bisection.refine(marked)
        self.carried = interpolate_to_fine(self.coarse, self.arrays, parents, self.carried)
        with self._placing():
            self.bisection.place_vertices()
        return parents

    def undo(self) -> None:
        """Take back the last refinement. netgen cannot, so the next one replays the others."""
        self.carried = self._carried_before
        self.bisection = Bisection.stored(
            self.bisection.first, self.bisection.marks[:-1], self.coarse
        )


def refiner_of(
    mesh: fd.MeshGeometry, carry: Sequence[fd.Function] = (), placing: Placing = nullcontext
) -> Refiner | None:
    """Only rank 0 gets one. `carry` has CG1 fields."""
    record = origin(mesh)
    own = np.column_stack(
        [np.empty((len(record.vertices), 0)), *(field.dat.data_ro for field in carry)]
    )
    carried = collect_rows(mesh.comm, record.vertices, own)
    return Refiner(record.on_root, carried, placing) if record.on_root else None


def bisect(refiner: Refiner | None, marks: fd.Function) -> None:
    marked_rows = gather_rows(
        marks.comm, origin(marks.function_space().mesh()).cells[marks.dat.data_ro != 0]
    )
    on_root(marks.comm, lambda: refiner and refiner.refine(marked_rows))


def refined_mesh(
    refiner: Refiner | None, comm: MPI.Comm
) -> tuple[fd.MeshGeometry, list[fd.Function]]:
    """The mesh that the refiner has reached, and the fields that were carried to it."""
    mesh = mesh_of(refiner.bisection if refiner else None, comm)
    space = fd.FunctionSpace(mesh, "CG", 1)
    fields = []
    for column in fetch_rows(comm, refiner.carried if refiner else None, origin(mesh).vertices).T:
        fields.append(fd.Function(space))
        fields[-1].dat.data_wo[:] = column
    return mesh, fields


def bulges(mesh: fd.MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """Return the `Bisection.bulges` of the whole mesh, on every rank."""
    if not is_curved(mesh):
        return np.empty((0, 2), np.int32), np.empty((0, mesh.geometric_dimension))
    return from_root(mesh.comm, lambda: origin(mesh).whole.bisection.bulges())


def sizes_of_bodies(mesh: fd.MeshGeometry) -> list[BodySize]:
    """The bodies' sizes, on every rank. There are none unless refinement follows a geometry."""
    if not is_curved(mesh):
        return []
    record = origin(mesh)
    return from_root(
        mesh.comm,
        lambda: body_sizes(
            record.whole.first, record.whole.arrays, lambda: record.whole.bisection.bulges()
        ),
    )


def is_cell_field(field: object) -> bool:
    """Whether it is a scalar DG0 Function."""
    return (
        isinstance(field, fd.Function) and field.ufl_element().degree() == 0 and not field.ufl_shape
    )
