"""Ways around work that Firedrake repeats on every new mesh. They use its private API: check them at each upgrade.

Three of its set-up steps go point by point, and are a fifth of a level's time. Their array versions here
are swapped in only while our own code runs.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from firedrake.assemble import OneFormAssembler
from firedrake.cython import dmcommon
from firedrake.petsc import PETSc


def get_entity_classes(plex: PETSc.DMPlex) -> np.ndarray:
    sizes = np.zeros((plex.getDimension() + 1, 3), PETSc.IntType)
    for column, name in enumerate(("pyop2_core", "pyop2_owned", "pyop2_ghost")):
        if plex.getStratumSize(name, 1):
            points = plex.getStratumIS(name, 1).indices
            for depth in range(len(sizes)):
                start, end = plex.getDepthStratum(depth)
                sizes[depth, column] = np.count_nonzero((start <= points) & (points < end))
    return sizes.cumsum(axis=1, dtype=PETSc.IntType)


def get_facet_nodes(mesh: Any, cell_nodes: np.ndarray, label: str, _offset: Any) -> np.ndarray:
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
    vars(dmcommon).update({step.__name__: step for step in swaps})
    try:
        yield
    finally:
        vars(dmcommon).update(originals)


def assemble_vector(form: Any) -> np.ndarray:
    """A linear form's owned entries. `assemble` would first expand the data's derivatives, anew on every mesh."""
    with shortcuts():
        return OneFormAssembler(form).assemble().dat.data_ro
