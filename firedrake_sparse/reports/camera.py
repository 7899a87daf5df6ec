"""A 3D part as it is seen from one side, on ordinary Axes."""

import numpy as np
from matplotlib.axes import Axes

from ..inputs.expressions import COORDINATES
from . import solids
from .scene import Scene


class Camera:
    """A parallel projection. The columns of `screen` are the picture's right and up, in space."""

    def __init__(self, scene: Scene) -> None:
        self.eye = solids.viewpoint(np.ptp(scene.sampler.box, axis=0))
        self.origin = scene.sampler.box[0]
        right = np.cross([0, 0, 1], self.eye) / np.hypot(*self.eye[:2])
        up = np.cross(self.eye, right)
        self.screen = np.column_stack([right, up])

    def project(self, points: np.ndarray) -> np.ndarray:
        return (points - self.origin) @ self.screen

    def nearness(self, points: np.ndarray) -> np.ndarray:
        """Return how far each point lies towards the eye."""
        return (points - self.origin) @ self.eye

    def facing(self, corners: np.ndarray) -> np.ndarray:
        """Return 1 for a triangle that is seen from the front, and 0 for one seen edge on."""
        return np.abs(solids.unit_normals(corners) @ self.eye)

    def back_to_front(self, corners: np.ndarray) -> np.ndarray:
        """Return the order in which triangles must be drawn to hide those behind them."""
        return np.argsort(self.nearness(corners).mean(axis=1))

    def draw_arrows(self, axes: Axes) -> None:
        """Draw the coordinates' directions in the lower left corner."""
        for name, direction in zip(COORDINATES, self.screen, strict=True):
            axes.annotate(
                name,
                xy=(0.06, 0.08),
                xycoords="axes fraction",
                xytext=32 * direction,
                textcoords="offset points",
                ha="center",
                va="center",
                color="0.3",
                arrowprops={"arrowstyle": "<-", "color": "0.4", "shrinkB": 0},
            )
