"""The gradients of piecewise linear fields, and what their jumps say about the mesh's error."""

import firedrake as fd
import numpy as np

from .spaces import Spaces, function
from .vertices import mean_at_vertices

# Linear interpolation misses about this share of dᵀ H d, for the Hessian H and the way d from a corner to the centre.
_OF_HESSIAN = 0.35


def basis_gradients(corners: np.ndarray) -> np.ndarray:
    """Those of the barycentric coordinates. They and the simplices' `corners` have the shape (corners, cells, dim)."""
    inverse = np.linalg.inv((corners[1:] - corners[0]).swapaxes(0, 1))
    others = np.moveaxis(inverse, 2, 0)
    return np.concatenate([-others.sum(axis=0, keepdims=True), others])


def interpolation_error(spaces: Spaces, field: fd.Function) -> np.ndarray:
    """At each owned vertex, roughly what a piecewise linear field misses of the smooth one that it stands for.

    The Hessian follows from the difference between a cell's gradient and the mean gradient at each of its corners.
    """
    corners = spaces.corner_points
    gradient = np.einsum("icd,ic->dc", basis_gradients(corners), spaces.at_corners(field))
    to_centre = corners.mean(axis=0) - corners
    bend = np.zeros(spaces.corner_nodes.shape)
    for axis, component in enumerate(gradient):
        mean = function(
            spaces.linear, mean_at_vertices(spaces, spaces.corner_nodes, component, spaces.volumes)
        )
        bend += (component - spaces.at_corners(mean)) * to_centre[..., axis]
    return _OF_HESSIAN * mean_at_vertices(spaces, spaces.corner_nodes, np.abs(bend), spaces.volumes)
