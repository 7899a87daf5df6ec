"""Whether a mesh is a domain: no cells overlap, no node hangs, and no bodies nearly touch.

Every search goes through an R-tree of the outer facets, so the work grows like n log n.
"""

from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np
import scipy.sparse
from rtree import index

from ..common.errors import InputError
from .arrays import (
    Group,
    MeshArrays,
    components,
    extent_of,
    facets_of,
    format_point,
    middle_of,
    normals_of,
    precision_of,
    row_ids,
    signed_volumes,
    tree_of,
)
from .canonical import Tagged, assemble_mesh
from .simplices import BarycentricMaps

# Bodies nearly touch if their gap is below this share of the smaller one's extent.
NEAR = 1e-4
# Facets of one body coincide within this share of the domain's extent,
_COINCIDENT = 1e-6
# but at most within this share of their own size.
_COINCIDENT_FOR_SIZE = 1e-3
# A facet is drawn this far towards a point of its cell before it is looked for in others.
_INWARD = 0.05
# That point's weights are uneven, so that the facet leaves the lines of a grid.
_UNEVEN = np.sqrt([2.0, 3.0, 5.0, 7.0])

CANNOT_BE_PARTED = (
    "A Firedrake mesh cannot be parted. "
    'Give its file or geometry instead, with domain.contact "apart".'
)


def ambiguous_contact(how: str, where: str) -> InputError:
    return InputError(
        f'two separate bodies {how} at {where}. Set domain.contact to "joined" if they conduct '
        'there, or to "apart" for a wall between them.'
    )


def cannot_join(cause: str) -> InputError:
    return InputError(f'domain.contact is "joined", but the bodies cannot be joined: {cause}.')


def sound_surface(mesh: MeshArrays) -> "MeshSurface":
    """Return the mesh's surface, or refuse a mesh that is no domain. Twin nodes stay apart."""
    surface = MeshSurface(mesh)
    surface.require_no_overlap()
    surface.require_no_hanging_node()
    pinch = surface.pinch_between_bodies()
    if pinch:
        raise InputError(
            f"two separate bodies touch only {pinch}, which conducts nothing. {CANNOT_BE_PARTED}"
        )
    return surface


def with_twins_joined(surface: "MeshSurface") -> MeshArrays:
    """A new mesh, in which the twin nodes of different bodies are one."""
    mesh = surface.mesh
    joined = _joined(mesh, surface.twins())
    # Facets that match are now inside. Whatever still touches does not match.
    old_centres = mesh.points[mesh.cells].mean(axis=1)
    old_cells = tree_of(old_centres).query(joined.points[joined.cells].mean(axis=1))[1]
    mismatch = MeshSurface(joined, surface.body[old_cells]).contact()
    if mismatch:
        raise cannot_join(f"their meshes do not match at {mismatch}. Mesh them together")
    return joined


