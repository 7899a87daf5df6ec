"""Whether points lie on a surface, and simplices that join them along it.

In 2D the surface is a curve. A surface that is nearly flat is triangulated in its mean plane. Any
other is cut into charts, in each of which it faces nearly one way. Each chart is triangulated in
its own plane, and overlaps its neighbours.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay, KDTree, QhullError

from ..geometry.arrays import normals_of, tree_of
from .base import Nodal, rounding_of
from .scattered import principal_axes

# Points are flat if their thickness is at most this share of their width. It holds for all, or for
# a neighbourhood.
_FLAT = 0.15
# Thinner than this share of their extent, they are exactly in a plane, which needs none of this.
_EXACTLY_FLAT = 1e-12
# Too few points to show a surface lie on one only if they are thinner than this share of their
# width.
_PLAINLY_FLAT = 2e-3
# By dimension, the points in a neighbourhood: over twice as many as a quadratic on the surface has
# coefficients.
_NEIGHBOURS = {2: 7, 3: 16}
# Points may be dense along lines that lie far apart. A neighbourhood then grows until its width
# is this share of its length.
_WIDE = 0.35
# It stops growing at so many points.
_MOST_NEIGHBOURS = 256
# On a surface, at least this share of the neighbourhoods is flat. The others lie on creases. In a
# body, few are.
_LEAST_FLAT_SHARE = 0.4
# Points are in layers, and not on one surface, if this share of them has its nearest neighbour
# across the surface.
_MOST_STACKED_SHARE = 0.25
# Noise leaves points within this share of their extent from their surface.
_MOST_ROUGHNESS = 0.01
# The roughness is this quantile. Even a few neighbourhoods that span both faces of a thin body then
# show that body.
_ROUGHER = 0.9
# So many points are asked, to tell whether all lie on a surface.
_SAMPLE = 300
# A simplex is no part of a chart if the cosine of its slope is less than this.
_STEEP = 0.3
# Nor is a triangle whose height is less than this share of its shortest edge. Those line a rim that
# is nearly straight.
_SLIVER = 0.02
# So many neighbours are held at a time.
_BATCH = 2**19


@dataclass(frozen=True)
class Sheet:
    """A surface through points.

    They scatter about it over a thickness of `roughness`. A flat one has a `normal`.
    """

    roughness: float
    normal: np.ndarray | None = None


@dataclass(frozen=True)
class _Neighbourhoods:
    """The points with the numbers `rows`, and the numbers of their `neighbours`.

    Each point is its own first neighbour. The `axes` of each neighbourhood are columns, from its
    normal to its longest direction. It has `spreads` along them.
    """

    rows: np.ndarray
    neighbours: np.ndarray
    axes: np.ndarray
    spreads: np.ndarray

    @property
    def is_flat(self) -> np.ndarray:
        return self.spreads[:, 0] <= _FLAT * self.spreads[:, 1]


def sheet_through(cloud: Nodal) -> Sheet | None:
    """Return the surface on which the points lie.

    There is none if they fill a body, or lie exactly in a plane or a line.
    """
    points = cloud.points
    dim = points.shape[1]
    if dim == 1:
        return None
    directions, widths = principal_axes(points)
    is_line = widths[-2] <= 2 * rounding_of(cloud.box)
    if is_line or widths[0] <= _EXACTLY_FLAT * cloud.size:
        return None
    is_few = len(points) < _NEIGHBOURS[dim]
    rows = np.arange(0, len(points), len(points) // _SAMPLE + 1)
    if widths[0] <= (_PLAINLY_FLAT if is_few else _FLAT) * widths[1]:
        flat = _flat_sheet(cloud, directions, rows)
        if flat is not None:
            return flat
    return None if is_few else _curved_sheet(cloud, rows)


def _flat_sheet(cloud: Nodal, directions: np.ndarray, rows: np.ndarray) -> Sheet | None:
    """Return a sheet across the first of the directions, if the points near these rows form one."""
    local = cloud.points @ directions
    in_plane = local[:, 1:]
    count = min(_NEIGHBOURS[local.shape[1]], len(local))
    _, neighbours = tree_of(in_plane).query(in_plane[rows], count)
    offsets = local[neighbours] - local[rows, None]
    roughness = _roughness([offsets], np.ones(len(rows), bool), cloud.size)
    return None if roughness is None else Sheet(roughness, directions[:, 0])


def _curved_sheet(cloud: Nodal, rows: np.ndarray) -> Sheet | None:
    """Return a sheet without a normal, if enough of these rows' neighbourhoods are flat."""
    points = cloud.points
    groups = list(_neighbourhoods(points, cloud.tree, rows))
    offsets = [(points[each.neighbours] - points[each.rows, None]) @ each.axes for each in groups]
    is_flat = np.concatenate([each.is_flat for each in groups])
    if is_flat.mean() < _LEAST_FLAT_SHARE:
        return None
    roughness = _roughness(offsets, is_flat, cloud.size)
    return None if roughness is None else Sheet(roughness)


