"""A simplex whose edges are halved several times over. Its points then form a regular lattice.

Each halving cuts a triangle into 4 and a tetrahedron into 8. A facet is always cut in the same way,
so any two subdivided cells fit together.
"""

import math
from functools import cache, cached_property
from itertools import combinations, product

import numpy as np

from .arrays import MeshArrays, facets_of, row_ids

# The children of one halving. A corner "ij" lies midway between the parent's corners i and j. In
# this order, repeated halving gives only a few shapes. A triangle is bisected twice, as netgen
# would do it, since cutting off its corners needs a fifth more Ndof for the same estimator. A
# tetrahedron has its corners cut off (Bey, Computing 55, 1995).
_CHILDREN = {
    2: ["01 12 00", "01 11 12", "02 12 22", "02 00 12"],
    3: [
        "00 01 02 03",
        "01 11 12 13",
        "02 12 22 23",
        "03 13 23 33",
        "01 02 03 13",
        "01 02 12 13",
        "02 03 13 23",
        "02 12 13 23",
    ],
}
_FACET_CHILDREN = {2: ["00 01", "01 11"], 3: ["00 01 02", "01 11 12", "02 12 22", "01 02 12"]}
# These children have an edge right through their parent, its diagonal. Each order of the corners
# gives another of the three that are possible.
_DIAGONAL = {2: ([0, 0], [1, 2]), 3: ([0, 2], [1, 3])}
_CORNER_ORDERS = {
    2: np.array([[0, 1, 2], [1, 2, 0], [2, 0, 1]]),
    3: np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2]]),
}
# Diagonals whose squares agree to this share are tied, so that rounding does not choose.
_TIED = 1e-6


def children_after(dim: int, times: int) -> int:
    """The number of simplices that one becomes when it is subdivided so many times."""
    return 2 ** (dim * times)