class MeshSurface:
    """A mesh's outer facets.

    `body` numbers the sets of cells that facets connect, unless it is given.
    """

    def __init__(self, mesh: MeshArrays, body: np.ndarray | None = None) -> None:
        self.mesh = mesh
        self.points = mesh.points
        self.cells = mesh.cells
        self.dim = mesh.dim
        self._all = facets_of(self.cells).reshape(-1, self.dim)
        ids = row_ids(np.sort(self._all, axis=1))[1]
        first = np.empty(ids.max() + 1, int)
        last = np.empty_like(first)
        first[ids[::-1]] = np.arange(len(ids))[::-1]
        last[ids] = np.arange(len(ids))
        self._inner = np.stack([first, last])[:, first != last]
        outer = first[first == last]
        self.facets = self._all[outer]
        self.owner = outer // (self.dim + 1)
        self._apex = self.cells.ravel()[outer]
        # The two cells at each inner facet.
        self.neighbours = self._inner.T // (self.dim + 1)
        self.body = components(len(self.cells), *self.neighbours.T) if body is None else body
        self._corners = self.points[self.facets]

    def require_no_overlap(self) -> None:
        """Refuse a mesh in which two cells cover the same place."""
        self._require_no_fold()
        self._require_no_crossing()

    def _require_no_fold(self) -> None:
        """Refuse neighbours that lie on the same side of their facet, and so orient it alike."""
        orientations = np.sign(signed_volumes(self.points, self.cells))
        signs = np.outer(orientations, (-1) ** np.arange(self.dim + 1)).ravel()
        for a, b in combinations(self._all.T, 2):
            signs *= np.sign(a - b)
        folded = self._inner[0, signs[self._inner[0]] == signs[self._inner[1]]]
        if folded.size:
            raise InputError(
                "cells overlap: "
                f"the mesh folds over at {middle_of(self.points, self._all[folded[0]])}."
            )

    def _require_no_crossing(self) -> None:
        """Refuse an outer facet with an edge that passes through another cell.

        Without a fold, any overlap is bounded by outer facets, and so has such an edge.
        """
        inside = np.average(
            self.points[self.cells[self.owner]], axis=1, weights=_UNEVEN[: self.dim + 1]
        )
        drawn = self._corners + _INWARD * (inside[:, None] - self._corners)
        # One body can only overlap itself where its boundary crosses itself.
        near = np.isin(self.cells, self.facets, kind="table").any(axis=1) | self.body.any()
        cell, facet = meeting_boxes(self.points[self.cells[near]], drawn)
        cell = np.flatnonzero(near)[cell]
        is_shared = self.cells[cell][:, :, None] == self.facets[facet][:, None]
        apart = is_shared.sum(axis=(1, 2)) < self.dim - 1
        cell = cell[apart]
        facet = facet[apart]
        maps = BarycentricMaps(self.points[self.cells[cell]])
        shares = maps.coordinates(drawn[facet].swapaxes(0, 1)) - 1e-9
        for i, j in combinations(range(self.dim), 2):
            start = shares[i]
            end = shares[j]
            crossing = start / np.where(start != end, start - end, 1)
            enters = np.where(start <= 0, crossing, 0).max(axis=1)
            leaves = np.where(end <= 0, crossing, 1).min(axis=1)
            hit = (enters < leaves) & (np.maximum(start, end) > 0).all(axis=1)
            if hit.any():
                k = hit.argmax()
                corners = drawn[facet[k]]
                share = (enters[k] + leaves[k]) / 2
                point = corners[i] + share * (corners[j] - corners[i])
                raise InputError(f"cells overlap at {format_point(point, extent_of(self.points))}.")

    def require_no_hanging_node(self) -> None:
        """Refuse a facet that lies on others, if the cells on both sides share all of its corners.

        The two banks of a slit do not share them.
        """
        reach = np.minimum(_COINCIDENT * extent_of(self.points), _COINCIDENT_FOR_SIZE * self._sizes)
        sample, facet = self._near(
            self._corners.mean(axis=1), reach + 8 * precision_of(self._corners[:, 0])
        )
        opposite = (self.normals[sample] * self.normals[facet]).sum(axis=1) < -0.99
        involved = np.union1d(sample[opposite], facet[opposite])
        corners = self.facets[involved]
        normals = self.normals[involved]
        incidence = scipy.sparse.csr_array(
            (np.ones(corners.size), corners.ravel(), np.arange(0, corners.size + 1, self.dim)),
            (len(involved), len(self.points)),
        )
        one, other = (incidence @ incidence.T).nonzero()
        facing = (normals[one] * normals[other]).sum(axis=1) < -0.99
        one = one[facing]
        other = other[facing]
        shared = np.zeros(corners.shape, bool)
        np.logical_or.at(
            shared, one, (corners[one][:, :, None] == corners[other][:, None]).any(axis=2)
        )
        hanging = shared.all(axis=1)
        if hanging.any():
            where = middle_of(self.points, corners[hanging.argmax()])
            raise InputError(
                "it has a hanging node: "
                f"the cells on the two sides of the facet at {where} do not match."
            )

    def contact(self) -> str | None:
        """A place where two bodies nearly touch, other than in a node that they share."""
        if not self.body.any():
            return None
        body = self.body[self.owner]
        reach = self._reach[self.body[self.owner]]
        samples = np.concatenate([self._corners.mean(axis=1, keepdims=True), self._corners], axis=1)
        # A node that several bodies share is a contact along a line or in a point, which is looked
        # for apart.
        usable = np.column_stack([np.ones(len(body), bool), self._bodies_at[self.facets] == 1])
        source = np.nonzero(usable)[0]
        samples = samples[usable]
        sample, facet = self._near(samples, reach, reach[source])
        across = sample[body[source[sample]] != body[facet]]
        if not across.size:
            return None
        return format_point(samples[across[0]], extent_of(self.points))

    def pinch_between_bodies(self) -> str | None:
        """Describe where two bodies share an edge or a vertex, if they do."""
        if not self.body.any():
            return None
        kinds = {"along a line": self.facets[:, [[0, 1], [0, 2], [1, 2]]]} if self.dim == 3 else {}
        kinds["in a point"] = self.facets[:, :, None]
        for words, simplices in kinds.items():
            bodies = self.body[self.owner].repeat(simplices.shape[1])
            rows = np.sort(simplices, axis=2).reshape(len(bodies), -1)
            uses = row_ids(np.column_stack([rows, bodies]))[0][:, :-1]
            shared = uses[1:][(uses[1:] == uses[:-1]).all(axis=1)]
            if len(shared):
                return f"{words} at {middle_of(self.points, shared[0])}"
        return None

    def twins(self) -> np.ndarray:
        """Return, for each vertex, the one that stands for it and for its twins in other bodies."""
        vertex, body = self._vertices_with_bodies.T
        shortest = np.full(len(self.points), np.inf)
        for a, b in combinations(self.cells[self.owner].T, 2):
            lengths = np.linalg.norm(self.points[a] - self.points[b], axis=1)
            np.minimum.at(shortest, a, lengths)
            np.minimum.at(shortest, b, lengths)
        reach = np.minimum(self._reach[body], shortest[vertex] / 4)
        at = self.points[vertex][:, None]
        a, b = meeting_boxes(at, at, reach)
        distances = np.linalg.norm(at[a, 0] - at[b, 0], axis=1)
        twin = (body[a] != body[b]) & (distances <= np.minimum(reach[a], reach[b]))
        label = components(len(self.points), vertex[a[twin]], vertex[b[twin]])
        return np.unique(label, return_index=True)[1][label]

    @cached_property
    def _vertices_with_bodies(self) -> np.ndarray:
        """The distinct pairs of an outer vertex and a body that it belongs to."""
        bodies = self.body[self.owner].repeat(self.dim)
        return row_ids(np.column_stack([self.facets.ravel(), bodies]))[0]

    @cached_property
    def _bodies_at(self) -> np.ndarray:
        """The number of bodies that have each vertex on their surface."""
        return np.bincount(self._vertices_with_bodies[:, 0], minlength=len(self.points))

    @cached_property
    def _reach(self) -> np.ndarray:
        """The widest gap that counts as touching each body."""
        low = np.full((self.body.max() + 1, self.dim), np.inf)
        high = np.full_like(low, -np.inf)
        np.minimum.at(low, self.body[self.owner], self._corners.min(axis=1))
        np.maximum.at(high, self.body[self.owner], self._corners.max(axis=1))
        return NEAR * (high - low).max(axis=1)

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.ptp(self._corners, axis=1).max(axis=1)

    @cached_property
    def normals(self) -> np.ndarray:
        """The outer facets' outward normals, of length 1."""
        normals = normals_of(self._corners)
        sides = np.sign((normals * (self._corners[:, 0] - self.points[self._apex])).sum(axis=1))
        return normals * (sides / np.linalg.norm(normals, axis=1))[:, None]

    def _near(
        self, samples: np.ndarray, reach: np.ndarray, own: np.ndarray | None = None
    ) -> tuple[np.ndarray, ...]:
        """Return the pairs of a point and a facet that are close to each other.

        They are within both the facet's `reach` and the point's `own`.
        """
        sample, facet = meeting_boxes(samples[:, None], self._corners, reach)
        reach = reach[facet] if own is None else np.minimum(reach[facet], own[sample])
        corners = self._corners[facet]
        points = samples[sample][:, None]
        # In a simplex of height 1 on the facet, each coordinate over its gradient's length is a
        # distance.
        prism = np.concatenate([corners - corners[:, :1], self.normals[facet][:, None]], axis=1)
        level = np.abs(((points - corners[:, :1])[:, 0] * prism[:, -1]).sum(axis=1)) <= reach
        prism = prism[level]
        offsets = (points - corners[:, :1])[level]
        reach = reach[level]
        offsets = offsets - prism[:, -1:] * (offsets * prism[:, -1:]).sum(axis=2, keepdims=True)
        shares = BarycentricMaps(prism).coordinates(offsets[:, 0])[:, :-1]
        inside = (shares >= -(reach / self._sizes[facet[level]])[:, None]).all(axis=1)
        return sample[level][inside], facet[level][inside]


