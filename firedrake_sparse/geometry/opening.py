"""Open a mesh along its contacts, so that each bank has vertices of its own, and close it again.

A vertex stays shared where a way around it avoids the contacts, as at the tip of a crack.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..common.errors import InputError
from .arrays import (
    Interface,
    MeshArrays,
    Opening,
    facets_of,
    find_rows,
    middle_of,
    row_ids,
)
from .parting import Parting
from .sizes import node_pairs

# An open mesh, and the cell of it that each cell of a finer one was cut from.
Coarser = tuple[MeshArrays, np.ndarray]


def opened(
    mesh: MeshArrays, interfaces: Sequence[Interface], coarser: Coarser | None = None
) -> MeshArrays:
    """The open mesh. Its cells keep their order, and a `coarser` one's vertices their numbers."""
    if not interfaces:
        return mesh
    doubtful = _shared_vertices(mesh, interfaces)
    near = np.flatnonzero(doubtful[mesh.cells].any(axis=1))
    layer = replace(mesh, cells=mesh.cells[near], cell_parts=mesh.cell_parts[near])
    sides = np.sort(facets_of(layer.cells).reshape(-1, mesh.dim), axis=1)
    pairs, banks = _banks_of(layer, sides, interfaces)
    neighbours = pairs // (mesh.dim + 1)
    parting = Parting.at(layer, doubtful, neighbours[banks == 0])

    numbers = np.arange(len(parting.originals), dtype=np.int32)
    if coarser is not None:
        numbers = _kept_numbers(parting, coarser[0], coarser[1][near])
    originals = np.empty_like(numbers)
    originals[numbers] = parting.originals
    cells = numbers.take(mesh.cells)
    cells[near] = numbers[parting.cells]

    def seen_from(cell: np.ndarray, simplices: np.ndarray) -> np.ndarray:
        """The closed mesh's simplices, with the vertices that a cell of the layer has for them."""
        corners = (simplices[:, :, None] == layer.cells[cell][:, None]).argmax(axis=2)
        return np.take_along_axis(cells[near[cell]], corners, axis=1)

    facets = numbers.take(mesh.facets)
    touched = np.flatnonzero(doubtful[mesh.facets].any(axis=1))
    listed = np.sort(mesh.facets[touched], axis=1)
    facets[touched] = seen_from(find_rows(sides, listed) // (mesh.dim + 1), mesh.facets[touched])

    # A facet that is listed already becomes the first bank. The others get a part of their own.
    common = sides[pairs[banks > 0, 0]]
    first_cell, second_cell = neighbours[banks > 0].T
    banks = banks[banks > 0]
    place = find_rows(listed, common)
    is_new = place < 0
    rows = touched[place[~is_new]]
    facets[rows] = seen_from(first_cell[~is_new], mesh.facets[rows])
    old_banks = np.zeros(len(facets), np.int32)
    old_banks[rows] = banks[~is_new]
    parts = np.full(len(common), _unused_part(mesh), mesh.facet_parts.dtype)
    parts[~is_new] = mesh.facet_parts[rows]
    added = [seen_from(first_cell[is_new], common[is_new]), seen_from(second_cell, common)]
    all_banks = np.concatenate([old_banks, banks[is_new], banks + 1])
    return replace(
        mesh,
        points=mesh.points[originals],
        cells=cells,
        facets=np.concatenate([facets, *added]),
        facet_parts=np.concatenate([mesh.facet_parts, parts[is_new], parts]),
        opening=Opening(originals, all_banks, len(facets)),
    )


def closed(mesh: MeshArrays) -> MeshArrays:
    """The mesh that this one was `opened` from."""
    opening = mesh.opening
    if opening is None:
        return mesh
    points = np.empty((opening.originals.max() + 1, mesh.dim))
    points[opening.originals] = mesh.points
    return replace(
        mesh,
        points=points,
        cells=opening.originals.take(mesh.cells),
        facets=opening.originals.take(mesh.facets[: opening.closed_facets]),
        facet_parts=mesh.facet_parts[: opening.closed_facets],
        opening=None,
    )


def with_closed_points(mesh: MeshArrays, points: np.ndarray) -> MeshArrays:
    """The mesh after its closed one's vertices have moved to these points."""
    return replace(mesh, points=points if mesh.opening is None else points[mesh.opening.originals])


def on_both_banks(
    mesh: MeshArrays, edges: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The open mesh's edges for these of the closed one's facets, each with its row of values.

    Edges are sorted rows, and may lead from a vertex to itself.
    """
    if mesh.opening is None or not len(edges):
        return edges, values
    own = np.sort(mesh.facets[:, node_pairs(mesh.dim - 1)].reshape(-1, 2), axis=1)
    own = row_ids(own)[0]
    place = find_rows(edges, np.sort(mesh.opening.originals[own], axis=1))
    return own[place >= 0], values[place[place >= 0]]


def _shared_vertices(mesh: MeshArrays, interfaces: Sequence[Interface]) -> np.ndarray:
    """Whether both regions of some interface have each vertex."""
    shared = np.zeros(len(mesh.points), bool)
    for interface in interfaces:
        in_region = np.zeros((2, len(mesh.points)), bool)
        for flags, parts in zip(in_region, interface.parts, strict=True):
            flags[mesh.cells[np.isin(mesh.cell_parts, parts)]] = True
        shared |= in_region.all(axis=0)
    return shared


def _banks_of(
    mesh: MeshArrays, sides: np.ndarray, interfaces: Sequence[Interface]
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of the cells' `sides` that are one facet, and the bank that the first is, or 0."""
    ids = row_ids(sides)[1]
    order = np.argsort(ids, kind="stable")
    repeated = np.flatnonzero(np.diff(ids[order]) == 0)
    pairs = np.column_stack([order[repeated], order[repeated + 1]])
    parts = mesh.cell_parts[pairs // (mesh.dim + 1)]
    banks = np.zeros(len(pairs), np.int32)
    for index, interface in enumerate(interfaces):
        in_first, in_second = (np.isin(parts, own) for own in interface.parts)
        is_between = in_first.any(axis=1) & in_second.any(axis=1)
        for taken in np.flatnonzero(is_between & (banks > 0))[:1]:
            raise InputError(
                f"contacts.{interface.name}: overlaps contacts.{interfaces[banks[taken] // 2].name}"
                f" near {middle_of(mesh.points, sides[pairs[taken, 0]])}, so some facets have two "
                "conductances."
            )
        banks[is_between] = 2 * index + 1
        is_reversed = is_between & in_first[:, 1]
        pairs[is_reversed] = pairs[is_reversed, ::-1]
    return pairs, banks


def _kept_numbers(parting: Parting, coarse: MeshArrays, parents: np.ndarray) -> np.ndarray:
    """Number a parting's vertices, the `coarse` mesh's first. Its cells have these `parents`."""
    assert coarse.opening is not None
    numbers = np.full(len(parting.originals), -1, np.int32)
    numbers[coarse.opening.originals] = np.arange(len(coarse.points))
    # Of a vertex's copies, a cell has the one that its parent had.
    before = coarse.cells[parents]
    is_same = (
        parting.originals[parting.cells][:, :, None] == coarse.opening.originals[before][:, None]
    )
    cell, corner, parent_corner = np.nonzero(is_same)
    numbers[parting.cells[cell, corner]] = before[cell, parent_corner]
    numbers[numbers < 0] = np.arange(len(coarse.points), len(numbers))
    return numbers


def _unused_part(mesh: MeshArrays) -> int:
    named = [part for group in mesh.boundaries for part in group.parts]
    return max([int(mesh.facet_parts.max()), *named]) + 1
