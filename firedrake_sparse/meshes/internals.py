"""All that we use of Firedrake's and PyOP2's private API. Read it against each new release.

Firedrake sets a mesh up point by point. We know what those steps would find, and swap that in while
our own code runs.
"""

import ctypes
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import firedrake as fd
import numpy as np
import ufl.sorting
from firedrake.assemble import OneFormAssembler
from firedrake.cython import dmcommon
from firedrake.petsc import PETSc
from mpi4py import MPI
from netgen import meshing
from pyop2.caching import clear_memory_cache
from pyop2.configuration import configuration
from pyop2.mpi import compilation_comm, internal_comm
from ufl import Form

from ..common.errors import StackError
from ..common.stack import TESTED_FIREDRAKE
from ..common.warning import warn
from .topology import Ownership, Topology, in_order

_INTEGER = np.ctypeslib.as_ctypes_type(PETSc.IntType)
_LABELS = {"region": dmcommon.CELL_SETS_LABEL, "boundary": dmcommon.FACE_SETS_LABEL}
_BANKS = "contact_banks"


def cell_points(mesh: fd.MeshGeometry) -> np.ndarray:
    """Each local cell's point in the DMPlex. The owned cells come first."""
    return mesh.cell_closure[:, -1]


def facet_points(mesh: fd.MeshGeometry) -> np.ndarray:
    """The DMPlex point of the facet opposite each corner of each local cell."""
    return mesh.cell_closure[:, -2 - mesh.geometric_dimension : -1]


def owned_cells(mesh: fd.MeshGeometry) -> int:
    return mesh.cell_set.size


def netgen_mesh_of(mesh: fd.MeshGeometry) -> meshing.Mesh | None:
    return getattr(mesh, "netgen_mesh", None)


def label_numbers(mesh: fd.MeshGeometry, kind: str) -> list[int]:
    """The numbers of each "region" or "boundary" that any rank has."""
    plex = mesh.topology_dm
    label = _LABELS[kind]
    return sorted(
        set(
            mesh.comm.allreduce(
                plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
            )
        )
    )


def set_labels(plex: PETSc.DMPlex, kind: str, points: Mapping[int, np.ndarray]) -> None:
    """Label the `points` of each number, for a "region", a "boundary" or a kind of Firedrake's."""
    name = _LABELS.get(kind, kind)
    plex.createLabel(name)
    label = plex.getLabel(name)
    for number, own in points.items():
        if own.size:
            label.setStratumIS(number, _index_set(own))


def label_as_one_region(mesh: fd.MeshGeometry) -> None:
    set_labels(mesh.topology_dm, "region", {1: np.sort(cell_points(mesh))})


def _index_set(points: np.ndarray, comm: PETSc.Comm = PETSc.COMM_SELF) -> PETSc.IS:
    return PETSc.IS().createGeneral(points.astype(PETSc.IntType, copy=False), comm=comm)


def cells_in(mesh: fd.MeshGeometry, numbers: list[int]) -> np.ndarray:
    """Whether each local cell, halo included, is in one of these regions."""
    return np.isin(cell_points(mesh), _labelled(mesh, _LABELS["region"], numbers))


def facets_in(mesh: fd.MeshGeometry, numbers: list[int]) -> np.ndarray:
    """Whether the facet opposite each corner of each owned cell is in one of these boundaries."""
    return np.isin(
        facet_points(mesh)[: owned_cells(mesh)], _labelled(mesh, _LABELS["boundary"], numbers)
    )


def exterior_facets(mesh: fd.MeshGeometry) -> np.ndarray:
    """Whether the facet opposite each corner of each owned cell is on the boundary.

    The banks of a contact are not, although they are exterior facets to Firedrake.
    """
    plex = mesh.topology_dm
    outer = _labelled(mesh, "exterior_facets", [1])
    if plex.hasLabel(_BANKS):
        banks = plex.getLabelIdIS(_BANKS).indices.tolist()
        outer = np.setdiff1d(outer, _labelled(mesh, _BANKS, banks))
    return np.isin(facet_points(mesh)[: owned_cells(mesh)], outer)


def bank_facets(mesh: fd.MeshGeometry, bank: int) -> np.ndarray:
    """Whether the facet opposite each corner of each owned cell is on this bank of a contact."""
    return np.isin(facet_points(mesh)[: owned_cells(mesh)], _labelled(mesh, _BANKS, [bank]))


def _labelled(mesh: fd.MeshGeometry, label: str, numbers: list[int]) -> np.ndarray:
    plex = mesh.topology_dm
    strata = [
        plex.getStratumIS(label, number).indices
        for number in numbers
        if plex.getStratumSize(label, number)
    ]
    return np.concatenate([np.empty(0, PETSc.IntType), *strata])