def meeting_boxes(
    many: np.ndarray, few: np.ndarray, margin: np.ndarray | None = None
) -> tuple[np.ndarray, ...]:
    """Return the pairs, from two lists of sets of points, whose bounding boxes meet.

    The boxes of the second list are widened by `margin`.
    """
    origin = few[0, 0]
    extent = extent_of(few.reshape(-1, few.shape[2]))
    margins = 0 if margin is None else margin[:, None]

    def scaled(corners: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray((corners - origin) / extent)

    layout = index.Property(
        dimension=few.shape[2], leaf_capacity=16, index_capacity=16, near_minimum_overlap_factor=8
    )
    lows = scaled(few.min(axis=1) - margins)
    highs = scaled(few.max(axis=1) + margins)
    tree = index.Index((np.arange(len(few)), lows, highs), properties=layout)
    found, counts = tree.intersection_v(scaled(many.min(axis=1)), scaled(many.max(axis=1)))
    return np.repeat(np.arange(len(many)), counts.astype(int)), found


def _joined(mesh: MeshArrays, twin: np.ndarray) -> MeshArrays:
    def tagged(simplices: np.ndarray, parts: np.ndarray, groups: tuple[Group, ...]) -> Tagged:
        chosen = [simplices, *(simplices[np.isin(parts, group.parts)] for group in groups)]
        numbers = np.repeat([0, *(group.number for group in groups)], list(map(len, chosen)))
        return Tagged(
            twin[np.concatenate(chosen)], numbers, {group.number: group.name for group in groups}
        )

    cells = tagged(mesh.cells, mesh.cell_parts, mesh.regions)
    facets = tagged(mesh.facets, mesh.facet_parts, mesh.boundaries)
    try:
        joined = assemble_mesh(mesh.points, cells, facets)
    except InputError as error:
        raise cannot_join(str(error).rstrip(".")) from None
    faulty = tuple(group for group in mesh.regions if group.fault)
    return replace(joined, regions=joined.regions + faulty, boundaries=joined.boundaries + faulty)
