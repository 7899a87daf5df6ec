"""A level of multigrid on which tight contacts are welded shut.

A smoother cannot move one bank of such a contact without the other, and algebraic multigrid does
not see that. It works as usual on the level where twin vertices are one.
"""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from ..common.parallel import anywhere
from ..discretisation.spaces import Spaces, function
from ..forms.contact import ContactTerm
from ..geometry.arrays import components
from ..meshes.internals import global_nodes

# The level pays once a contact conducts this many times as well as the cells on both its sides.
_TIGHT = 30


def welding_prolongations(
    spaces: Spaces, contacts: Sequence[ContactTerm], conductivity: np.ndarray, fixed: np.ndarray
) -> list[PETSc.Mat]:
    """The one from the welded level to P1, or none if it would not pay. `fixed` nodes stay."""
    comm = spaces.comm
    ratios = [contact.linear.tightness(conductivity) for contact in contacts]
    if not any(anywhere(comm, each.min(axis=0) > _TIGHT) for each in ratios):
        return []
    is_fixed = function(spaces.linear, fixed).dat.data_ro_with_halos > 0
    free_numbers = np.where(is_fixed, -1, global_nodes(spaces.linear))
    twins = []
    for contact, ratio in zip(contacts, ratios, strict=True):
        own = np.ascontiguousarray(free_numbers[contact.banks.patch.corner_nodes.T])
        both = np.stack([own, contact.banks.at_twin_corners(own)], axis=2)
        twins.append(both[ratio.max(axis=0) > 1].reshape(-1, 2))
    pairs = np.concatenate(comm.allgather(np.concatenate(twins)))
    nodes, links = np.unique(pairs[(pairs >= 0).all(axis=1)], return_inverse=True)
    weld = components(len(nodes), *links.reshape(-1, 2).T)

    # The first node of each weld stands for the others, which drop out of the numbering.
    kept = nodes[np.unique(weld, return_index=True)[1]][weld]
    dropped = nodes[kept != nodes]
    rows = global_nodes(spaces.linear)[: len(fixed)]
    sources = rows.copy()
    is_welded = np.isin(rows, nodes)
    sources[is_welded] = kept[np.searchsorted(nodes, rows[is_welded])]
    columns = (sources - np.searchsorted(dropped, sources)).astype(PETSc.IntType)
    csr = (np.arange(len(rows) + 1, dtype=PETSc.IntType), columns, np.ones(len(rows)))
    sizes = ((len(rows), None), (np.count_nonzero(sources == rows), None))
    return [PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)]
