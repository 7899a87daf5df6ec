"""Values between the data. Each kind reproduces a linear field, and a linear one stays within its data."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.ndimage import distance_transform_edt, map_coordinates
from scipy.spatial import Delaunay, KDTree, QhullError

from ..common.errors import InputError
from ..geometry.arrays import extent_of, tree_of

# As shares of the data's extent: how far from them a point counts as among them, and how thin is flat.
_AMONG, _FLAT = 1e-9, 1e-6


class Interpolant(ABC):
    """`box` has the data's two corners, `count` is their number, and `span` their least and largest values."""

    def __init__(self, box: np.ndarray, values: np.ndarray) -> None:
        self.box, self.count, self.span = box, values.size, (float(np.nanmin(values)), float(np.nanmax(values)))

    @abstractmethod
    def among(self, points: np.ndarray) -> np.ndarray:
        """The values, and NaN where there are no data."""

    @abstractmethod
    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values of the nearest data, and how far those are."""


class Nodal(Interpolant):
    """Data that have a value at each of their `points`."""

    def __init__(self, points: np.ndarray, values: np.ndarray) -> None:
        super().__init__(np.array([points.min(axis=0), points.max(axis=0)]), values)
        self.points, self.values, self.size = points, values, extent_of(points) or 1.0

    @cached_property
    def _tree(self) -> KDTree:
        return tree_of(self.points)

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distances, rows = self._tree.query(points)
        return self.values[rows], distances


class Scattered(Nodal):
    """Linear on the Delaunay triangulation. Points along a line or in a plane are triangulated there."""

    def __init__(self, points: np.ndarray, values: np.ndarray) -> None:
        super().__init__(points, values)
        self._centre = self.box.mean(axis=0)
        centred = (points - points.mean(axis=0)) / self.size
        directions = np.linalg.eigh(centred.T @ centred)[1]
        is_wide = np.ptp(centred @ directions, axis=0) > _FLAT
        # Qhull's tolerances are for coordinates of order one.
        self._basis = (np.eye(len(is_wide)) if is_wide.all() else directions[:, is_wide]) / self.size
        self._own = (points - self._centre) @ self._basis
        if is_wide.sum() > 1:
            order = self._tree.indices  # Qhull is faster where neighbours lie together in memory.
            try:
                self._linear = LinearNDInterpolator(Delaunay(self._own[order]), values[order])
            except QhullError as error:
                raise InputError(f"its points cannot be triangulated: {str(error).splitlines()[0]}") from None

    def among(self, points: np.ndarray) -> np.ndarray:
        own = (points - self._centre) @ self._basis
        if own.shape[1] == 0:
            return np.full(len(points), np.nan)
        if own.shape[1] == 1:
            order = np.argsort(line := self._own[:, 0])
            is_among = (own[:, 0] > line.min() - _AMONG) & (own[:, 0] < line.max() + _AMONG)
            return np.where(is_among, np.interp(own[:, 0], line[order], self.values[order]), np.nan)
        values = self._linear(own)
        missed = np.flatnonzero(np.isnan(values))  # Rounding may have put a point of the hull outside.
        values[missed] = self._linear(own[missed] + _AMONG * (self._own.mean(axis=0) - own[missed]))
        return values


class Grid(Interpolant):
    """Multilinear. `ticks` has each axis's coordinates, or just the first and the last of even ones. NaN is a gap."""

    def __init__(self, values: np.ndarray, ticks: list[np.ndarray], box: np.ndarray) -> None:
        super().__init__(box, values)
        self._ticks, self._gaps = ticks, None
        if (gaps := np.isnan(values)).any():
            values = values[tuple(distance_transform_edt(gaps, return_distances=False, return_indices=True))]
            self._gaps = gaps
        self._values = values

    def _indices(self, points: np.ndarray) -> list[np.ndarray]:
        axes = zip(points.T, self._ticks, self._values.shape, strict=True)
        return [np.interp(column, ticks, np.linspace(0, size - 1, len(ticks))) for column, ticks, size in axes]

    def _clamped(self, indices: list[np.ndarray]) -> np.ndarray:
        return map_coordinates(self._values, indices, float, order=1, mode="nearest")

    def among(self, points: np.ndarray) -> np.ndarray:
        values = self._clamped(indices := self._indices(points))
        for column, (low, high) in zip(points.T, self.box.T, strict=True):
            values[np.abs(column - (low + high) / 2) > (0.5 + _AMONG) * (high - low)] = np.nan
        if self._gaps is not None:
            values[self._gaps[tuple(np.rint(indices).astype(int))]] = np.nan
        return values

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._clamped(self._indices(points)), np.linalg.norm(points - points.clip(*self.box), axis=1)


class Gapped(Interpolant):
    """Data with `gaps`, which are points without a value. A place that is nearest to one of those has no data."""

    def __init__(self, known: Nodal, gaps: np.ndarray) -> None:
        super().__init__(known.box, known.values)
        self._known = known
        self._gaps = tree_of(gaps)

    def among(self, points: np.ndarray) -> np.ndarray:
        is_gap = self._gaps.query(points)[0] < self._known.nearest(points)[1]
        return np.where(is_gap, np.nan, self._known.among(points))

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._known.nearest(points)


def from_points(points: np.ndarray, values: np.ndarray, places: np.ndarray, place: str) -> Interpolant:
    """Their order does not matter, and NaN is a gap. For a message, each has the number of its `place`."""
    if np.isnan(values).all():
        raise InputError("all of its values are NaN.")
    spots = np.rint((points - points.min(axis=0)) / (_AMONG * (extent_of(points) or 1)))
    order = np.lexsort(spots.T[::-1])
    spots, points, values, places = spots[order], points[order], values[order], places[order]
    is_new = np.append(True, np.diff(spots, axis=0).any(axis=1))
    differs = np.abs(np.diff(values)) > _AMONG * (np.nanmax(values) - np.nanmin(values))
    if (clashes := np.flatnonzero(~is_new[1:] & differs)).size:
        pair = slice(first := clashes[np.argmin(places[clashes + 1])], first + 2)
        (a, b), (u, v) = places[pair], values[pair]
        raise InputError(f"one point has two values: {u:.10g} in {place} {a}, and {v:.10g} in {place} {b}.")
    spots, points, values = spots[is_new], points[is_new], values[is_new]
    firsts = [np.unique(column, return_index=True)[1] for column in spots.T]
    if min(shape := list(map(len, firsts))) > 1 and np.prod(shape, dtype=float) == len(points):
        # The triangulation of a whole grid is not unique, and is slow to search.
        ticks = [column[rows] for column, rows in zip(points.T, firsts, strict=True)]
        return Grid(values.reshape(shape), ticks, np.array([each[[0, -1]] for each in ticks]).T)
    is_gap = np.isnan(values)
    if is_gap.any():
        return Gapped(Scattered(points[~is_gap], values[~is_gap]), points[is_gap])
    return Scattered(points, values)
