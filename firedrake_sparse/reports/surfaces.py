"""A control or a misfit on the boundary: along the outline in 2D, and on the surface in 3D."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection, LineCollection, PolyCollection
from matplotlib.colors import Colormap, Normalize
from scipy.sparse import coo_array
from scipy.sparse.csgraph import depth_first_order

from ..geometry.arrays import components
from ..inputs.units import heading
from .raster import Raster
from .scene import Scene, View
from .style import PLAIN, set_titles

# Facets are cut into pieces of one colour each. An outline gets about one for each pixel.
_FEWEST_SEGMENTS = 600
# A surface is cut until it would have more pieces than this, which would be slow to draw.
_MOST_TRIANGLES = 12_000
_MOST_TRIANGLES_PER_FACET = 256
# A target that varies by less than this share of its size is a constant.
_CONSTANT = 1e-9


def control_pieces(scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of small pieces of the controlled side, and the control on each."""
    return _pieces(scene, "control_boundary", scene.control)


def misfit_pieces(scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of small pieces of the observed side, and state − target on each."""
    facets = scene.facets("observation_boundary")
    centres = scene.on_facets(facets, np.full(scene.mesh.dim, 1 / scene.mesh.dim))
    targets = centres.values(scene.fields["boundary_target"])
    if np.ptp(targets) > _CONSTANT * np.abs(targets).max():
        # Only the target's means are stored. Its slope within a facet must not pass for a misfit.
        return scene.mesh.points[facets.vertices], centres.values(scene.fields["state"]) - targets

    def misfit(points: Raster) -> np.ndarray:
        return points.values(scene.fields["state"]) - targets

    return _pieces(scene, "observation_boundary", misfit)


def _pieces(
    scene: Scene, side: str, evaluate: Callable[[Raster], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Cut every facet of a side alike. Return the pieces' corners, and their centres' values."""
    facets = scene.facets(side)
    corners = scene.mesh.points[facets.vertices]
    parts = _cut_triangle(len(corners)) if scene.mesh.dim == 3 else _cut_segment(len(corners))
    values = [evaluate(scene.on_facets(facets, part.mean(axis=0))) for part in parts]
    return np.concatenate([part @ corners for part in parts]), np.concatenate(values)


def _cuts(facet_count: int) -> np.ndarray:
    """Return where each of so many segments is cut, as shares of its length from 0 to 1."""
    return np.linspace(0, 1, _FEWEST_SEGMENTS // facet_count + 2)


def _cut_segment(facet_count: int) -> list[np.ndarray]:
    """Return the barycentric coordinates of the ends of each piece of a segment."""
    return [np.array([[1 - a, a], [1 - b, b]]) for a, b in pairwise(_cuts(facet_count))]


def _cut_triangle(facet_count: int) -> list[np.ndarray]:
    """Return the barycentric coordinates of the corners of each piece of a triangle."""
    whole = np.eye(3)
    # Halving the edges gives a child in the middle, and one at each corner.
    children = [(1 - whole) / 2] + [(whole + corner) / 2 for corner in whole]
    most = min(_MOST_TRIANGLES / facet_count, _MOST_TRIANGLES_PER_FACET)
    parts = [whole]
    while len(children) * len(parts) <= most:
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
    """Draw pieces of the boundary, and return the collection of those that are not zero.

    In 3D they are seen along the view's normal, with the strongest in front.
    """
    order = np.argsort(np.abs(values))
    projected = corners[order][:, :, view.plane.axes]
    values = values[order]
    zero = list(projected[values == 0])
    nonzero = list(projected[values != 0])
    look = {"cmap": colours, "norm": norm, "array": values[values != 0], "zorder": 4}
    plain: Collection
    coloured: Collection
    if view.scene.mesh.dim == 2:
        plain = LineCollection(zero, colors="0.3", linewidths=2.5, clip_on=False, zorder=3)
        coloured = LineCollection(nonzero, linewidths=8, clip_on=False, **look)
    else:
        plain = PolyCollection(zero, facecolors="white", antialiaseds=False, zorder=1)
        coloured = PolyCollection(nonzero, antialiaseds=False, **look)
    axes.add_collection(plain, autolim=False)
    axes.add_collection(coloured, autolim=False)
    return coloured


def draw_along_outline(scene: Scene, axes: Axes) -> None:
    """Draw a 2D boundary control against arc length.

    Chains of facets that do not meet follow each other, with a line between them.
    """
    labels = scene.labels
    facets = scene.facets("control_boundary")
    points = scene.mesh.points
    ends = facets.vertices
    lengths = np.linalg.norm(points[ends[:, 0]] - points[ends[:, 1]], axis=1)
    shares = _cuts(len(ends))
    samples = [scene.on_facets(facets, np.array([1 - share, share])) for share in shares]
    values = np.column_stack([scene.control(sample) for sample in samples])
    chain_of_facet = components(len(points), *ends.T)[ends[:, 0]]

    start = 0.0
    for label in np.unique(chain_of_facet):
        chain = np.flatnonzero(chain_of_facet == label)
        first, order, is_backwards = _walk(points, ends[chain])
        along = np.where(is_backwards[:, None], values[chain, ::-1], values[chain])[order]
        steps = lengths[chain][order]
        facet_starts = start + (steps.cumsum() - steps)
        arcs = facet_starts[:, None] + steps[:, None] * shares
        axes.plot(arcs.ravel(), along.ravel(), color="C3")
        axes.axvline(start, color="0.6", linewidth=0.8)
        axes.annotate(
            labels.length_text(f" from ({points[first, 0]:.4g}, {points[first, 1]:.4g})"),
            (start, 1),
            xycoords=("data", "axes fraction"),
            va="top",
            fontsize="small",
            **PLAIN,
        )
        start += steps.sum()
    set_titles(axes, labels.length_title("arc length"), heading("control u", labels.of_control))
    axes.grid(color="0.9")


def _walk(points: np.ndarray, ends: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
    """Walk along a connected chain of segments, each given by its two vertices.

    Return the first vertex, the order of the segments, and which of them are walked backwards.
    """
    vertices, degrees = np.unique(ends, return_counts=True)
    # Start at an open end if there is one. Among equals, take the leftmost and then the lowest.
    x, y = points[vertices].T
    first = vertices[np.lexsort([y, x, degrees])[0]]
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), (len(points), len(points))).tocsr()
    visited = depth_first_order(graph, first, directed=False, return_predecessors=False)
    position = np.zeros(len(points), int)
    position[visited] = np.arange(len(visited))
    a, b = position[ends.T]
    # The segment that closes a loop comes last, and leads from the last vertex to the first.
    closes = np.abs(a - b) > 1
    order = np.argsort(np.where(closes, len(visited), np.minimum(a, b)))
    is_backwards = np.where(closes, a < b, a > b)
    return first, order, is_backwards
