"""What each Firedrake mesh stands for: its arrays on rank 0, its names, and its refinements."""

import weakref
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import firedrake as fd
import numpy as np

from ..common.errors import InputError
from ..common.parallel import anywhere, fetch_rows, gather_rows, on_root
from ..common.warning import warn
from ..geometry.adoption import adopted
from ..geometry.arrays import FirstMesh, Group, Interface, MeshArrays, facets_of, find_rows
from ..geometry.canonical import Tagged, assemble_mesh, canonical_order
from ..geometry.contact import require_usable_as_it_is
from ..geometry.vol import has_geometry
from .bisection import Bisection
from .internals import (
    cells_in,
    facets_in,
    global_cell_nodes,
    label_as_one_region,
    label_numbers,
    netgen_mesh_of,
)
from .subdivision import Subdivision


@dataclass
class Whole:
    """A mesh's arrays on rank 0, and the cells that each refinement since the `first` marked."""

    arrays: MeshArrays
    first: FirstMesh
    marks: list[np.ndarray] = field(default_factory=list)
    last_used: Bisection | None = None

    @property
    def bisection(self) -> Bisection:
        # The last bisection may have been refined since.
        if self.last_used is None or self.last_used.arrays is not self.arrays:
            self.last_used = Bisection.stored(self.first, self.marks, self.arrays)
        return self.last_used


@dataclass(frozen=True)
class Names:
    """The numbers and names of each "region" and "boundary", and why some cannot be used."""

    tags: dict[str, list[tuple[int, str]]]
    faults: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, regions: Sequence[Group], boundaries: Sequence[Group]) -> "Names":
        kinds = {"region": regions, "boundary": boundaries}
        return cls(
            {
                kind: [(g.number, g.name) for g in groups if not g.fault]
                for kind, groups in kinds.items()
            },
            {group.name: group.fault for group in regions if group.fault},
        )

    def numbers(self, kind: str, tag: str | int) -> set[int]:
        """Return the numbers that a name or a number stands for.

        Text is tried as a name first, and a number as a number.
        """
        by_name, by_number = self._indices[kind]
        named = by_name.get(str(tag), set())
        numbered = by_number.get(str(tag).strip(), set())
        return (named or numbered) if isinstance(tag, str) else (numbered or named)

    @cached_property
    def _indices(self) -> dict[str, tuple[dict[str, set[int]], dict[str, set[int]]]]:
        """The numbers of each kind, by name and by their own digits."""
        indices = {}
        for kind, tags in self.tags.items():
            by_name = defaultdict(set)
            for number, name in tags:
                if name:
                    by_name[name].add(number)
            indices[kind] = dict(by_name), {str(number): {number} for number, _ in tags}
        return indices


@dataclass(frozen=True)
class Origin:
    """How a rank's part of a mesh relates to the graded mesh, which rank 0 holds whole.

    The two are the same mesh, unless there is a `subdivision`.
    """

    on_root: Whole | None
    # For each owned cell: its graded cell's row times `child_count`, plus its place in that cell.
    cells: np.ndarray
    # The rows of the graded mesh's vertices that this rank owns. They are its `vertex_nodes`.
    vertices: np.ndarray
    # Where all owned vertices were, since users may move them.
    coordinates: np.ndarray
    # Whether refinement follows a geometry, so that the facets only approximate the boundary.
    curved: bool
    names: Names
    subdivision: Subdivision | None = None
    vertex_nodes: np.ndarray | slice = field(default_factory=lambda: slice(None))
    interfaces: tuple[Interface, ...] = ()

    @property
    def subdivisions(self) -> int:
        return self.subdivision.lattice.times if self.subdivision else 0

    @property
    def child_count(self) -> int:
        """The number of cells in each graded cell."""
        return self.subdivision.lattice.child_count if self.subdivision else 1

    @property
    def whole(self) -> Whole:
        assert self.on_root is not None, "only rank 0 has the whole mesh"
        return self.on_root


# Users hold plain Firedrake meshes, and hand them back to `refine`. An entry ends with its mesh.
# The key is the mesh's id, since different meshes on different communicators can compare equal.
_ORIGINS: dict[int, Origin] = {}


def remember(mesh: fd.MeshGeometry, record: Origin) -> None:
    _ORIGINS[id(mesh)] = record
    weakref.finalize(mesh, _ORIGINS.pop, id(mesh), None)


def origin(mesh: fd.MeshGeometry) -> Origin:
    """A mesh that was made elsewhere is gathered the first time."""
    if id(mesh) not in _ORIGINS:
        remember(mesh, _gather(mesh))
    return _ORIGINS[id(mesh)]


def subdivision_of(mesh: fd.MeshGeometry) -> Subdivision | None:
    """Unlike `origin`, this never gathers a mesh."""
    return _ORIGINS[id(mesh)].subdivision if id(mesh) in _ORIGINS else None


def interfaces_of(mesh: fd.MeshGeometry) -> tuple[Interface, ...]:
    """The contacts along which the mesh is open. A mesh that was made elsewhere has none."""
    return _ORIGINS[id(mesh)].interfaces if id(mesh) in _ORIGINS else ()


def is_curved(mesh: fd.MeshGeometry) -> bool:
    return _has_origin(mesh) and origin(mesh).curved


def names_of(mesh: fd.MeshGeometry) -> Names:
    """A name may be empty, or shared."""
    return origin(mesh).names if _has_origin(mesh) else _own_names(mesh)