def cell_subset(mesh: fd.MeshGeometry, cells: np.ndarray) -> fd.op2.Subset:
    return fd.op2.Subset(mesh.cell_set, cells)


def global_nodes(space: fd.FunctionSpace) -> np.ndarray:
    """The number that all ranks give each local node."""
    return space.dof_dset.lgmap.indices


def global_cell_nodes(space: fd.FunctionSpace) -> np.ndarray:
    return global_nodes(space)[space.cell_node_map().values]


def reference_nodes(space: fd.FunctionSpace) -> list[tuple[float, ...]]:
    """Where a Lagrange space's nodes lie in the reference cell."""
    return [
        next(iter(node.get_point_dict()))
        for node in space.finat_element.fiat_equivalent.dual_basis()
    ]


def flag_nodes(space: fd.FunctionSpace, nodes: np.ndarray) -> np.ndarray:
    """Whether each owned node is among the local `nodes` of this rank, or of any other."""
    flags = fd.Function(space).dat
    flags.data_with_halos[nodes] = 1
    flags.local_to_global_begin(fd.MAX)
    flags.local_to_global_end(fd.MAX)
    return flags.data_ro > 0


def kernel_flags() -> str:
    return configuration["cflags"]


def use_kernel_flags(flags: str, comm: MPI.Comm) -> None:
    """Flags are part of a kernel's key on disk, but not in memory."""
    configuration["cflags"] = flags
    clear_memory_cache(comm)


def prepare_compiling(comm: MPI.Comm) -> None:
    """Make PyOP2 group the ranks by node now, while all of them take part.

    It would do so when a kernel is first missing, and hang if one node has that kernel.
    """
    holder = set[None]()  # PyOP2 counts the references to a communicator by such objects.
    compilation_comm(internal_comm(comm, holder), holder)


@cache
def order_constants_by_age() -> None:
    """Make UFL sort the Constants in a sum or a product as it does Functions.

    It would sort them by their printed values, so that other numbers could need other kernels.
    """
    comparisons = getattr(ufl.sorting, "_terminal_cmps", None)
    if comparisons is None:
        _warn_of_missing("ufl.sorting._terminal_cmps")
    else:
        comparisons[fd.Constant._ufl_typecode_] = comparisons[ufl.Coefficient._ufl_typecode_]


def kernel_cache() -> Path:
    return Path(configuration["cache_dir"])


def get_facet_nodes(
    mesh: fd.MeshGeometry, cell_nodes: np.ndarray, label: str, _offset: np.ndarray | None
) -> np.ndarray:
    cells = getattr(mesh, label).facet_cell
    nodes = cell_nodes.take(cells, axis=0)
    nodes[cells < 0] = -1
    return nodes.reshape(len(cells), -1)


@contextmanager
def _swapped(**steps: Callable[..., object]) -> Iterator[None]:
    """Replace these functions of `dmcommon` for a while.

    They only save time, so a missing one is just a warning.
    """
    originals = {name: getattr(dmcommon, name) for name in steps if hasattr(dmcommon, name)}
    for name in sorted(steps.keys() - originals.keys()):
        _warn_of_missing(f"dmcommon.{name}")
    for name in originals:
        setattr(dmcommon, name, steps[name])
    try:
        yield
    finally:
        for name, original in originals.items():
            setattr(dmcommon, name, original)


@cache
def _warn_of_missing(name: str) -> None:
    warn(
        "stack",
        f"this Firedrake has no {name}, which we replace to save time. Runs may be slower.",
    )


@contextmanager
def _imposed(**steps: Callable[..., object]) -> Iterator[None]:
    """Replace functions that decide a mesh's numbering.

    Our arrays rely on it, so Firedrake must call each.
    """
    called = set()

    def noting(name: str) -> Callable[..., object]:
        def step(*arguments: object) -> object:
            called.add(name)
            return steps[name](*arguments)

        return step

    _require_steps([name for name in steps if not hasattr(dmcommon, name)])
    with _swapped(**{name: noting(name) for name in steps}):
        yield
    _require_steps([name for name in steps if name not in called])


def _require_steps(unused: list[str]) -> None:
    if unused:
        raise StackError(
            f"this Firedrake does not use dmcommon.{unused[0]}, through which we number a mesh. "
            f"Use Firedrake {TESTED_FIREDRAKE}."
        )


def with_halo(space: fd.FunctionSpace) -> fd.FunctionSpace:
    """Return the space, with its halo's exchange set up from the shared points alone.

    Firedrake would go through all points, twice.
    """

    def from_shared_points(layout: PETSc.DM) -> PETSc.SF:
        forest = layout.getPointSF()
        section = layout.getLocalSection()
        offsets, shared = forest.distributeSection(section)
        start, end = shared.getChart()
        everywhere = np.zeros(section.getChart()[1], PETSc.IntType)
        everywhere[start:end] = offsets[: max(end - start, 0)]
        return forest.createSectionSF(section, everywhere, section)

    if space.comm.size > 1:
        with _swapped(create_halo_exchange_sf=from_shared_points):
            _ = space.node_set.halo.sf
    return space


