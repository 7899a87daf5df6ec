"""One rank's cells, vertices, faces and edges, in that order, as a DMPlex's points with owners.

Each simplex lists its vertices in the order that all ranks share. Its cone has the facet opposite
each of them, as in Firedrake's reference cell. So all ranks agree on every cone, and no cell needs
its nodes permuted.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain, combinations

import numpy as np
from mpi4py import MPI

from ..geometry.arrays import facets_of, find_rows
from .partition import Share

# How a cone's points are turned against PETSc's own reference cell, by dimension.
_ORIENTATIONS = {1: [0, 0], 2: [0, -1, 0], 3: [-3, 1, -3, 0]}
CORE, OWNED, GHOST = range(3)


@dataclass(frozen=True)
class Topology:
    # By dimension, from 1 on: a row of points for each entity.
    cones: dict[int, np.ndarray]
    # By dimension: the entities' points.
    strata: list[range]
    # Each cell's vertices, edges, faces and itself, in the order of Firedrake's reference cell.
    closure: np.ndarray

    @property
    def dim(self) -> int:
        return len(self.strata) - 1

    @property
    def size(self) -> int:
        return sum(map(len, self.strata))

    @property
    def facets(self) -> np.ndarray:
        """The facet opposite each corner of each cell."""
        return self.cones[self.dim]

    def as_dag(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the sizes of all points' cones, the cones, and their orientations."""
        dims = sorted(self.cones, reverse=True)
        sizes = np.zeros(self.size, np.int32)
        for dim in dims:
            sizes[self.strata[dim].start : self.strata[dim].stop] = dim + 1
        orientations = [
            np.tile(np.array(_ORIENTATIONS[dim], np.int32), len(self.strata[dim])) for dim in dims
        ]
        return (
            sizes,
            np.concatenate([self.cones[dim].ravel() for dim in dims]),
            np.concatenate(orientations),
        )

    def closure_of(self, facets: np.ndarray) -> np.ndarray:
        """These points, with their edges and vertices."""
        found = [facets]
        for dim in range(self.dim - 1, 0, -1):
            found.append(np.unique(self.cones[dim][found[-1] - self.strata[dim].start]))
        return np.concatenate(found)


def closure_corners(dim: int) -> list[tuple[int, ...]]:
    """The corners of a cell that each column of `Topology.closure` stands for."""
    corners = range(dim + 1)
    larger = [list(combinations(corners, size))[::-1] for size in range(2, dim + 2)]
    return [*combinations(corners, 1), *chain(*larger)]


def topology_from(cells: np.ndarray, vertex_count: int) -> Topology:
    """Find the edges and faces of cells that list their vertices in ascending order."""
    count = len(cells)
    dim = cells.shape[1] - 1
    pairs = list(combinations(range(dim + 1), 2))[::-1]
    low, high, edges = _distinct(
        cells[:, [a for a, _ in pairs]], cells[:, [b for _, b in pairs]], vertex_count
    )
    sizes = [vertex_count, len(low), count]
    in_cells = [cells, edges]
    cones = {1: np.column_stack([low, high])}
    if dim == 3:
        triples = list(combinations(range(4), 3))[::-1]
        sides = [[pairs.index(pair) for pair in ((b, c), (a, c), (a, b))] for a, b, c in triples]
        around = edges[:, sides]
        faces = _distinct(around[..., 2], cells[:, [c for _, _, c in triples]], vertex_count)[2]
        sizes.insert(2, faces.max(initial=-1) + 1)
        cones[2] = np.empty((sizes[2], 3), np.int32)
        cones[2][faces] = around
        in_cells.append(faces)
    cones[dim] = in_cells[-1]
    order = [dim, 0, *range(dim - 1, 0, -1)]
    starts = dict(
        zip(order, np.cumsum([0, *(sizes[each] for each in order)]).tolist(), strict=False)
    )
    columns = [own + starts[each] for each, own in enumerate(in_cells)]
    return Topology(
        {each: cone + starts[each - 1] for each, cone in cones.items()},
        [range(starts[each], starts[each] + size) for each, size in enumerate(sizes)],
        np.column_stack([*columns, np.arange(count, dtype=np.int32)]),
    )


