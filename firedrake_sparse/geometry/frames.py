"""The coordinates of a copy whose size suits the absolute tolerances of netgen and OpenCASCADE."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

# The copy's extent is from half of this up to it. netgen ignores edges below 1e-4, and curvature
# radii above 60.
_EXTENT = 32
# A body is moved only if it is this many extents from the origin.
_FAR = 16


@dataclass(frozen=True)
class Frame:
    """The user's coordinates are `origin` + `scale` times netgen's."""

    origin: tuple[float, ...] = (0.0, 0.0, 0.0)
    scale: float = 1.0

    @classmethod
    def around(cls, low: np.ndarray, high: np.ndarray) -> "Frame":
        """Return the frame for this bounding box.

        It scales by a power of two, which brings the user's coordinates back to the last digit.
        """
        unit = 2.0 ** math.frexp((high - low).max())[1]
        origin = np.where(np.abs(low) > _FAR * unit, np.round(low / unit) * unit, 0.0)
        return cls(tuple(origin.tolist()), unit / _EXTENT)

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Frame":
        return cls(tuple(record["origin"]), record["scale"])

    def scaled(self, factor: float) -> "Frame":
        return Frame(tuple(factor * value for value in self.origin), factor * self.scale)

    def outward(self, points: np.ndarray) -> np.ndarray:
        return points if self == UNCHANGED else self.origin[: points.shape[1]] + self.scale * points

    def inward(self, points: np.ndarray) -> np.ndarray:
        return (points - self.origin[: points.shape[1]]) / self.scale


UNCHANGED = Frame()