def _has_origin(mesh: fd.MeshGeometry) -> bool:
    return id(mesh) in _ORIGINS or netgen_mesh_of(mesh) is not None


def _own_names(mesh: fd.MeshGeometry) -> Names:
    """Return the names of a mesh made elsewhere: its labels' numbers, and netgen's names."""
    netgen_mesh = netgen_mesh_of(mesh)
    tags = {}
    for codim, kind in enumerate(("region", "boundary")):
        given = netgen_mesh.GetRegionNames(codim=codim) if netgen_mesh else ()
        names = mesh.comm.bcast(
            {number: name for number, name in enumerate(given, start=1) if name != "default"}
        )
        tags[kind] = [
            (number, names.get(number, "")) for number in label_numbers(mesh, kind) if number > 0
        ]
    return Names(tags)


def _has_moved(mesh: fd.MeshGeometry) -> bool:
    """Whether any rank's vertices differ from those on record. It is collective."""
    return anywhere(mesh.comm, origin(mesh).coordinates != mesh.coordinates.dat.data_ro)


def accept_mesh(mesh: fd.MeshGeometry) -> None:
    """Take over a user's mesh. If its vertices have been moved, its arrays follow."""
    _require_simplices(mesh)
    if id(mesh) in _ORIGINS and _has_moved(mesh):
        for interface in interfaces_of(mesh):
            raise InputError(
                f"mesh: it has been moved, which contacts.{interface.name} cannot follow. "
                "Move or scale the domain instead."
            )
        if origin(mesh).curved and mesh.comm.rank == 0:
            warn(
                "shape",
                "the mesh has been moved, so refinement no longer follows its curved boundary.",
            )
        remember(mesh, _gather(mesh))


def _require_simplices(mesh: fd.MeshGeometry) -> None:
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError(
            f"mesh: expected a Firedrake mesh, not {mesh!r}. make_mesh() builds one from a domain."
        )
    cell = mesh.ufl_cell()
    if not cell.is_simplex or cell.topological_dimension < 2:
        raise InputError(
            f"mesh: its cells are of type {cell}. Only triangles and tetrahedra are supported."
        )
    element = mesh.ufl_coordinate_element()
    is_linear = (element.family(), element.degree()) == ("Lagrange", 1)
    if mesh.geometric_dimension != cell.topological_dimension or not is_linear:
        raise InputError(
            "mesh: periodic meshes, surfaces in space and cells of higher order are not supported."
        )


def _gather(mesh: fd.MeshGeometry) -> Origin:
    """Collect a Firedrake mesh's arrays on rank 0."""
    comm = mesh.comm
    space = fd.FunctionSpace(mesh, "CG", 1)
    corners = global_cell_nodes(space)
    netgen_mesh = netgen_mesh_of(mesh)
    # ngsPETSc does not label a single region.
    if netgen_mesh is not None and not label_numbers(mesh, "region"):
        label_as_one_region(mesh)
    found = (names_of(mesh) if id(mesh) in _ORIGINS else _own_names(mesh)).tags

    def tagged(kind: str, simplices: np.ndarray, chosen: dict[int, np.ndarray]) -> Tagged:
        rows = np.concatenate([simplices[mask] for mask in chosen.values()])
        numbers = np.repeat(list(chosen), [mask.sum() for mask in chosen.values()])
        return Tagged(gather_rows(comm, rows), gather_rows(comm, numbers), dict(found[kind]))

    regions = {number: cells_in(mesh, [number])[: len(corners)] for number, _ in found["region"]}
    boundaries = {number: facets_in(mesh, [number]) for number, _ in found["boundary"]}
    cells = tagged("region", corners, {0: np.ones(len(corners), bool)} | regions)
    facets = tagged("boundary", facets_of(corners), {0: np.zeros(corners.shape, bool)} | boundaries)
    points = gather_rows(comm, mesh.coordinates.dat.data_ro)
    all_corners = gather_rows(comm, corners)

    def match() -> tuple[FirstMesh, np.ndarray, np.ndarray]:
        if netgen_mesh is not None and id(mesh) not in _ORIGINS:
            same = adopted(netgen_mesh, points, all_corners)
            if same:
                return same
            if has_geometry(netgen_mesh):
                warn(
                    "shape",
                    "the mesh differs from its netgen mesh, so refinement follows no curve.",
                )
        try:
            arrays = assemble_mesh(points, cells, facets)
            require_usable_as_it_is(arrays)
        except InputError as error:
            raise InputError(f"mesh: {error}") from None
        vertex_rows = np.argsort(canonical_order(points)).astype(np.int32)
        cell_rows = find_rows(
            np.sort(arrays.cells, axis=1), np.sort(vertex_rows[all_corners], axis=1)
        )
        return FirstMesh(arrays), cell_rows.astype(np.int32), vertex_rows

    first, cell_rows, vertex_rows = on_root(comm, match) or (None, None, None)
    curved, names = comm.bcast(
        first and (first.vol is not None, Names.of(first.arrays.regions, first.arrays.boundaries))
    )

    def own(rows: np.ndarray | None, count: int) -> np.ndarray:
        return fetch_rows(comm, rows, (comm.exscan(count) or 0) + np.arange(count))

    owned = own(cell_rows, len(corners)), own(vertex_rows, space.node_set.size)
    coordinates = mesh.coordinates.dat.data_ro.copy()
    whole = Whole(first.arrays, first) if first else None
    return Origin(whole, *owned, coordinates, curved, Names(names.tags if curved else found))
