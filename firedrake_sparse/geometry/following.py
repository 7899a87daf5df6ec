"""The geometry that a first mesh's refinement follows."""

import numpy as np

from .arrays import FirstMesh
from .guides import Guide, NetgenGuide
from .triangulated import TriangleGuide
from .vol import with_geometry


def guide_of(first: FirstMesh) -> Guide | None:
    if first.vol is not None:
        return NetgenGuide(with_geometry(first))
    return None if first.surface is None else TriangleGuide(first.surface)


def bent_edges(first: FirstMesh) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges whose midpoints lie off the geometry, and the offsets onto it.

    Each edge is a sorted row of vertices.
    """
    guide = guide_of(first)
    mesh = first.arrays
    if guide is None:
        return np.empty((0, 2), np.int32), np.empty((0, mesh.dim))
    edges, offsets = guide.bulges(first.frame.inward(mesh.points), mesh.facets, mesh.facet_parts)
    bent = offsets.any(axis=1)
    return edges[bent], first.frame.scale * offsets[bent]
