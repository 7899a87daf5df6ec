"""All that we use of Firedrake's and PyOP2's private API. Read it against each new release.

Three of Firedrake's set-up steps go point by point, and are a fifth of a level's time. Their array versions
here are swapped in only while our own code runs.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.assemble import OneFormAssembler
from firedrake.cython import dmcommon
from firedrake.petsc import PETSc
from mpi4py import MPI
from netgen import meshing
from pyop2.caching import clear_memory_cache
from pyop2.configuration import configuration
from ufl import Form

_LABELS = {"region": dmcommon.CELL_SETS_LABEL, "boundary": dmcommon.FACE_SETS_LABEL}


def cell_points(mesh: fd.MeshGeometry) -> np.ndarray:
    """Each local cell's point in the DMPlex. The owned cells come first."""
    return mesh.cell_closure[:, -1]


def corner_points(mesh: fd.MeshGeometry) -> np.ndarray:
    return mesh.cell_closure[:, : mesh.geometric_dimension + 1]


def facet_points(mesh: fd.MeshGeometry) -> np.ndarray:
    """Those of the facet opposite each corner."""
    return mesh.cell_closure[:, -2 - mesh.geometric_dimension : -1]


def owned_cells(mesh: fd.MeshGeometry) -> int:
    return mesh.cell_set.size


def overlap_forest(mesh: fd.MeshGeometry) -> PETSc.SF:
    """From the points of the DMPlex that was given to those with the halo."""
    return mesh.topology.sfBC


def netgen_mesh_of(mesh: fd.MeshGeometry) -> meshing.Mesh | None:
    return getattr(mesh, "netgen_mesh", None)


def label_numbers(mesh: fd.MeshGeometry, kind: str) -> list[int]:
    """Those of each "region" or "boundary", on any rank."""
    plex, label = mesh.topology_dm, _LABELS[kind]
    return sorted(set(mesh.comm.allreduce(plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else [])))


def set_labels(mesh: fd.MeshGeometry, kind: str, points: Mapping[int, np.ndarray]) -> None:
    """`points` has the cells or facets of each number."""
    mesh.topology_dm.createLabel(_LABELS[kind])
    label = mesh.topology_dm.getLabel(_LABELS[kind])
    for number, own in points.items():
        if own.size:
            label.setStratumIS(
                number, PETSc.IS().createGeneral(np.sort(own).astype(PETSc.IntType), comm=PETSc.COMM_SELF)
            )
    if kind == "boundary":
        for facets in (mesh.exterior_facets, mesh.interior_facets):
            facets.unique_markers = sorted(points)
        # DirichletBC finds its nodes through the facets' edges and vertices.
        mesh.topology_dm.labelComplete(label)


def cells_in(mesh: fd.MeshGeometry, numbers: list[int]) -> np.ndarray:
    """Whether each local cell, halo included, is in one of these regions."""
    return np.isin(cell_points(mesh), _labelled(mesh, _LABELS["region"], numbers))


def facets_in(mesh: fd.MeshGeometry, numbers: list[int]) -> np.ndarray:
    """Whether the facet opposite each corner of each owned cell is in one of these boundaries."""
    return np.isin(facet_points(mesh)[: owned_cells(mesh)], _labelled(mesh, _LABELS["boundary"], numbers))


def exterior_facets(mesh: fd.MeshGeometry) -> np.ndarray:
    """Whether the facet opposite each corner of each owned cell is on the boundary."""
    return np.isin(facet_points(mesh)[: owned_cells(mesh)], _labelled(mesh, "exterior_facets", [1]))


def _labelled(mesh: fd.MeshGeometry, label: str, numbers: list[int]) -> np.ndarray:
    plex = mesh.topology_dm
    strata = [plex.getStratumIS(label, number).indices for number in numbers if plex.getStratumSize(label, number)]
    return np.concatenate([np.empty(0, PETSc.IntType), *strata])


def cell_subset(mesh: fd.MeshGeometry, cells: np.ndarray) -> fd.op2.Subset:
    return fd.op2.Subset(mesh.cell_set, cells)


def global_cell_nodes(space: fd.FunctionSpace) -> np.ndarray:
    return space.dof_dset.lgmap.indices[space.cell_node_map().values]


def reference_nodes(space: fd.FunctionSpace) -> list[tuple[float, ...]]:
    """Where a Lagrange space's nodes lie in the reference cell."""
    return [next(iter(node.get_point_dict())) for node in space.finat_element.fiat_equivalent.dual_basis()]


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


def kernel_cache() -> Path:
    return Path(configuration["cache_dir"])


def get_entity_classes(plex: PETSc.DMPlex) -> np.ndarray:
    sizes = np.zeros((plex.getDimension() + 1, 3), PETSc.IntType)
    for column, name in enumerate(("pyop2_core", "pyop2_owned", "pyop2_ghost")):
        if plex.getStratumSize(name, 1):
            points = plex.getStratumIS(name, 1).indices
            for depth in range(len(sizes)):
                start, end = plex.getDepthStratum(depth)
                sizes[depth, column] = np.count_nonzero((start <= points) & (points < end))
    return sizes.cumsum(axis=1, dtype=PETSc.IntType)


def get_facet_nodes(
    mesh: fd.MeshGeometry, cell_nodes: np.ndarray, label: str, _offset: np.ndarray | None
) -> np.ndarray:
    cells = getattr(mesh, label).facet_cell
    nodes = cell_nodes.take(cells, axis=0)
    nodes[cells < 0] = -1
    return nodes.reshape(len(cells), -1)


def validate_mesh(_plex: PETSc.DMPlex) -> None:
    """It looks for vertices without a cell, which `assemble_mesh` and netgen never leave."""


@contextmanager
def shortcuts() -> Iterator[None]:
    swaps = [step for step in (get_entity_classes, get_facet_nodes, validate_mesh) if hasattr(dmcommon, step.__name__)]
    originals = {step.__name__: getattr(dmcommon, step.__name__) for step in swaps}
    for step in swaps:
        setattr(dmcommon, step.__name__, step)
    try:
        yield
    finally:
        for name, original in originals.items():
            setattr(dmcommon, name, original)


def assemble_vector(form: Form) -> np.ndarray:
    """A linear form's owned entries. `assemble` would first expand the data's derivatives, anew on every mesh."""
    with shortcuts():
        return OneFormAssembler(form).assemble().dat.data_ro
