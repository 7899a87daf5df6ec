"""From values at the corners of simplices to one value at each vertex, whichever ranks the simplices are on."""

import firedrake as fd
import numpy as np

from .spaces import Spaces


def sum_at_vertices(spaces: Spaces, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each owned vertex. `nodes` has the local vertex that each of the `values` belongs to."""
    field = fd.Function(spaces.linear)
    local = field.dat.data_with_halos
    local[:] = np.bincount(nodes.ravel(), np.broadcast_to(values, nodes.shape).ravel(), len(local))
    return _combined(field, fd.INC)


def least_at_vertices(spaces: Spaces, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The least of the `values` at each owned vertex, and infinity where there is none."""
    field = fd.Function(spaces.linear)
    local = field.dat.data_with_halos
    local[:] = np.inf
    np.minimum.at(local, nodes.ravel(), np.broadcast_to(values, nodes.shape).ravel())
    return _combined(field, fd.MIN)


def mean_at_vertices(
    spaces: Spaces, nodes: np.ndarray, values: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """The mean of the `values` at each owned vertex, weighted by their simplices' `sizes`, or 0 if there is none."""
    weights = sum_at_vertices(spaces, nodes, sizes)
    return sum_at_vertices(spaces, nodes, sizes * values) / np.where(weights > 0, weights, 1)


def _combined(field: fd.Function, access: object) -> np.ndarray:
    field.dat.local_to_global_begin(access)
    field.dat.local_to_global_end(access)
    return field.dat.data_ro.copy()
