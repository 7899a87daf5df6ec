"""The loads of shapes that are not cut into the mesh, from points that are spread over them."""

import math

import firedrake as fd
import numpy as np
import scipy.sparse

from ..geometry.arrays import cell_sizes, signed_volumes, tree_of
from ..geometry.simplices import BarycentricMaps
from ..inputs.layout import Footprint
from ..meshes.origins import origin
from .site import Site

# A point is looked for among so many of the nearest simplices, and if need be among more.
_NEAREST = (4, 16, 128)
_INSIDE = -1e-9
# A shape has at most so many points along a side or an axis, and a disc so many rings.
_MOST_ALONG = 40
_MOST_RINGS = 10


class Located:
    """Points in the mesh, in `groups` of equal size. The basis functions are linear there."""

    def __init__(
        self, nodes: np.ndarray, weights: np.ndarray, slopes: np.ndarray, groups: int, size: int
    ) -> None:
        self._nodes = nodes
        self._slopes = slopes
        self._groups = groups
        per_group = len(nodes) // groups
        rows = np.arange(groups).repeat(per_group * nodes.shape[1])
        entries = (weights.ravel() / per_group, (rows, nodes.ravel()))
        # A row gives a field's mean over a group. It is also the load of a total of 1 there.
        self.means = scipy.sparse.csr_array(entries, (groups, size))

    def mean_gradients(self, field: np.ndarray) -> np.ndarray:
        """For each group, the mean of a field's gradient along the plane."""
        gradients = np.einsum("pc,pcd->pd", field[self._nodes], self._slopes[..., :2])
        return gradients.reshape(self._groups, -1, 2).mean(axis=1)


class Locator:
    """Finds points of a site, given in its own coordinates, in a mesh that one rank has whole.

    `nodes` and `corners` have a row for each simplex on which actuators act.
    """

    def __init__(self, site: Site, mesh: fd.MeshGeometry) -> None:
        record = origin(mesh)
        nodes = np.argsort(record.vertices)
        simplices = site.simplices_in(record.whole.arrays)
        dim = simplices.shape[1] - 1
        points = site.local(record.whole.arrays.points)[:, :dim]
        self.corners = points[simplices]
        volumes = np.abs(signed_volumes(points, simplices))
        self.cell_size = float(np.average(cell_sizes(volumes, dim), weights=volumes))
        self._size = len(nodes)
        self.nodes = nodes[simplices]
        self._maps = BarycentricMaps(self.corners)
        self._tree = tree_of(self.corners.mean(axis=1))

    def locate(self, groups: np.ndarray) -> Located:
        """`groups` has the shape (groups, points, dim). A point outside takes a near simplex."""
        points = groups.reshape(-1, groups.shape[2])
        simplices = np.zeros(len(points), int)
        weights = np.zeros((len(points), points.shape[1] + 1))
        lost = np.arange(len(points))
        for count in _NEAREST:
            ranks = np.arange(min(count, len(self.corners))) + 1
            _, near = self._tree.query(points[lost], ranks)
            found = self._maps.coordinates(points[lost].repeat(len(ranks), axis=0), near.ravel())
            found = found.reshape(*near.shape, weights.shape[1])
            best = (np.arange(len(lost)), found.min(axis=2).argmax(axis=1))
            simplices[lost] = near[best]
            weights[lost] = found[best]
            lost = lost[weights[lost].min(axis=1) < _INSIDE]
        weights = weights.clip(0)
        weights /= weights.sum(axis=1, keepdims=True)
        slopes = self._maps.gradients[simplices]
        return Located(self.nodes[simplices], weights, slopes, len(groups), self._size)


def points_of(footprint: Footprint, spacing: float) -> np.ndarray:
    """Points around a shape's centre, which each stand for an equal part of it."""

    def middles(length: float) -> np.ndarray:
        count = min(_steps(length, spacing), _MOST_ALONG)
        return (np.arange(count) + 0.5) * length / count

    if not footprint.diameter:
        grid = np.meshgrid(*(middles(side) - side / 2 for side in footprint.sides))
        return np.reshape(grid, (2, -1)).T
    disc = _disc(footprint.diameter / 2, spacing)
    if not footprint.length:
        return disc
    depths = middles(footprint.length)
    return np.column_stack([np.tile(disc, (len(depths), 1)), depths.repeat(len(disc))])


def _disc(radius: float, spacing: float) -> np.ndarray:
    count = min(_steps(radius, spacing), _MOST_RINGS)
    rings = []
    for ring in range(count):
        # The ring's area is 2 ring + 1 times the innermost's. This radius has its second moment.
        angles = np.linspace(0, 2 * np.pi, 4 * (2 * ring + 1), endpoint=False)
        distance = radius / count * math.sqrt((ring**2 + (ring + 1) ** 2) / 2)
        rings.append(distance * np.column_stack([np.cos(angles), np.sin(angles)]))
    return np.concatenate(rings)


def _steps(length: float, spacing: float) -> int:
    """Rounding must not add a step where the spacing divides the length."""
    return math.ceil(length / spacing - 1e-9)
