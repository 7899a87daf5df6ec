"""The order of a space-filling curve, which keeps neighbours close in memory and on one rank."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..geometry.arrays import MeshArrays


@dataclass(frozen=True)
class MortonOrder:
    """The reordered cells, with their vertices' new numbers, and the old rows of both."""

    cells: np.ndarray
    cell_rows: np.ndarray
    vertex_rows: np.ndarray


def morton_order(mesh: MeshArrays) -> MortonOrder:
    vertex_rows = _along_curve(mesh.points)
    renumber = np.empty(len(vertex_rows), np.int32)
    renumber[vertex_rows] = np.arange(len(vertex_rows))
    cells = renumber.take(mesh.cells)
    cell_rows = _stable_order(reduce(np.minimum, cells.T))
    return MortonOrder(cells.take(cell_rows, axis=0), cell_rows, vertex_rows)


def _stable_order(keys: np.ndarray) -> np.ndarray:
    """Return the stable order of keys below 2³¹.

    Sorting each with its index is several times faster than a stable `argsort`.
    """
    packed = keys.astype(np.int64) << 32 | np.arange(len(keys))
    packed.sort()
    return packed.astype(np.int32)


def _along_curve(points: np.ndarray) -> np.ndarray:
    dim = points.shape[1]
    bits = 24 if dim == 2 else 20
    offsets = [column - column.min() for column in points.T]
    scale = (2**bits - 1) / (max(column.max() for column in offsets) or 1.0)
    half = np.arange(2 ** (bits // 2))
    spread = np.sum([((half >> bit) & 1) << (dim * bit) for bit in range(bits // 2)], axis=0)
    code = np.zeros(len(points), np.int64)
    for axis, column in enumerate((column * scale).astype(np.int64) for column in offsets):
        code |= (spread[column & half[-1]] | spread[column >> bits // 2] << dim * bits // 2) << axis
    return np.argsort(code, kind="stable").astype(np.int32)
