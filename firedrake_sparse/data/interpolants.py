"""Values at points, as a field between them.

Each kind reproduces a linear field, and stays within its data.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.ndimage import binary_dilation, distance_transform_edt, map_coordinates
from scipy.spatial import KDTree

from ..common.errors import InputError
from ..geometry.arrays import extent_of, tree_of
from .base import SAME_PLACE, Interpolant, Usage, rounding_of, within
from .scattered import Scattered
from .sheets import sheet_through

# Values that differ by this share of the data's range are one.
_SAME_VALUE = 1e-9


class Grid(Interpolant):
    """A multilinear field on a grid along the axes. A value of NaN is a gap.

    `ticks` has each axis's coordinates, or just the first and the last of even ones.
    """

    def __init__(self, values: np.ndarray, ticks: list[np.ndarray], box: np.ndarray) -> None:
        super().__init__(box, values)
        self._ticks = ticks
        self._values = values
        self._gaps = None
        gaps = np.isnan(values)
        if gaps.any():
            nearest_known = distance_transform_edt(
                gaps, return_distances=False, return_indices=True
            )
            self._values = values[tuple(nearest_known)]
            self._gaps = gaps
            self.count -= int(gaps.sum())

    def _indices(self, points: np.ndarray) -> list[np.ndarray]:
        """Return the points' fractional indices along each axis, cut off at the grid's ends."""
        axes = zip(points.T, self._ticks, self._values.shape, strict=True)
        return [
            np.interp(column, ticks, np.linspace(0, size - 1, len(ticks)))
            for column, ticks, size in axes
        ]

    def _at(self, indices: list[np.ndarray]) -> np.ndarray:
        return map_coordinates(self._values, indices, float, order=1, mode="nearest")

    def _in_gap(self, indices: list[np.ndarray]) -> np.ndarray:
        if self._gaps is None:
            return np.zeros(len(indices[0]), bool)
        return self._gaps[tuple(np.rint(indices).astype(int))]

    def among(self, points: np.ndarray) -> np.ndarray:
        indices = self._indices(points)
        values = self._at(indices)
        is_outside = ~within(points, self.box, rounding_of(self.box))
        values[is_outside | self._in_gap(indices)] = np.nan
        return values

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        indices = self._indices(points)
        distances = np.linalg.norm(points - points.clip(*self.box), axis=1)
        in_gap = self._in_gap(indices)
        if in_gap.any():
            distances[in_gap] = self._around_gaps.query(points[in_gap])[0]
        return self._at(indices), distances

    @cached_property
    def _around_gaps(self) -> KDTree:
        """The points that have a value, and a gap beside them."""
        assert self._gaps is not None
        indices = np.nonzero(binary_dilation(self._gaps) & ~self._gaps)
        axes = zip(indices, self._ticks, self._values.shape, strict=True)
        columns = [
            np.interp(index, np.linspace(0, size - 1, len(ticks)), ticks)
            for index, ticks, size in axes
        ]
        return tree_of(np.column_stack(columns))


class Gapped(Interpolant):
    """The `known` data, beside `gaps`, which are points without a value.

    A place that is nearest to a gap has no data.
    """

    def __init__(self, known: Interpolant, gaps: KDTree) -> None:
        super().__init__(known.box, np.array(known.span))
        self.count = known.count
        self.notes = known.notes
        self.doubt = known.doubt
        self.is_widened = known.is_widened
        self._known = known
        self._gaps = gaps

    def _in_gap(self, points: np.ndarray) -> np.ndarray:
        return self._gaps.query(points)[0] < self._known.nearest(points)[1]

    def among(self, points: np.ndarray) -> np.ndarray:
        return np.where(self._in_gap(points), np.nan, self._known.among(points))

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._known.nearest(points)

    def is_near_plane(self, points: np.ndarray) -> np.ndarray:
        return self._known.is_near_plane(points)

    def candidates(self, usage: Usage) -> Iterator[Interpolant]:
        for known in self._known.candidates(usage):
            yield Gapped(known, self._gaps)


def grid_through(values: np.ndarray, ticks: list[np.ndarray]) -> Grid:
    """Return the grid whose values lie at these ascending coordinates, and which ends there."""
    box = np.array([[each[0] for each in ticks], [each[-1] for each in ticks]])
    return Grid(values, ticks, box)


def from_points(
    points: np.ndarray, values: np.ndarray, places: np.ndarray, place: str
) -> Interpolant:
    """Return the field that has these values at these points, in any order. NaN is a gap.

    For a message, `places` has a number for each point, and `place` says what it counts, such as
    "line".
    """
    if np.isnan(values).all():
        raise InputError("all of its values are NaN.")
    # Points that round to one spot of a fine lattice are the same.
    spacing = SAME_PLACE * (extent_of(points) or 1)
    spots = np.rint((points - points.min(axis=0)) / spacing)
    rows = _distinct_rows(spots, values, places, place)
    points = points[rows]
    values = values[rows]
    firsts = [np.unique(column, return_index=True)[1] for column in spots[rows].T]
    shape = [len(each) for each in firsts]
    if min(shape) > 1 and np.prod(shape, dtype=float) == len(points):
        # The triangulation of a whole grid is not unique, and is slow to search.
        ticks = [column[each] for column, each in zip(points.T, firsts, strict=True)]
        return grid_through(values.reshape(shape), ticks)
    is_gap = np.isnan(values)
    if is_gap.any():
        return Gapped(_without_grid(points[~is_gap], values[~is_gap]), tree_of(points[is_gap]))
    return _without_grid(points, values)


def _distinct_rows(
    spots: np.ndarray, values: np.ndarray, places: np.ndarray, place: str
) -> np.ndarray:
    """Return a row for each spot, sorted by x, y and z.

    A value is preferred to a gap, and two different values are refused.
    """
    is_gap = np.isnan(values)
    keys = [*spots.T, is_gap] if is_gap.any() else [*spots.T]
    order = np.lexsort(keys[::-1])
    is_new = np.append(True, np.diff(spots[order], axis=0).any(axis=1))
    tolerance = _SAME_VALUE * (np.nanmax(values) - np.nanmin(values))
    differs = np.abs(np.diff(values[order])) > tolerance
    clashes = np.flatnonzero(differs & ~is_new[1:])
    if clashes.size:
        earliest = clashes[np.argmin(places[order[clashes + 1]])]
        first, second = (
            f"{values[row]:.10g} in {place} {places[row]}" for row in order[earliest : earliest + 2]
        )
        raise InputError(f"one point has two values: {first}, and {second}.")
    return order[is_new]


def _without_grid(points: np.ndarray, values: np.ndarray) -> Interpolant:
    """Return the field of points that are no grid: on their surface, if they lie on one."""
    cloud = Scattered(points, values)
    sheet = sheet_through(cloud)
    if sheet is None:
        return cloud
    from .surfaces import surface_of_points  # VTK is slow to import.

    return surface_of_points(cloud, sheet)
