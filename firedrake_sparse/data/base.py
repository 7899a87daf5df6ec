"""What every kind of data offers: values between its points, and the nearest value beyond them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..geometry.arrays import extent_of, tree_of

# Places that differ by this share of the data's extent are one.
SAME_PLACE = 1e-9
# Flat data are constant across their plane. They count as covering it to this share of their
# extent.
FLAT_REACH = 0.15
# Exports often have six digits or single precision, which moves a coordinate by up to this share of
# itself.
_SIX_DIGITS = 5e-6
# Data far from the origin must have more digits than that. No point moves by more than this share
# of their extent.
_MOST_ROUNDING = 1e-3


@dataclass(frozen=True)
class Usage:
    """Where data are used: on a side or in a region, of a body of this `thickness`.

    The thickness is twice the body's volume over its area.
    """

    on_side: bool
    thickness: float


def rounding_of(box: np.ndarray) -> float:
    """Return how far the rounding in a file may have moved a point in this box."""
    return float(min(_SIX_DIGITS * np.abs(box).max(), _MOST_ROUNDING * extent_of(box)))


def box_of(points: np.ndarray) -> np.ndarray:
    """Return the lowest and the highest corner of the points' bounding box."""
    return np.array([[column.min() for column in points.T], [column.max() for column in points.T]])


def within(points: np.ndarray, box: np.ndarray, margin: float) -> np.ndarray:
    """Whether each point lies in the box, once that is widened by the margin."""
    return ((points >= box[0] - margin) & (points <= box[1] + margin)).all(axis=1)


class Interpolant(ABC):
    """A field that is given by data, and has values only where they reach.

    `box` has the data's two corners, `count` is their number, and `span` has their least and
    largest values.
    """

    # Sentences on how the data are taken between their points, if that is not the usual way.
    notes: tuple[str, ...] = ()
    # What the user should be warned of if this interpolant is used.
    doubt: str | None = None
    # Whether it only adds a fringe to the candidate before it.
    is_widened = False
    # The unit that its file states for the values, if any.
    value_unit = ""

    def __init__(self, box: np.ndarray, values: np.ndarray) -> None:
        self.box = box
        self.count = values.size
        self.span = float(np.nanmin(values)), float(np.nanmax(values))

    @abstractmethod
    def among(self, points: np.ndarray) -> np.ndarray:
        """Return the values at the points, and NaN where there are no data."""

    @abstractmethod
    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values of the data that are nearest to the points, and their distances."""

    def covers(self, points: np.ndarray) -> np.ndarray:
        """Whether there are data at each point."""
        return ~np.isnan(self.among(points)) & self.is_near_plane(points)

    def is_near_plane(self, points: np.ndarray) -> np.ndarray:
        """Whether each point is near the line or the plane in which the data lie.

        If they lie in none, every point is.
        """
        return np.ones(len(points), bool)

    def candidates(self, usage: Usage) -> Iterator["Interpolant"]:
        """Yield the ways to interpolate these data for a usage.

        A later one is for a place that the earlier ones leave out.
        """
        yield self


class Nodal(Interpolant):
    """Data that have a value at each of their `points`."""

    def __init__(self, points: np.ndarray, values: np.ndarray) -> None:
        super().__init__(box_of(points), values)
        self.points = points
        self.values = values
        self.size = extent_of(self.box) or 1.0

    @cached_property
    def tree(self) -> KDTree:
        return tree_of(self.points)

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distances, rows = self.tree.query(points)
        return self.values[rows], distances


class Widened(Interpolant):
    """Data that are continued a little beyond their boundary.

    Where that is curved, another mesh of it has points there. `beyond` gives the values at the
    closest points of the boundary, and NaN where that is too far away.
    """

    is_widened = True

    def __init__(self, inner: Interpolant, beyond: Callable[[np.ndarray], np.ndarray]) -> None:
        super().__init__(inner.box, np.array(inner.span))
        self.count = inner.count
        self.notes = inner.notes
        self.doubt = inner.doubt
        self._inner = inner
        self._beyond = beyond

    def among(self, points: np.ndarray) -> np.ndarray:
        values = self._inner.among(points)
        missed = np.isnan(values)
        values[missed] = self._beyond(points[missed])
        return values

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._inner.nearest(points)

    def is_near_plane(self, points: np.ndarray) -> np.ndarray:
        return self._inner.is_near_plane(points)