def _roughness(groups: list[np.ndarray], is_flat: np.ndarray, size: float) -> float | None:
    """Return how thick the rougher neighbourhoods are about their best quadratics.

    It is None if the flat ones form no surface. Each group has the shape (points, neighbours, dim),
    and holds offsets from the point, with the height first.
    """
    by_group = []
    is_stacked = []
    for offsets in filter(len, groups):
        heights = offsets[..., :1]
        distances = np.linalg.norm(offsets[..., 1:], axis=2)
        radii = np.maximum(distances.max(axis=1), _EXACTLY_FLAT * size)
        scaled = offsets[..., 1:] / radii[:, None, None]
        linear = np.concatenate([np.ones_like(heights), scaled], axis=2)
        first, second = np.triu_indices(linear.shape[2])
        basis = linear[..., first] * linear[..., second]
        rest = heights - basis @ (np.linalg.pinv(basis, rcond=1e-8) @ heights)
        by_group.append(np.ptp(rest[..., 0], axis=1))
        # The first two neighbours are the point itself and the nearest other one.
        is_stacked.append((np.abs(heights[:, :2, 0]) > distances[:, :2]).any(axis=1))
    thicknesses = np.concatenate(by_group)
    if np.concatenate(is_stacked)[is_flat].mean() > _MOST_STACKED_SHARE:
        return None
    if np.median(thicknesses[is_flat]) > _MOST_ROUGHNESS * size:
        return None
    return float(np.quantile(thicknesses, _ROUGHER))


def _neighbourhoods(
    points: np.ndarray, tree: KDTree, rows: np.ndarray
) -> Iterator[_Neighbourhoods]:
    """Yield the neighbourhoods of the points with these numbers, in groups."""
    most = min(_MOST_NEIGHBOURS, len(points))
    count = _NEIGHBOURS[points.shape[1]]
    while len(rows):
        narrow = []
        for batch in np.array_split(rows, len(rows) * count // _BATCH + 1):
            neighbours = tree.query(points[batch], count)[1]
            centred = points[neighbours]
            centred -= centred.mean(axis=1, keepdims=True)
            squares, axes = np.linalg.eigh(centred.swapaxes(1, 2) @ centred)
            spreads = np.sqrt(squares.clip(0))
            done = (spreads[:, 1] >= _WIDE * spreads[:, -1]) | (count == most)
            yield _Neighbourhoods(batch[done], neighbours[done], axes[done], spreads[done])
            narrow.append(batch[~done])
        rows = np.concatenate(narrow)
        count = min(2 * count, most)


def join_flat(points: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Return simplices that join the points, as they are seen along the normal."""
    plane = np.linalg.svd(normal[None])[2][1:].T
    seen = (points - points.mean(axis=0)) @ plane
    if seen.shape[1] == 1:
        order = np.argsort(seen[:, 0])
        return np.column_stack([order[:-1], order[1:]])
    try:
        triangles = Delaunay(seen / (np.abs(seen).max() or 1.0)).simplices
    except QhullError:  # They lie along a line.
        return np.empty((0, 3), int)
    edges = seen[triangles] - seen[np.roll(triangles, 1, axis=1)]
    lengths = np.linalg.norm(edges, axis=2)
    heights = np.abs(np.linalg.det(edges[:, :2])) / lengths.max(axis=1)
    return triangles[heights > _SLIVER * lengths.min(axis=1)]


def join_curved(cloud: Nodal) -> tuple[np.ndarray, np.ndarray]:
    """Return simplices that join the points along their surface, and a gradient at each point.

    A simplex may cut the corner at a crease, and the field's gradient there makes up for that. Away
    from creases it is zero.
    """
    points = cloud.points
    normals = np.empty_like(points)
    gradients = np.zeros_like(points)
    starts = []
    ends = []
    for each in _neighbourhoods(points, cloud.tree, cloud.tree.indices):
        normals[each.rows] = each.axes[..., 0]
        gradients[each.rows[~each.is_flat]] = _gradients(cloud, each.neighbours[~each.is_flat])
        starts.append(each.rows.astype(np.int32).repeat(each.neighbours.shape[1]))
        ends.append(each.neighbours.astype(np.int32).ravel())
    pairs = np.concatenate(starts), np.concatenate(ends)
    graph = csr_array((np.ones(len(pairs[0]), bool), pairs), shape=(len(points), len(points)))
    graph = graph + graph.T
    simplices = []
    for core in _charts(normals, *pairs):
        normal = np.linalg.eigh(normals[core].T @ normals[core])[1][:, -1]
        members = np.unique(graph[core].indices)
        found = members[join_flat(points[members], normal)]
        found = found[np.isin(found, core).any(axis=1)]
        own_normals = normals_of(points[found])
        faces_chart = np.abs(own_normals @ normal) > _STEEP * np.linalg.norm(own_normals, axis=1)
        simplices.append(found[faces_chart])
    return np.concatenate(simplices), gradients


def _gradients(cloud: Nodal, neighbours: np.ndarray) -> np.ndarray:
    """Return the gradient of the linear field that fits each row of neighbours best."""
    offsets = cloud.points[neighbours]
    offsets -= offsets.mean(axis=1, keepdims=True)
    changes = cloud.values[neighbours] - cloud.values[neighbours[:, :1]]
    return (np.linalg.pinv(offsets, rcond=_FLAT * _WIDE) @ changes[..., None])[..., 0]


def _charts(normals: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> list[np.ndarray]:
    """Return the connected sets of points whose normals are within 28° of one axis or diagonal.

    The points `starts[i]` and `ends[i]` are neighbours.
    """
    steps = np.array(list(product((-1, 0, 1), repeat=normals.shape[1])))
    steps = steps[: len(steps) // 2]  # The others are zero, and the opposites of these.
    directions = steps / np.linalg.norm(steps, axis=1, keepdims=True)
    facing = np.abs(normals @ directions.T).argmax(axis=1).astype(np.int8)
    alike = facing[starts] == facing[ends]
    links = csr_array(
        (np.ones(alike.sum(), bool), (starts[alike], ends[alike])),
        shape=(len(normals), len(normals)),
    )
    charts = connected_components(links, directed=False)[1]
    return np.split(np.argsort(charts), np.bincount(charts).cumsum()[:-1])
