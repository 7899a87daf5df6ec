"""Barycentric coordinates, which say where a point lies in a triangle or a tetrahedron."""

import numpy as np


def barycentric_gradients(corners: np.ndarray) -> np.ndarray:
    """The gradient of each corner's barycentric coordinate, which is constant in its simplex.

    Both `corners` and the result have the shape (simplices, corners, dim).
    """
    edges = corners[:, 1:] - corners[:, :1]
    others = np.linalg.inv(edges).swapaxes(1, 2)
    # The coordinates add up to 1, so their gradients add up to 0.
    first = -others.sum(axis=1, keepdims=True)
    return np.concatenate([first, others], axis=1)


class BarycentricMaps:
    """For each of several simplices, the affine map from a point to its barycentric coordinates.

    Both `corners` and `gradients` have the shape (simplices, corners, dim).
    """

    def __init__(self, corners: np.ndarray) -> None:
        self.gradients = barycentric_gradients(corners)
        self._first_corners = corners[:, 0]

    @property
    def heights(self) -> np.ndarray:
        """Each corner's distance from the opposite facet, in the shape (simplices, corners).

        A point's coordinate times the height is its signed distance from that facet's plane.
        """
        return 1 / np.linalg.norm(self.gradients, axis=2)

    def coordinates(self, points: np.ndarray, simplices: np.ndarray | None = None) -> np.ndarray:
        """The barycentric coordinates of points. One is negative if the point is outside.

        `points` has the shape (..., n, dim), and the result (..., n, corners). Point i is taken
        in simplex i, or in simplex `simplices[i]`. A single point is taken in every simplex.
        """
        chosen = slice(None) if simplices is None else simplices
        offsets = points - self._first_corners[chosen]
        coordinates = np.einsum("...sd,scd->...sc", offsets, self.gradients[chosen])
        coordinates[..., 0] += 1
        return coordinates
