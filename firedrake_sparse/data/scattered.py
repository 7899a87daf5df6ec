"""Points in no order, with a field that is linear on their Delaunay triangulation."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay, QhullError

from ..common.errors import InputError
from .base import FLAT_REACH, SAME_PLACE, Interpolant, Nodal, Usage, Widened, rounding_of, within

if TYPE_CHECKING:
    from .cells import Probe

# Points that spread by less than this share of their extent in some direction have no width in it.
_NO_WIDTH = 1e-6
# A curved wall may bulge beyond the points' hull by this share of their extent.
_BULGE = 0.05
# A point is on the hull if it is within this share of the extent from it.
_ON_HULL = 5e-3
# Rounding makes long, thin simplices just under the hull. They end within this share of the way to
# the centre.
_UNDER_HULL = 1e-3
# So many points are asked whether they lie on the hull.
_SAMPLE = 200


def principal_axes(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the directions in which the points spread, and their widths in those.

    The directions are columns, from that of the least spread to that of the most.
    """
    centred = points - points.mean(axis=0)
    directions = np.linalg.eigh(centred.T @ centred)[1]
    return directions, np.ptp(directions.T @ centred.T, axis=1)


def triangulation_of(points: np.ndarray) -> Delaunay:
    """Triangulate points whose coordinates are of order one, as Qhull's tolerances need."""
    try:
        return Delaunay(points)
    except QhullError as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"its points cannot be triangulated: {cause}") from None


class Scattered(Nodal):
    """A field that is linear on the Delaunay triangulation of its points.

    Points along a line or in a plane are triangulated there, and the field is constant across it.
    """

    def __init__(self, points: np.ndarray, values: np.ndarray) -> None:
        super().__init__(points, values)
        self._centre = self.box.mean(axis=0)
        directions, widths = principal_axes(points)
        is_wide = widths > _NO_WIDTH * self.size
        is_rounded_line = (widths[:-1] <= 2 * rounding_of(self.box)).all()
        if is_rounded_line:
            is_wide[:-1] = False
        self._across = directions[:, ~is_wide]
        along = np.eye(len(is_wide)) if is_wide.all() else directions[:, is_wide]
        self._basis = along / self.size
        self._own = self._projected(points)
        self._middle = self._own.mean(axis=0)
        if is_wide.any() and not is_wide.all():
            shape = "along a line" if is_wide.sum() == 1 else "in a plane"
            self.notes = (f"The points lie {shape}, and the field is constant across it.",)

    @cached_property
    def _linear(self) -> LinearNDInterpolator:
        # Qhull is faster where neighbours lie together in memory, as they do in the tree.
        order = self.tree.indices
        return LinearNDInterpolator(triangulation_of(self._own[order]), self.values[order])

    def _projected(self, points: np.ndarray) -> np.ndarray:
        """Return coordinates of order one, along the directions in which the data have a width."""
        return (points - self._centre) @ self._basis

    def among(self, points: np.ndarray) -> np.ndarray:
        own = self._projected(points)
        margin = max(rounding_of(self.box) / self.size, SAME_PLACE)
        if own.shape[1] == 0:
            return np.full(len(points), np.nan)
        if own.shape[1] == 1:
            order = np.argsort(self._own[:, 0])
            line = self._own[order]
            values = np.interp(own[:, 0], line[:, 0], self.values[order])
            return np.where(within(own, line[[0, -1]], margin), values, np.nan)
        values = self._linear(own)
        # Rounding may have put a point of the hull outside: ours a little, and a file's by more.
        for step in (SAME_PLACE, min(4 * margin / self._least_width, _UNDER_HULL)):
            missed = np.flatnonzero(np.isnan(values))
            values[missed] = self._linear(own[missed] + step * (self._middle - own[missed]))
        return values

    @cached_property
    def _least_width(self) -> float:
        return float(min(np.ptp(column) for column in self._own.T))

    def is_near_plane(self, points: np.ndarray) -> np.ndarray:
        distances = np.linalg.norm((points - self.points[0]) @ self._across, axis=1)
        return distances <= FLAT_REACH * self.size

    def candidates(self, usage: Usage) -> Iterator[Interpolant]:
        yield self
        has_hull = not self._across.size and self._own.shape[1] > 1
        if usage.on_side and has_hull and self._lies_on_hull:
            yield Widened(self, self._near_hull)

    @cached_property
    def _hull(self) -> "Probe":
        from .cells import Probe, grid_of_simplices  # VTK is slow to import.

        points = self.points[self.tree.indices]
        grid = grid_of_simplices(points, self._linear.tri.convex_hull)
        return Probe(grid, points, np.zeros(len(points)), on_cells=False)

    @cached_property
    def _lies_on_hull(self) -> bool:
        """Whether the points lie on a convex wall, as rings of sensors around a cylinder do."""
        sample = self.points[:: len(self.points) // _SAMPLE + 1]
        return len(self._hull.closest(sample, _ON_HULL * self.size).rows) == len(sample)

    def _near_hull(self, points: np.ndarray) -> np.ndarray:
        """Return the values just under the hull's closest points, and NaN beyond a wall's bulge."""
        closest = self._hull.closest(points, _BULGE * self.size)
        values = np.full(len(points), np.nan)
        to_centre = self.points.mean(axis=0) - closest.points
        values[closest.rows] = self.among(closest.points + _UNDER_HULL * to_centre)
        return values
