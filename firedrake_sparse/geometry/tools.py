"""A box, a ball, a cylinder or an outline as an OpenCASCADE shape that cuts others."""

from itertools import pairwise

import numpy as np
import shapely
from netgen import occ

from ..inputs.primitives import Ball, Box, Cylinder, Outline, Primitive
from .cad import Shape, box_of, distinct
from .frames import Frame


class Tool:
    """The shape in netgen's coordinates, from which `frame` leads to its own.

    `extent` is the domain's bounding box. What reaches far beyond it is left off, since OpenCASCADE
    loses precision on huge shapes.
    """

    def __init__(self, shape: Primitive, frame: Frame, extent: np.ndarray) -> None:
        self._bounds = frame.inward(shape.bounds)
        near = extent + np.ptp(extent, axis=0).max() * np.array([[-1], [1]])
        match shape:
            case Box():
                self._shape = _box(*frame.inward(shape.bounds.clip(*near)))
            case Ball():
                self._shape = _ball(shape, frame)
            case Cylinder():
                self._shape = _cylinder(shape, frame, near)
            case Outline():
                self._shape = _outline(shape, frame)

    def common(self, other: Shape, dim: int) -> list[Shape]:
        """What lies in the tool of a solid, a face or an edge, as `dim` says."""
        low, high = box_of(other)[:, : self._bounds.shape[1]]
        is_apart = (self._bounds[0] > high).any() or (self._bounds[1] < low).any()
        if self._shape is None or is_apart:
            return []
        return _members(other * self._shape, dim)

    def rest(self, other: Shape, dim: int) -> list[Shape]:
        """What lies outside it."""
        return _members(other if self._shape is None else other - self._shape, dim)


def _members(shape: Shape, dim: int) -> list[Shape]:
    return distinct(shape.solids if dim == 3 else shape.faces if dim == 2 else shape.edges)


def _box(low: np.ndarray, high: np.ndarray) -> Shape | None:
    if not (low < high).all():
        return None
    if len(low) == 3:
        return occ.Box(tuple(low), tuple(high))
    return occ.WorkPlane().MoveTo(*low).Rectangle(*(high - low)).Face()


def _ball(ball: Ball, frame: Frame) -> Shape:
    (centre,) = frame.inward(np.array([ball.centre])).tolist()
    radius = ball.diameter / 2 / frame.scale
    if len(centre) == 3:
        return occ.Sphere(tuple(centre), radius)
    return occ.WorkPlane().Circle(*centre, radius).Face()


def _cylinder(cylinder: Cylinder, frame: Frame, near: np.ndarray) -> Shape | None:
    direction = cylinder.direction
    middle = (near.mean(axis=0) - cylinder.start) @ direction
    reach = np.ptp(near, axis=0) @ np.abs(direction) / 2
    first, last = np.clip([0, cylinder.length], middle - reach, middle + reach)
    if not first < last:
        return None
    (start,) = frame.inward(np.array([cylinder.start + first * direction])).tolist()
    radius = cylinder.diameter / 2 / frame.scale
    return occ.Cylinder(
        tuple(start), tuple(direction.tolist()), radius, (last - first) / frame.scale
    )


def _outline(outline: Outline, frame: Frame) -> Shape:
    across = outline.plane.normal * (outline.depth or 0)

    def filled(ring: shapely.LinearRing) -> Shape:
        ring = shapely.remove_repeated_points(ring if ring.is_ccw else ring.reverse())
        points = frame.inward(outline.plane.points(shapely.get_coordinates(ring)) - across / 2)
        corners = [occ.Pnt(*point, *[0] * (3 - len(point))) for point in points.tolist()]
        face = occ.Face(occ.Wire([occ.Segment(*ends) for ends in pairwise(corners)]))
        return face.Extrude(occ.Vec(*across / frame.scale)) if outline.depth else face

    pieces = []
    for polygon in shapely.get_parts(outline.area):
        piece = filled(polygon.exterior)
        for hole in polygon.interiors:
            piece -= filled(hole)
        pieces.append(piece)
    return pieces[0] if len(pieces) == 1 else occ.Glue(pieces)
