"""A plane with two axes of its own, in which flat shapes are placed and drawn."""

from dataclasses import dataclass

import numpy as np

from .expressions import COORDINATES

# Points lie in a plane if they are off it by at most this share of their extent.
FLAT = 1e-6


@dataclass(frozen=True, eq=False)
class Plane:
    """A 2D domain is its own plane, and has a `normal` of zero.

    The rows of `axes` are unit vectors. In a plane across a coordinate's axis they are those of
    the other two coordinates, so that a place in the plane reads as it does in the model.
    """

    origin: np.ndarray
    axes: np.ndarray
    normal: np.ndarray

    @classmethod
    def through(cls, points: np.ndarray) -> "Plane | None":
        """Return the plane in which the points lie, or None if there is none."""
        if points.shape[1] == 2:
            return cls(np.zeros(2), np.eye(2), np.zeros(2))
        centre = points.mean(axis=0)
        spreads = np.ptp(points, axis=0)
        blur = FLAT * spreads.max()
        if spreads.min() <= blur:
            across = spreads.argmin()
            normal = np.eye(3)[across]
            height = np.median(points[:, across])
            return cls(height * normal, np.delete(np.eye(3), across, axis=0), normal)
        normal = np.linalg.svd(points - centre, full_matrices=False)[2][-1]
        if np.ptp((points - centre) @ normal) > blur:
            return None
        # Rounding must not choose among components of one size.
        sizes = np.abs(normal).round(6)
        normal *= np.sign(normal[sizes.argmax()])
        first = np.eye(3)[sizes.argmin()] - normal[sizes.argmin()] * normal
        first /= np.linalg.norm(first)
        return cls((centre @ normal) * normal, np.array([first, np.cross(normal, first)]), normal)

    @property
    def is_along_axes(self) -> bool:
        """Whether its two axes are the model's own."""
        return bool(np.isin(self.axes, (0, 1)).all())

    @property
    def axis_names(self) -> list[str]:
        if not self.is_along_axes:
            return ["u", "v"]
        return [COORDINATES[axis] for axis in self.axes.argmax(axis=1)]

    def places(self, points: np.ndarray) -> np.ndarray:
        """Return the two coordinates in the plane of points that lie in it, or above it."""
        return (points - self.origin) @ self.axes.T

    def heights(self, points: np.ndarray) -> np.ndarray:
        """Return how far points lie from the plane, along its normal."""
        return (points - self.origin) @ self.normal

    def points(self, places: np.ndarray) -> np.ndarray:
        """Return the model's coordinates of places in the plane."""
        return self.origin + places @ self.axes
