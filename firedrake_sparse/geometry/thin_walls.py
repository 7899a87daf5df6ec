"""Where a surface mesh is too coarse for a thin curved wall, or a narrow curved gap."""

import numpy as np

from .arrays import find_rows, normals_of
from .guides import edges_of
from .soundness import meeting_boxes

# An edge's distance from its curve may be this share of the way to the next facet.
_MOST_BULGE = 1 / 4
# New sizes aim at this share.
_AIM = 1 / 8


def thin_places(
    points: np.ndarray, facets: np.ndarray, edges: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return points on thin walls, the cell size that each needs, and the volume missed there.

    That volume lies between the facets and the geometry. `offsets` lead from the midpoints of
    `edges` onto the geometry.
    """
    edges = edges[offsets.any(axis=1)]
    offsets = offsets[offsets.any(axis=1)]
    middles = points[edges].mean(axis=1)
    rays = offsets / _MOST_BULGE
    edge, facet = meeting_boxes(np.stack([middles - rays, middles + rays], axis=1), points[facets])
    apart = (facets[facet][:, :, None] != edges[edge][:, None]).all(axis=(1, 2))
    edge = edge[apart]
    corners = points[facets[facet[apart]]]
    # Solve middle + t ray = corner + Σ s side.
    sides = corners[:, 1:] - corners[:, :1]
    matrices = np.concatenate([-rays[edge][:, None], sides], axis=1).swapaxes(1, 2)
    largest_determinants = np.linalg.norm(matrices, axis=1).prod(axis=1)
    crossing = np.abs(np.linalg.det(matrices)) > 1e-3 * largest_determinants
    found = np.linalg.solve(matrices[crossing], (middles[edge] - corners[:, 0])[crossing, :, None])
    edge = edge[crossing]
    t = np.abs(found[:, 0, 0])
    s = found[:, 1:, 0]
    hit = (t < 1) & (s > -1e-6).all(axis=1) & (s.sum(axis=1) < 1 + 1e-6)
    nearest = np.ones(len(edges))
    np.minimum.at(nearest, edge[hit], t[hit])
    thin = nearest < 1

    lengths = np.linalg.norm(np.diff(points[edges[thin]], axis=1)[:, 0], axis=1)
    sizes = lengths * np.sqrt(nearest[thin] * _AIM / _MOST_BULGE).clip(0.4)
    own = find_rows(edges[thin], edges_of(facets).reshape(-1, 2)).reshape(len(facets), -1)
    facet = np.nonzero(own >= 0)[0]
    edge = own[own >= 0]
    corners = points[facets[facet]]
    bulges = offsets[thin][edge]
    mean_height = 2 / 3 if points.shape[1] == 2 else 1 / 3  # Of a quadratic bulge of height 1.
    volume = mean_height * np.abs((normals_of(corners) * bulges).sum(axis=1)).sum()
    # netgen lets the size grow quickly away from such a point, so they cover the facets.
    middle = middles[thin][edge] + bulges
    spots = [
        middle,
        *((middle + corner) / 2 for corner in corners.swapaxes(0, 1)),
        *corners.swapaxes(0, 1),
    ]
    return np.concatenate(spots), np.tile(sizes[edge], len(spots)), float(volume)