class Lattice:
    """The points and the children of a simplex that is subdivided so many `times`.

    A point's `steps` are its barycentric coordinates, times the number of `parts` of an edge. Its
    `depth` is the halving that adds it. The points are in order of depth, so the corners come
    first. Tables that depend on the cell's diagonal have it as their first axis.
    """

    def __init__(self, dim: int, times: int) -> None:
        self.dim = dim
        self.times = times
        self.parts = 2**times
        self.child_count = children_after(dim, times)
        candidates = np.array(list(product(range(self.parts, -1, -1), repeat=dim + 1)))
        steps = candidates[candidates.sum(axis=1) == self.parts]
        depth = times - np.log2(np.gcd.reduce(steps, axis=1)).astype(int)
        order = np.argsort(depth, kind="stable")
        self.steps = steps[order]
        self.depth = depth[order]
        self.barycentric = self.steps / self.parts
        self._numbers = np.full((self.parts + 1,) * (dim + 1), -1, np.int32)
        self._numbers[tuple(self.steps.T)] = np.arange(len(steps))

    def number_of(self, steps: np.ndarray) -> np.ndarray:
        """The points that have these steps along the last axis."""
        return self._numbers[tuple(np.moveaxis(steps, -1, 0))]

    @cached_property
    def children(self) -> np.ndarray:
        """The children's corners, in shape (diagonals, children, corners)."""
        table = _CHILDREN[self.dim]
        return np.array([self._subdivided(order, table) for order in _CORNER_ORDERS[self.dim]])

    @cached_property
    def facet_children(self) -> np.ndarray:
        """The corners of the children of the facet opposite each corner."""
        facets = facets_of(np.arange(self.dim + 1)[None])[0]
        return np.array([self._subdivided(facet, _FACET_CHILDREN[self.dim]) for facet in facets])

    @cached_property
    def parent_facets(self) -> np.ndarray:
        """For the facet opposite each of the `children`'s corners: the facet it lies in, or −1."""
        steps = self.steps[self.children]
        of_other_corners = steps.sum(axis=2, keepdims=True) - steps
        lies_in = of_other_corners == 0
        return np.where(lies_in.any(axis=3), lies_in.argmax(axis=3), -1)

    @cached_property
    def ends(self) -> np.ndarray:
        """The ends of the edge that each point halves, in shape (diagonals, points, 2).

        A corner has itself at both ends.
        """
        ends = np.empty((len(self.children), len(self.steps), 2), np.int32)
        ends[:] = np.arange(len(self.steps))[:, None]
        for times in range(self.times):
            coarser = lattice_of(self.dim, times)
            for diagonal, children in enumerate(coarser.children):
                steps = coarser.steps[children] * 2 ** (self.times - times)
                edges = steps[:, list(combinations(range(self.dim + 1), 2))]
                ends[diagonal, self.number_of(edges.sum(axis=2) // 2)] = self.number_of(edges)
        return ends

    def points_of(self, corners: np.ndarray) -> np.ndarray:
        """Extend values at cells' corners linearly. Both have the shape (points, cells, columns).

        Taking midpoints keeps a constant exactly, and gives neighbours the very same values.
        """
        values = np.empty((len(self.steps), *corners.shape[1:]))
        values[: self.dim + 1] = corners
        for point, (start, end) in enumerate(self.ends[0]):
            if start != end:
                values[point] = (values[start] + values[end]) / 2
        return values

    def points_around(self, barycentric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest points that enclose each of these places, and their weights.

        In running sums of the steps, the lattice is a grid of cubes. Those points lie on the path
        along a cube's edges that takes the place's largest fraction first.
        """
        sums = self.parts * barycentric[:, :0:-1].cumsum(axis=1)[:, ::-1]
        cube = np.minimum(sums.astype(int), self.parts - 1)
        fractions = sums - cube
        axes = np.argsort(-fractions, axis=1, kind="stable")
        falling = np.take_along_axis(fractions, axes, axis=1)
        weights = -np.diff(falling, axis=1, prepend=1, append=0)

        corners = np.empty(weights.shape, np.int32)
        for corner in range(self.dim + 1):
            corners[:, corner] = self.number_of(
                -np.diff(cube, axis=1, prepend=self.parts, append=0)
            )
            if corner < self.dim:
                cube[np.arange(len(cube)), axes[:, corner]] += 1
        return corners, weights

    def _subdivided(self, corners: np.ndarray, table: list[str]) -> np.ndarray:
        """The children of the simplex, or of a facet, with its corners in this order."""
        pairs = np.array([[list(map(int, pair)) for pair in child.split()] for child in table])
        steps = self.steps[corners][None]
        for _ in range(self.times):
            steps = (steps[:, pairs].sum(axis=3) // 2).reshape(-1, *steps.shape[1:])
        return self.number_of(steps)


@cache
def lattice_of(dim: int, times: int) -> Lattice:
    return Lattice(dim, times)


def shortest_diagonals(corners: np.ndarray) -> np.ndarray:
    """Which diagonal gives each cell the best children. `corners` is (corners, cells, dim)."""
    dim = corners.shape[2]
    starts, ends = (_CORNER_ORDERS[dim][:, pair] for pair in _DIAGONAL[dim])
    squares = np.square((corners[ends] - corners[starts]).sum(axis=1)).sum(axis=2)
    return (squares <= (1 + _TIED) * squares.min(axis=0)).argmax(axis=0).astype(np.int8)


def vertices_after(simplices: np.ndarray, times: int) -> int:
    """The number of vertices that these simplices have once they are subdivided."""
    sizes = range(1, min(simplices.shape[1], 2**times) + 1)
    return _lattice_points([_faces_of(simplices, size) for size in sizes], times)


def euler_characteristic(mesh: MeshArrays) -> int:
    """Vertices − edges + faces − tetrahedra, which no refinement changes."""
    return sum((-1) ** dim * _faces_of(mesh.cells, dim + 1) for dim in range(mesh.dim + 1))


def mesh_vertices_after(mesh: MeshArrays, characteristic: int, times: int) -> int:
    """A quick `vertices_after` for a whole mesh. Inner listed facets make it a little too high."""
    vertices = len(mesh.points)
    cells = len(mesh.cells)
    if mesh.dim == 2:
        return _lattice_points([vertices, vertices + cells - characteristic, cells], times)
    faces = 2 * cells + (len(mesh.facets) + 1) // 2
    edges = vertices + faces - cells - characteristic
    return _lattice_points([vertices, edges, faces, cells], times)


def _faces_of(simplices: np.ndarray, size: int) -> int:
    """The number of distinct faces that have `size` vertices."""
    corners = list(combinations(range(simplices.shape[1]), size))
    return len(row_ids(np.sort(simplices, axis=1)[:, corners].reshape(-1, size))[0])


def _lattice_points(counts: list[int], times: int) -> int:
    """The points inside so many vertices, edges, faces and tetrahedra."""
    return sum(count * math.comb(2**times - 1, dim) for dim, count in enumerate(counts))
