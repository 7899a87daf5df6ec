"""A catalogue shape at a place in its plane: as it is cut into the domain, and as it is drawn."""

import math

import numpy as np

from ..inputs.layout import Footprint
from ..inputs.primitives import Ball, Box, Cylinder, Outline, Point, Primitive
from ..storage.drawing import DrawnShape, Ring
from .site import Site

# Coordinates keep so many digits, which hides the rounding of sums from those who read them.
_DIGITS = 13


def primitive_at(centre: np.ndarray, footprint: Footprint, site: Site) -> Primitive:
    plane = site.plane
    middle = plane.points(centre)
    if footprint.length:
        end = middle + footprint.length * site.inward
        return Cylinder(_point(middle), _point(end), footprint.diameter)
    if footprint.diameter:
        return Ball(_point(middle), footprint.diameter)
    if not plane.is_along_axes:
        return outline_of([_corners(centre, footprint)], footprint.width, site)
    reach = (np.array(footprint.sides) @ plane.axes + footprint.width * plane.normal) / 2
    return Box(_point(middle - reach), _point(middle + reach))


def drawn_at(centre: np.ndarray, footprint: Footprint) -> DrawnShape:
    if footprint.diameter:
        return DrawnShape(
            area=math.pi / 4 * footprint.diameter**2,
            centre=centre.tolist(),
            diameter=footprint.diameter,
            depth=footprint.length or None,
        )
    return DrawnShape(
        area=footprint.size,
        rings=[_corners(centre, footprint)],
        centre=centre.tolist(),
        sides=list(footprint.sides),
    )


def outline_of(rings: list[Ring], depth: float, site: Site) -> Outline:
    """The shape that has these rings in the site's plane. A 2D one needs no `depth`."""
    corners = tuple(tuple(map(_point, site.plane.points(np.array(ring)))) for ring in rings)
    return Outline(corners, depth if site.mesh.dim == 3 else None)


def _corners(centre: np.ndarray, footprint: Footprint) -> Ring:
    signs = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    return (centre + signs * footprint.sides / 2).tolist()


def _point(coordinates: np.ndarray) -> Point:
    return tuple(float(f"{value:.{_DIGITS}g}") + 0.0 for value in coordinates)
