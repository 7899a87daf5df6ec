"""The meshed and the true size of each part of a mesh's facets: its area, or in 2D its length."""

from collections import Counter
from collections.abc import Callable

import numpy as np
from netgen import occ

from .arrays import FirstMesh, MeshArrays, normals_of, row_ids
from .cad import Shape
from .sizes import by_cell, node_pairs
from .vol import with_geometry

# Gauss points along each direction of a bent facet. Their error is far below that of bending it
# only quadratically.
_GAUSS_POINTS = 4
# By the .vol file that was last asked about. Each level of a run asks again, and a large part is
# slow to load.
_last_cad_sizes: dict[bytes, dict[int, float]] = {}


def facet_part_sizes(
    first: FirstMesh, mesh: MeshArrays, bulges: Callable[[], tuple[np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, np.ndarray]:
    """The meshed and the true size of each facet part. Part k has the index k − 1.

    The true size is the CAD kernel's own. For any other geometry, it is that of the mesh with its
    edges bent by `bulges`. A mesh that follows no geometry has its meshed size.
    """
    sizes = np.linalg.norm(normals_of(mesh.points[mesh.facets]), axis=1)
    meshed = np.bincount(mesh.facet_parts, sizes)[1:]
    if not first.follows_geometry:
        return meshed, meshed.copy()

    if first.vol is not None and first.vol not in _last_cad_sizes:
        _last_cad_sizes.clear()
        _last_cad_sizes[first.vol] = _cad_sizes(first)
    known = {} if first.vol is None else _last_cad_sizes[first.vol]
    parts = np.arange(1, len(meshed) + 1)
    true = np.array([known.get(part, np.nan) for part in parts.tolist()])
    true *= first.frame.scale ** (mesh.dim - 1)
    true *= _banks(first.arrays)
    # netgen leaves out the faces that are too small to mesh.
    true[meshed == 0] = 0
    unknown = np.isnan(true)
    if unknown.any():
        rows, offsets = by_cell(mesh.facets, *bulges())
        sizes[rows] = _bent_sizes(mesh.points[mesh.facets[rows]], offsets)
        true[unknown] = np.bincount(mesh.facet_parts, sizes)[1:][unknown]
    return meshed, true


def _banks(mesh: MeshArrays) -> np.ndarray:
    """Count each facet part's sides: 2 for a wall between bodies that are apart, and else 1."""
    places = np.unique(mesh.points, axis=0, return_inverse=True)[1].ravel()
    distinct = row_ids(np.column_stack([mesh.facet_parts, np.sort(places[mesh.facets], axis=1)]))[0]
    return np.bincount(mesh.facet_parts)[1:] / np.bincount(distinct[:, 0])[1:].clip(1)


def cad_sides(first: FirstMesh) -> dict[int, Shape]:
    """Return the CAD face, or edge in 2D, of each facet part. Other geometries have none."""
    mesh = with_geometry(first)
    geometry = mesh.GetGeometry()
    if not isinstance(geometry, occ.OCCGeometry):
        return {}
    if mesh.dim == 3:
        sides = dict(enumerate(geometry.faces, start=1))
        numbers = [face.surfnr for face in mesh.FaceDescriptors()]
    else:
        sides = dict(enumerate(geometry.edges, start=1))
        numbers = [edge.edgenr for edge in mesh.EdgeDescriptors()]
    return {part: sides[number] for part, number in enumerate(numbers, start=1) if number in sides}


def _cad_sizes(first: FirstMesh) -> dict[int, float]:
    """Return the size of each facet part that is one whole CAD face, in netgen's coordinates."""
    sides = cad_sides(first)
    uses = Counter(sides.values())
    return {part: abs(side.mass) for part, side in sides.items() if uses[side] == 1}


def _bent_sizes(corners: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The sizes of quadratic facets, which have an offset for each of their `node_pairs`."""
    pairs = node_pairs(corners.shape[1] - 1)
    is_corner = pairs[:, 0] == pairs[:, 1]
    corners = corners + offsets[:, is_corner]
    starts, ends = pairs[~is_corner].T
    bulges = offsets[:, ~is_corner]

    sizes = np.zeros(len(corners))
    for shares, weight in zip(*_quadrature(corners.shape[1] - 1), strict=True):
        # The facet is Σ λᵢ cornerᵢ + Σ 4 λᵢ λⱼ bulgeᵢⱼ. Its derivatives by the λᵢ span a tangent
        # facet.
        factors = np.zeros((corners.shape[1], len(starts)))
        factors[starts, np.arange(len(starts))] = 4 * shares[ends]
        factors[ends, np.arange(len(starts))] = 4 * shares[starts]
        sizes += weight * np.linalg.norm(normals_of(corners + factors @ bulges), axis=1)
    return sizes


def _quadrature(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric points on a segment or a triangle, and weights that add up to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    nodes = (nodes + 1) / 2
    weights = weights / 2
    if dim == 1:
        return np.column_stack([1 - nodes, nodes]), weights
    # A square, of which one side is collapsed into a corner.
    s, t = (grid.ravel() for grid in np.meshgrid(nodes, nodes, indexing="ij"))
    points = np.column_stack([s, (1 - s) * t, (1 - s) * (1 - t)])
    return points, 2 * (1 - s) * np.outer(weights, weights).ravel()
