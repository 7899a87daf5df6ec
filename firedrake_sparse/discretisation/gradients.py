"""What the jumps in a piecewise linear field's gradient say about the mesh's error."""

import firedrake as fd
import numpy as np

from ..geometry.simplices import barycentric_gradients
from .spaces import Spaces, function
from .vertices import mean_at_vertices

# Linear interpolation misses about this share of dᵀ H d, where H is the Hessian and d is the
# vector from a cell's corner to its centre.
_OF_HESSIAN = 0.35


def interpolation_error(spaces: Spaces, field: fd.Function) -> np.ndarray:
    """Estimate what a piecewise linear field misses of a smooth one, at each owned vertex.

    The Hessian follows from the difference between a cell's gradient and the mean gradient at
    each of its corners.
    """

    def vertex_means(values: np.ndarray) -> np.ndarray:
        return mean_at_vertices(spaces, spaces.corner_nodes, values, spaces.volumes)

    corners = spaces.corner_points
    of_basis = barycentric_gradients(corners.swapaxes(0, 1))
    gradient = np.einsum("cid,ic->dc", of_basis, spaces.at_corners(field))
    to_centre = corners.mean(axis=0) - corners
    curvature = np.zeros(spaces.corner_nodes.shape)
    for axis, component in enumerate(gradient):
        mean = function(spaces.linear, vertex_means(component))
        curvature += (component - spaces.at_corners(mean)) * to_centre[..., axis]
    return _OF_HESSIAN * vertex_means(np.abs(curvature))
