"""From a field on a site to outlines that can be made: smooth, and with nothing thin."""

import math
from collections.abc import Sequence

import contourpy
import numpy as np
import shapely
from scipy import ndimage

from .site import polygons_of

# These are shares of the ground's width, which is the root of its area. No part of a zone, and no
# gap, is narrower than the first. An outline is within the second of its contour.
_NARROWEST = 0.016
_TOLERANCE = 6e-4
_PIXEL = 1 / 200
_MOST_PIXELS = 250_000
# What is left of an area without its rim grows back by this many rims, and so covers its corners.
_REGROWTH = 1.6
# A piece is a speck if it is smaller than a square that is this many times the narrowest width.
_SPECK = 2


class Pixels:
    """A grid over the `ground` and a margin around it. `places` are its points on the ground."""

    def __init__(self, ground: shapely.Geometry) -> None:
        self.ground = ground
        width = math.sqrt(ground.area)
        self.narrowest = _NARROWEST * width
        self._tolerance = _TOLERANCE * width
        low, high = np.reshape(ground.bounds, (2, 2)) + 2 * self.narrowest * np.array([[-1], [1]])
        self._size = max(_PIXEL * width, math.sqrt(np.prod(high - low) / _MOST_PIXELS))
        self._box = shapely.box(*low, *high)
        counts = np.ceil((high - low) / self._size).astype(int) + 1
        self._axes = [np.linspace(*each) for each in zip(low, high, counts, strict=True)]
        xs, ys = np.meshgrid(*self._axes)
        self._inside = shapely.contains_xy(ground, xs, ys)
        self.places = np.column_stack([xs[self._inside], ys[self._inside]])
        self._nearest_inside = ndimage.distance_transform_edt(
            ~self._inside, return_distances=False, return_indices=True
        )

    def smoothed(self, values: np.ndarray) -> np.ndarray:
        """The image of values at the `places`. It goes on beyond the ground as at its edge."""
        image = np.zeros(self._inside.shape)
        image[self._inside] = values
        extended = image[tuple(self._nearest_inside)]
        return ndimage.gaussian_filter(extended, self.narrowest / self._size / 2, mode="nearest")

    def on_ground(self, image: np.ndarray) -> np.ndarray:
        return image[self._inside]

    def zones(self, levels: Sequence[tuple[np.ndarray, float]]) -> list[shapely.Geometry]:
        """For each image and threshold in turn, what exceeds it and is in no earlier zone.

        A zone reaches a little beyond the ground's edge, so that it ends exactly there once it is
        cut in. Zones that are all specks are left out.
        """
        zones: list[shapely.Geometry] = []
        taken = shapely.Polygon()
        for image, threshold in levels:
            above = contour_area(self._axes, image, threshold).simplify(self._tolerance)
            rest = self._without_thin(self._box.difference(above).difference(taken))
            zone = self._without_thin(self._box.difference(rest).difference(taken))
            if not zone.is_empty:
                zones.append(zone)
                taken = taken.union(zone)
        return zones

    def within_curves(self) -> shapely.Geometry:
        """The ground, less a thin rim in which a few straight lines can follow its curves."""
        return self.ground.buffer(-2 * self._tolerance, join_style="mitre").simplify(
            self._tolerance
        )

    def _without_thin(self, area: shapely.Geometry) -> shapely.Geometry:
        rim = self.narrowest / 2
        cores = area.intersection(self.ground).buffer(-rim)
        regrown = cores.buffer(_REGROWTH * rim, quad_segs=2).simplify(self._tolerance)
        least = (_SPECK * self.narrowest) ** 2
        pieces = polygons_of(area.intersection(regrown))
        return shapely.MultiPolygon(
            [piece for piece in pieces if piece.intersection(self.ground).area >= least]
        )


def contour_area(
    axes: Sequence[np.ndarray], image: np.ndarray, threshold: float
) -> shapely.Geometry:
    """Where an image, which has a row for each value on the second axis, exceeds a threshold."""
    contours = contourpy.contour_generator(axes[0], axes[1], image, fill_type="OuterOffset")
    polygons = []
    for points, offsets in zip(*contours.filled(threshold, np.inf), strict=True):
        shell, *holes = np.split(points, offsets[1:-1])
        polygons.append(shapely.make_valid(shapely.Polygon(shell, holes)))
    return shapely.MultiPolygon(polygons_of(shapely.union_all(polygons)))
