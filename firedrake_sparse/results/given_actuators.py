"""The rows of actuators.csv for actuators of given shapes. Each has one, even if it is off."""

import numpy as np

from ..inputs.values import as_tags
from ..model.given_shapes import GivenShapes
from ..model.model import Model
from ..schemes.shared import strongest
from ..storage.actuators import Actuator, with_cases
from .actuators import Actuators

# Figures that agree to so many digits are tied, so that rounding does not choose between them.
_DIGITS = 6


def given_actuators(
    model: Model, shapes: GivenShapes, by_slice: np.ndarray, bounds: np.ndarray | None = None
) -> Actuators:
    """The actuators, the strongest first, from each slice's totals. Every rank gets them.

    The totals' lower and upper `bounds` are by default those of the model's slices.
    """
    totals = strongest(by_slice)
    problem = model.problem
    if bounds is None:
        every = [own.shapes or shapes for own in model.slices]
        bounds = np.array([[each.lower for each in every], [each.upper for each in every]])
    corners = shapes.patch.corner_points
    middles = corners.mean(axis=1)
    sizes = shapes.integrals(np.ones(len(shapes.owners)))
    centres = np.column_stack([shapes.integrals(axis * shapes.densities) for axis in middles])
    strengths = (np.abs(totals) / (np.abs(totals).max() or 1)).round(_DIGITS)
    rows = []
    anchors = []
    ordered = np.argsort(-strengths, kind="stable")
    for number, index in enumerate(ordered, start=1):
        name = shapes.names[index]
        given = problem.actuators[name]
        tags = given.region if given.boundary is None else given.boundary
        total = float(totals[index])
        own = shapes.owners == index
        point = _nearest(shapes, middles[:, own].T, centres[index])
        reach = _largest(shapes, np.concatenate([corners[..., own], -corners[..., own]]))
        highest, negated_lowest = np.split(reach, 2)
        is_at_bound = (by_slice[:, index] != 0) & (by_slice[:, index] == bounds[..., index])
        (densest,) = _largest(shapes, shapes.densities[None, None, own])
        x, y, z = _in_space(centres[index])
        point_x, point_y, point_z = _in_space(point)
        extent_x, extent_y, extent_z = _in_space(highest + negated_lowest)
        row = Actuator(
            number=number,
            x=x,
            y=y,
            z=z,
            size=float(sizes[index]),
            total=total,
            peak=float(total * densest),
            saturated=float(is_at_bound.any()),
            region="" if tags is None else ", ".join(map(str, as_tags(tags))),
            name=name,
            point_x=point_x,
            point_y=point_y,
            point_z=point_z,
            extent_x=extent_x,
            extent_y=extent_y,
            extent_z=extent_z,
        )
        rows.append(with_cases(row, dict(zip(problem.cases, by_slice[:, index], strict=False))))
        anchors.append(point.tolist())
    return Actuators(rows, 0.0, anchors, by_slice.T[ordered])


def _nearest(shapes: GivenShapes, points: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Of all ranks' points, the nearest to a centre, and of those the first by coordinates."""
    spaces = shapes.patch.spaces
    distances = (np.linalg.norm(points - centre, axis=1) / spaces.extent).round(_DIGITS)
    rows = np.column_stack([distances, points])
    own_best = rows[np.lexsort(rows.T[::-1])[:1]].tolist()
    return np.array(min(spaces.comm.allreduce(own_best))[1:])


def _largest(shapes: GivenShapes, values: np.ndarray) -> np.ndarray:
    """The largest values on any rank, along the first of three axes."""
    own = values.max(axis=(1, 2), initial=-np.inf)
    return np.max(shapes.patch.spaces.comm.allgather(own), axis=0)


def _in_space(coordinates: np.ndarray) -> tuple[float, float, float | None]:
    x, y, *z = coordinates.tolist()
    return x, y, z[0] if z else None
