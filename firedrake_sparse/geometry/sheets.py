"""Cell sizes: that which gives so many vertices, and that which a part of sheet metal needs.

A cell that is far wider than the sheet is thick conducts too well, and bisection keeps its shape.
"""

import math

import numpy as np

from .arrays import MeshArrays, facets_of, normals_of, row_ids, signed_volumes

# A cell may be this many times as wide as the sheet is thick.
_WIDEST = 4
# A mesh is made again only if its facets are this many times too wide.
_WORTHWHILE = 2
# The area that each vertex has among equilateral triangles of side 1.
_AREA_OF_VERTEX = math.sqrt(3) / 2
# About the volume that each vertex has in netgen's mesh for a `maxh` of 1.
_VOLUME_OF_VERTEX = 0.5


def size_for_vertices(mesh: MeshArrays, count: float) -> float:
    """Return the `maxh` with which the mesh's domain gets about so many vertices."""
    volume = np.abs(signed_volumes(mesh.points, mesh.cells)).sum()
    if mesh.dim == 2:
        return math.sqrt(volume / _AREA_OF_VERTEX / count)
    by_surface = math.sqrt(_outer_areas(mesh).sum() / _AREA_OF_VERTEX / count)
    return max(by_surface, (volume / _VOLUME_OF_VERTEX / count) ** (1 / 3))


def size_for_sheet(mesh: MeshArrays, most_vertices: float) -> float | None:
    """Return the `maxh` with which to mesh a thin part again, or None if this mesh will do.

    The part's mean thickness is twice its volume over its area. The size is never so small that
    its surface would get more than `most_vertices`.
    """
    if mesh.dim != 3:
        return None
    areas = _outer_areas(mesh)
    area = areas.sum()
    thickness = 2 * np.abs(signed_volumes(mesh.points, mesh.cells)).sum() / area
    width = areas @ np.sqrt(2 * areas / _AREA_OF_VERTEX) / area
    size = max(_WIDEST * thickness, math.sqrt(area / _AREA_OF_VERTEX / most_vertices))
    return float(size) if width > _WORTHWHILE * size else None


def _outer_areas(mesh: MeshArrays) -> np.ndarray:
    facets = np.sort(facets_of(mesh.cells).reshape(-1, 3), axis=1)
    _, ids = row_ids(facets)
    outer = facets[np.bincount(ids)[ids] == 1]
    return np.linalg.norm(normals_of(mesh.points[outer]), axis=1)
