"""The order of a space-filling curve, which keeps neighbours close in memory and on one rank."""

from functools import reduce

import numpy as np

from ..geometry.arrays import MeshArrays


def in_morton_order(mesh: MeshArrays) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points and cells, reordered, and the row in `mesh` of each cell and then of each point."""
    vertex_order = _morton_order(mesh.points)
    renumber = np.empty(len(vertex_order), np.int32)
    renumber[vertex_order] = np.arange(len(vertex_order))
    cells = renumber[mesh.cells]
    cell_order = np.argsort(reduce(np.minimum, cells.T), kind="stable")
    return mesh.points[vertex_order], cells[cell_order], np.concatenate([cell_order, vertex_order], dtype=np.int32)


def _morton_order(points: np.ndarray) -> np.ndarray:
    dim = points.shape[1]
    bits = 24 if dim == 2 else 20
    low = points.min(axis=0)
    grid = ((points - low) * ((2**bits - 1) / ((points.max(axis=0) - low).max() or 1.0))).astype(np.int64)
    half = np.arange(2 ** (bits // 2))
    spread = np.sum([((half >> bit) & 1) << (dim * bit) for bit in range(bits // 2)], axis=0)
    code = np.zeros(len(points), np.int64)
    for axis, column in enumerate(grid.T):
        code |= (spread[column & half[-1]] | spread[column >> bits // 2] << dim * bits // 2) << axis
    return np.argsort(code, kind="stable")
