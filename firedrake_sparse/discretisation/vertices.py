"""Reduce values at the corners of simplices to one value at each vertex, across all ranks.

In each function, `nodes` has the local vertex that each of the `values` belongs to.
"""

import firedrake as fd
import numpy as np

from .spaces import Spaces


def sum_at_vertices(spaces: Spaces, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the sum of the `values` at each owned vertex."""
    field = fd.Function(spaces.linear)
    local = field.dat.data_with_halos
    at_corners = np.broadcast_to(values, nodes.shape)
    local[:] = np.bincount(nodes.ravel(), weights=at_corners.ravel(), minlength=len(local))
    return _combined(field, fd.INC)


def least_at_vertices(spaces: Spaces, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the least of the `values` at each owned vertex, and infinity where there is none."""
    field = fd.Function(spaces.linear)
    local = field.dat.data_with_halos
    local[:] = np.inf
    np.minimum.at(local, nodes.ravel(), np.broadcast_to(values, nodes.shape).ravel())
    return _combined(field, fd.MIN)


def mean_at_vertices(
    spaces: Spaces, nodes: np.ndarray, values: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Return the mean of the `values` at each owned vertex, and 0 where there is none.

    Each value is weighted by the size of its simplex.
    """
    weights = sum_at_vertices(spaces, nodes, sizes)
    return sum_at_vertices(spaces, nodes, sizes * values) / np.where(weights > 0, weights, 1)


def _combined(field: fd.Function, access: object) -> np.ndarray:
    """Reduce the halo's values onto the ranks that own them, and return the owned values."""
    field.dat.local_to_global_begin(access)
    field.dat.local_to_global_end(access)
    return field.dat.data_ro.copy()