def listed_facets(
    topology: Topology, share: Share, facets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The points of those of the `facets` that this share has, and their rows."""
    dim = topology.dim
    on_facet = np.isin(share.vertex_rows, facets).astype(np.int8)
    near = np.flatnonzero(sum(on_facet.take(corner) for corner in share.cells.T) >= dim)
    points, first = np.unique(topology.facets[near], return_index=True)
    corners = facets_of(share.vertex_rows[share.cells[near]]).reshape(-1, dim)[first]
    places = find_rows(np.sort(facets, axis=1), np.sort(corners, axis=1))
    return points[places >= 0], places[places >= 0]


def _distinct(a: np.ndarray, b: np.ndarray, base: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct pairs (a, b), in order, and each pair's number among them.

    All of b is below `base`.
    """
    keys = (a.astype(np.int64) * base + b).ravel()
    order = keys.argsort()
    keys = keys[order]
    is_new = np.ones(len(keys), bool)
    is_new[1:] = keys[1:] != keys[:-1]
    numbers = np.empty(len(keys), np.int32)
    numbers[order] = np.cumsum(is_new, dtype=np.int32) - 1
    first, second = np.divmod(keys[is_new], max(base, 1))
    return first.astype(np.int32), second.astype(np.int32), numbers.reshape(a.shape)


@dataclass(frozen=True)
class Ownership:
    """A point belongs to the lowest rank that owns one of its cells."""

    # The points that others own, and for each that rank and its number there.
    ghosts: np.ndarray
    remote: np.ndarray
    # For each point: GHOST; OWNED, if one of its cells has a ghost; or CORE.
    classes: np.ndarray
    # For each point, whether it is a facet on the domain's boundary.
    exterior: np.ndarray
    # Those that other ranks may have as ghosts.
    lent: np.ndarray

    def with_ghosts(
        self, labels: Mapping[int, np.ndarray], comm: MPI.Comm
    ) -> dict[int, np.ndarray]:
        """A point at the rim of the halo may belong to a boundary that has no facet here.

        Its owner knows.
        """
        own = {
            number: points[np.isin(points, self.lent, kind="table")]
            for number, points in labels.items()
        }
        found = {number: [points] for number, points in labels.items()}
        for rank, theirs in enumerate(comm.allgather(own)):
            from_there = self.remote[:, 0] == rank
            if from_there.any():
                for number, points in theirs.items():
                    found[number].append(
                        self.ghosts[from_there][np.isin(self.remote[from_there, 1], points)]
                    )
        return {number: np.unique(np.concatenate(parts)) for number, parts in found.items()}


def ownership_of(topology: Topology, share: Share, comm: MPI.Comm) -> Ownership:
    closure = topology.closure
    halo = topology.closure[share.owned :]
    exterior = np.bincount(topology.facets.ravel(), minlength=topology.size) == 1
    classes = np.full(topology.size, CORE, np.int8)
    if comm.size == 1:
        return Ownership(
            np.empty(0, np.int32),
            np.empty((0, 2), np.int32),
            classes,
            exterior,
            np.empty(0, np.int32),
        )
    asked = comm.alltoall([share.halo_cells[share.halo_ranks == rank] for rank in range(comm.size)])

    def from_owners(values: np.ndarray) -> np.ndarray:
        """Return the value that its owner has, for each point of each cell of the halo."""
        return np.concatenate(comm.alltoall([values[closure[cells]] for cells in asked]))

    # A rank sees every cell around the points of its own cells, so it can tell who owns those.
    # Others tell it the rest.
    ranks = np.full(topology.size, comm.rank, np.int32)
    numbers = np.arange(topology.size, dtype=np.int32)
    theirs = from_owners(numbers)
    for rank in np.unique(share.halo_ranks[share.halo_ranks < comm.rank])[::-1]:
        own = share.halo_ranks == rank
        ranks[halo[own]] = rank
        numbers[halo[own]] = theirs[own]
    for values in (ranks, numbers, exterior):
        values[halo] = from_owners(values)

    is_ghost = ranks != comm.rank
    ghosts = np.flatnonzero(is_ghost).astype(np.int32)
    # A cell that has a ghost touches the halo, and so is in that of another rank.
    near = np.concatenate([halo, *(closure[cells] for cells in asked)])
    classes[near[is_ghost[near].any(axis=1)]] = OWNED
    classes[ghosts] = GHOST
    return Ownership(
        ghosts,
        np.column_stack([ranks[ghosts], numbers[ghosts]]),
        classes,
        exterior,
        np.unique(near),
    )


def in_order(ownership: Ownership, points: range) -> np.ndarray:
    """Return the order in which Firedrake numbers these points, counted from the first.

    It goes by their class of ownership.
    """
    classes = ownership.classes[points.start : points.stop]
    by_class = [np.flatnonzero(classes == each) for each in (CORE, OWNED, GHOST)]
    return np.concatenate(by_class).astype(np.int32)


def owned_in_order(ownership: Ownership, points: range) -> np.ndarray:
    return in_order(ownership, points)[
        : np.count_nonzero(ownership.classes[points.start : points.stop] != GHOST)
    ]
