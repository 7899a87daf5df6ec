"""A control or a misfit that lives on the boundary: along the outline in 2D, and on the surface in 3D."""

from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection, LineCollection, PolyCollection
from matplotlib.colors import Colormap, Normalize
from scipy.sparse import coo_array
from scipy.sparse.csgraph import depth_first_order

from ..geometry.arrays import components
from .scene import Scene, View

# An outline is drawn in at least this many pieces, and a surface in at most the second, unless it has more facets.
_PIECES, _TRIANGLES = 600, 12_000


def pieces(scene: Scene, side: str) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the pieces of "control_boundary" or "observation_boundary", and the control or misfit on each."""
    facets, dim = scene.facets(side), scene.mesh.dim
    corners = scene.mesh.points[facets.vertices]
    parts = _halves(len(corners)) if dim == 3 else _stretches(len(corners))
    values = []
    for at in (scene.on_facets(facets, part.mean(axis=0)) for part in parts):
        is_control = side == "control_boundary"
        values.append(
            scene.control(at)
            if is_control
            else at.values(scene.fields["state"]) - at.values(scene.fields["boundary_target"])
        )
    return np.concatenate([part @ corners for part in parts]), np.concatenate(values)


def _stretches(facets: int) -> list[np.ndarray]:
    """The barycentric coordinates of the corners of a facet's pieces."""
    return [
        np.array([[1 - a, a], [1 - b, b]])
        for a, b in pairwise(np.linspace(0, 1, _PIECES // facets + 2))
    ]


def _halves(facets: int) -> list[np.ndarray]:
    """The same for a triangle, whose edges are halved a few times."""
    parts, middles = [np.eye(3)], (1 - np.eye(3)) / 2
    children = [middles, *((np.eye(3) + corner) / 2 for corner in np.eye(3))]
    while 4 * len(parts) * facets <= _TRIANGLES and len(parts) < 256:
        parts = [child @ part for part in parts for child in children]
    return parts


def draw_pieces(
    view: View,
    axes: Axes,
    corners: np.ndarray,
    values: np.ndarray,
    colours: Colormap | str,
    norm: Normalize,
) -> Collection:
    """In 3D they are seen along the view's normal, with the strongest in front."""
    order = np.argsort(np.abs(values))
    flat, shown = corners[order][:, :, view.plane.axes], values[order]
    idle, look = (
        list(flat[shown == 0]),
        {"cmap": colours, "norm": norm, "array": shown[shown != 0], "zorder": 4},
    )
    if corners.shape[1] == 2:
        axes.add_collection(
            LineCollection(idle, colors="0.3", linewidths=2.5, clip_on=False, zorder=3),
            autolim=False,
        )
        drawn: Collection = LineCollection(
            list(flat[shown != 0]), linewidths=8, clip_on=False, **look
        )
    else:
        axes.add_collection(
            PolyCollection(idle, facecolors="white", antialiaseds=False, zorder=1), autolim=False
        )
        drawn = PolyCollection(list(flat[shown != 0]), antialiaseds=False, **look)
    axes.add_collection(drawn, autolim=False)
    return drawn


def draw_along_outline(scene: Scene, axes: Axes) -> None:
    """A 2D boundary control against arc length. Sides that do not meet follow each other, with a line between."""
    facets, points = scene.facets("control_boundary"), scene.mesh.points
    ends = facets.vertices
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), (len(points),) * 2).tocsr()
    chain, degrees = (
        components(len(points), *ends.T),
        np.bincount(ends.ravel(), minlength=len(points)),
    )
    shares = np.linspace(0, 1, _PIECES // len(ends) + 2)
    values = np.column_stack(
        [scene.control(scene.on_facets(facets, np.array([1 - share, share]))) for share in shares]
    )
    lengths, start = np.linalg.norm(np.subtract(*points[ends.T]), axis=1), 0.0
    for label in np.unique(chain[ends]):
        members = np.flatnonzero(chain == label)
        first = members[np.lexsort([*points[members].T[::-1], degrees[members]])[0]]
        place = np.zeros(len(points), int)
        place[depth_first_order(graph, first, directed=False, return_predecessors=False)] = (
            np.arange(len(members))
        )
        own = np.flatnonzero(chain[ends[:, 0]] == label)
        a, b = place[ends[own].T]
        closes = np.abs(a - b) > 1
        order = np.argsort(np.where(closes, len(members), np.minimum(a, b)))
        along = np.where(((a > b) ^ closes)[:, None], values[own, ::-1], values[own])[order]
        sizes = lengths[own][order]
        arcs = start + (sizes.cumsum() - sizes)[:, None] + sizes[:, None] * shares
        axes.plot(arcs.ravel(), along.ravel(), color="C3")
        axes.axvline(start, color="0.6", linewidth=0.8)
        axes.annotate(
            f" from ({points[first, 0]:.4g}, {points[first, 1]:.4g})",
            (start, 1),
            xycoords=("data", "axes fraction"),
            va="top",
            fontsize="small",
        )
        start += sizes.sum()
    axes.set(xlabel="arc length", ylabel="control u")
    axes.grid(color="0.9")
