"""Each rank subdivides its own share of the graded mesh, whose cells become the parents.

The result follows from each parent alone, so it is the same on any number of ranks.
"""

import math
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..geometry.arrays import row_ids
from ..geometry.lattice import Lattice, shortest_diagonals
from .bending import Bending, Bulges
from .partition import Share, renumbered, sorted_rows
from .topology import Topology, closure_corners, listed_facets, topology_from


@dataclass(frozen=True)
class Subdivision:
    """How a rank's cells lie in the parents that it owns. Nodes are those of CG1, with the halo."""

    lattice: Lattice
    # For each parent: its row in the graded mesh, those of its corners, its part and its diagonal.
    rows: np.ndarray
    corner_rows: np.ndarray
    parts: np.ndarray
    diagonals: np.ndarray
    # For each parent: the node at each point of the lattice, and the cell that each child is.
    nodes: np.ndarray
    children: np.ndarray
    # The listed facets of all local cells as nodes, their parts, and whether this rank owns each.
    facets: np.ndarray
    facet_parts: np.ndarray
    owns_facet: np.ndarray
    # As those of a `Bisection`, but with nodes for vertices.
    bulges: Bulges

    @property
    def child_nodes(self) -> np.ndarray:
        """The children's corners in the lattice's order, in shape (parents, children, corners)."""
        return children_of(self.lattice, self.diagonals, self.nodes)

    def to_children(self, by_parent: np.ndarray) -> np.ndarray:
        """The owned cells' values, from a row for each parent: one value, or one for each child."""
        values = np.empty(self.children.size, by_parent.dtype)
        values[self.children] = by_parent
        return values

    def to_nodes(self, at_lattice: np.ndarray) -> np.ndarray:
        """The nodes' values, from those in shape (parents, points, ...). Owned nodes come first.

        A node that several parents share gets any one's value.
        """
        count = self.nodes.max(initial=-1) + 1
        values = np.empty((count, *at_lattice.shape[2:]), at_lattice.dtype)
        values[self.nodes] = at_lattice
        return values


@dataclass(frozen=True)
class FineShare:
    """A subdivided `share`, whose own cells come parent by parent.

    `at_lattice` has its vertex at each point of each owned parent. `facets` may include some that
    lie beyond its halo.
    """

    share: Share
    diagonals: np.ndarray
    at_lattice: np.ndarray
    facets: np.ndarray
    facet_parts: np.ndarray
    bulges: Bulges


def children_of(lattice: Lattice, diagonals: np.ndarray, at_lattice: np.ndarray) -> np.ndarray:
    """From a row for each parent's points, to the shape (parents, children, corners)."""
    found = np.empty((len(diagonals), *lattice.children.shape[1:]), at_lattice.dtype)
    for diagonal, children in enumerate(lattice.children):
        chosen = diagonals == diagonal
        found[chosen] = at_lattice[chosen].take(children, axis=1)
    return found


def subdivide(
    graded: Share,
    facets: np.ndarray,
    facet_parts: np.ndarray,
    bulges: Bulges,
    lattice: Lattice,
    comm: MPI.Comm,
) -> FineShare:
    """Subdivide a share. The `facets`, their parts and the `bulges` are the whole graded mesh's."""
    topology = topology_from(graded.cells, len(graded.points))
    at_lattice = _vertices_at_lattice(topology, graded.cells, lattice)
    corners = graded.points[graded.cells.T]
    diagonals = shortest_diagonals(corners)
    points = np.empty((at_lattice.max(initial=-1) + 1, lattice.dim))
    points[at_lattice.T] = lattice.points_of(corners)

    listed, places = listed_facets(topology, graded, facets)
    bending = Bending(graded, bulges, lattice, diagonals, comm)
    points[at_lattice[bending.parents]] += bending.displacements
    is_listed = np.zeros(topology.size, bool)
    is_listed[topology.closure_of(listed)] = True
    edges, offsets = bending.remaining_bulges(is_listed[topology.closure], at_lattice)

    cells = children_of(lattice, diagonals, at_lattice).reshape(-1, lattice.dim + 1)
    count = lattice.child_count
    owned = graded.owned * count
    halo = _touching(cells[owned:], at_lattice[: graded.owned], len(points))
    kept = np.concatenate([np.arange(owned), owned + halo])
    used, cells = renumbered(cells[kept])
    numbers = np.full(len(points), -1, np.int32)
    numbers[used] = np.arange(len(used))

    parent, child = np.divmod(kept, count)
    in_halo = halo // count
    share = Share(
        points=points[used],
        cells=sorted_rows(cells),
        cell_parts=graded.cell_parts[parent],
        vertex_rows=np.arange(len(used), dtype=np.int32),
        cell_rows=graded.cell_rows[parent].astype(np.int64) * count + child,
        halo_ranks=graded.halo_ranks[in_halo],
        halo_cells=graded.halo_cells[in_halo] * count + child[owned:],
    )
    fine_facets = numbers[_facet_children(topology, listed, at_lattice, lattice)]
    is_here = (fine_facets >= 0).all(axis=2)
    parts = np.broadcast_to(facet_parts[places, None], is_here.shape)
    distinct, ids = row_ids(numbers[edges])
    distinct_offsets = np.empty((len(distinct), lattice.dim))
    distinct_offsets[ids] = offsets
    return FineShare(
        share=share,
        diagonals=diagonals[: graded.owned],
        at_lattice=numbers[at_lattice[: graded.owned]],
        facets=fine_facets[is_here],
        facet_parts=parts[is_here],
        bulges=(distinct, distinct_offsets),
    )


def _vertices_at_lattice(topology: Topology, cells: np.ndarray, lattice: Lattice) -> np.ndarray:
    """Number the points of all parents' lattices, in shape (parents, points).

    Each point lies inside one vertex, edge, face or cell, and these are taken in the order of their
    first vertices. That keeps neighbours close, and all ranks order the shared points alike.
    """
    faces = closure_corners(lattice.dim)
    first_vertex = np.empty(topology.size, np.int32)
    counts = np.empty(topology.size, np.int32)
    for column, corners in zip(topology.closure.T, faces, strict=True):
        first_vertex[column] = cells[:, corners[0]]
        counts[column] = math.comb(lattice.parts - 1, len(corners) - 1)
    order = np.argsort(first_vertex, kind="stable")
    starts = np.empty(topology.size, np.int32)
    starts[order] = counts[order].cumsum() - counts[order]

    found = np.empty((len(cells), len(lattice.steps)), np.int32)
    for column, corners in zip(topology.closure.T, faces, strict=True):
        is_corner = np.isin(np.arange(lattice.dim + 1), corners)
        inside = np.flatnonzero(((lattice.steps > 0) == is_corner).all(axis=1))
        found[:, inside] = starts[column, None] + np.arange(len(inside), dtype=np.int32)
    return found


def _touching(cells: np.ndarray, vertices: np.ndarray, vertex_count: int) -> np.ndarray:
    """The indices of the cells that have one of these vertices."""
    flags = np.zeros(vertex_count, bool)
    flags[vertices] = True
    return np.flatnonzero(flags[cells].any(axis=1))


def _facet_children(
    topology: Topology, facets: np.ndarray, at_lattice: np.ndarray, lattice: Lattice
) -> np.ndarray:
    """The children of the facets with these points, in shape (facets, children, corners)."""
    one_side = np.empty(topology.size, np.int64)
    one_side[topology.facets.ravel()] = np.arange(topology.facets.size)
    parent, opposite = np.divmod(one_side[facets], lattice.dim + 1)
    return at_lattice[parent[:, None, None], lattice.facet_children[opposite]]
