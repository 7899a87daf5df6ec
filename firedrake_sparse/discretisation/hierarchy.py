"""The nested meshes of a subdivision, as prolongations between their P1 spaces."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..meshes.origins import subdivision_of
from .spaces import function


def nested_prolongations(space: fd.FunctionSpace, fixed: np.ndarray) -> list[PETSc.Mat]:
    """From the finest mesh down to the graded one. There are none unless the mesh is subdivided.

    A coarser mesh's vertices are some of the finer one's, and stay on their ranks. The `fixed`
    nodes are kept apart from the others.
    """
    subdivision = subdivision_of(space.mesh())
    if subdivision is None:
        return []
    lattice = subdivision.lattice
    nodes = subdivision.nodes
    depths = subdivision.to_nodes(lattice.depth.astype(np.int8)[None])
    parents = np.arange(len(nodes))[:, None, None]
    ends = subdivision.to_nodes(nodes[parents, lattice.ends[subdivision.diagonals]])
    owned = len(fixed)

    def with_halo(values: np.ndarray) -> np.ndarray:
        return function(space, values).dat.data_ro_with_halos

    is_fixed = with_halo(fixed) > 0
    found = []
    for depth in range(lattice.times, 0, -1):
        rows = np.flatnonzero(depths[:owned] <= depth)
        is_coarse = depths[:owned] < depth
        coarse_count = np.count_nonzero(is_coarse)
        start = space.comm.exscan(coarse_count) or 0
        columns = with_halo(start + is_coarse.cumsum() - 1).astype(PETSc.IntType)

        is_old = is_coarse[rows]
        sources = np.where(is_old[:, None], rows[:, None], ends[rows])
        is_used = ~is_fixed[sources] & ~is_fixed[rows, None]
        is_used[is_old] = [True, False]
        weights = np.where(is_old, 1.0, 0.5).repeat(is_used.sum(axis=1))
        starts = np.append(0, is_used.sum(axis=1).cumsum()).astype(PETSc.IntType)
        csr = (starts, columns[sources[is_used]], weights)
        sizes = ((len(rows), None), (coarse_count, None))
        found.append(PETSc.Mat().createAIJ(sizes, csr=csr, comm=space.comm))
    return found