def assemble_vector(form: Form) -> np.ndarray:
    """A linear form's owned entries.

    `assemble` would first expand the data's derivatives, anew on every mesh.
    """
    with _swapped(get_facet_nodes=get_facet_nodes):
        return OneFormAssembler(form).assemble().dat.data_ro


def local_mesh(
    topology: Topology,
    ownership: Ownership,
    points: np.ndarray,
    labels: Mapping[str, Mapping[int, np.ndarray]],
    comm: MPI.Comm,
) -> fd.MeshGeometry:
    """The Firedrake mesh of which each rank gives its own part, with its halo.

    `labels` are by kind.
    """
    plex = _plex_from_dag(topology, points, comm)
    if comm.size > 1:
        forest = PETSc.SF().create(comm)
        forest.setGraph(
            topology.size,
            ownership.ghosts.astype(PETSc.IntType),
            ownership.remote.astype(PETSc.IntType),
        )
        plex.setPointSF(forest)
        plex.getCoordinateDM().setPointSF(forest)
        _call("DMPlexSetOverlap", ctypes.c_void_p(plex.handle), None, _INTEGER(1))
    set_labels(plex, "region", labels["region"])
    if "bank" in labels:
        set_labels(plex, _BANKS, labels["bank"])
    facets = topology.strata[-2]
    outer = np.flatnonzero(ownership.exterior)
    # DirichletBC finds its nodes through the facets' edges and vertices.
    for kind, own in (("boundary", labels["boundary"]), ("exterior_facets", {1: outer})):
        closed = {number: topology.closure_of(points) for number, points in own.items()}
        set_labels(plex, kind, ownership.with_ghosts(closed, comm))
    inner = facets.start + np.flatnonzero(~ownership.exterior[facets.start : facets.stop])
    set_labels(plex, "interior_facets", {1: inner})
    for each, name in enumerate(("pyop2_core", "pyop2_owned", "pyop2_ghost")):
        set_labels(plex, name, {1: np.flatnonzero(ownership.classes == each)})

    classes = [
        np.bincount(ownership.classes[each.start : each.stop], minlength=3).cumsum()
        for each in topology.strata
    ]
    closure = (
        topology.closure
        if comm.size == 1
        else topology.closure[in_order(ownership, topology.strata[-1])]
    )
    done_already = dict.fromkeys(
        ["validate_mesh", "label_facets", "complete_facet_labels"], lambda _: None
    )
    numbering = _imposed(
        get_entity_classes=lambda _: np.array(classes, PETSc.IntType),
        plex_renumbering=lambda *_: _index_set(
            in_order(ownership, range(topology.size)), plex.comm
        ),
        closure_ordering=lambda *_: closure.astype(PETSc.IntType, copy=False),
        entity_orientations=lambda _, closure: np.zeros(closure.shape, closure.dtype),
    )
    with _swapped(**done_already), numbering:
        as_it_is = {"partition": False, "overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}
        mesh = fd.Mesh(plex, reorder=False, distribution_parameters=as_it_is, comm=comm)
        _ = mesh.cell_closure, mesh.entity_orientations
    # Firedrake had no halo to add here. But `MeshHierarchy` gives the finer meshes the halo that is
    # recorded.
    mesh._distribution_parameters["overlap_type"] = (fd.DistributedMeshOverlapType.FACET, 1)
    return mesh


def _plex_from_dag(topology: Topology, points: np.ndarray, comm: MPI.Comm) -> PETSc.DMPlex:
    plex = PETSc.DMPlex().create(comm)
    plex.setName("firedrake_default_topology")
    plex.setDimension(topology.dim)
    arrays = [
        np.ascontiguousarray(each, PETSc.IntType)
        for each in (list(map(len, topology.strata)), *topology.as_dag())
    ]
    arrays.append(np.ascontiguousarray(points, PETSc.ScalarType))
    pointers = (each.ctypes.data_as(ctypes.c_void_p) for each in arrays)
    _call("DMPlexCreateFromDAG", ctypes.c_void_p(plex.handle), _INTEGER(topology.dim), *pointers)
    plex.getCellTypeLabel()  # It is made on first use, which a rank without cells would never have.
    return plex


def _call(name: str, *arguments: ctypes.c_void_p | ctypes.c_int32 | ctypes.c_int64 | None) -> None:
    """Call a function of PETSc that petsc4py does not wrap."""
    code = getattr(ctypes.CDLL(PETSc.__file__), name)(*arguments)
    if code:
        raise PETSc.Error(code)
