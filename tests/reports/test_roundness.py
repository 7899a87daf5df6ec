"""Which faces are cylinders, on facets whose vertices lie on known shapes."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from firedrake_sparse.reports.roundness import round_of


def tube(degrees, steps, radii=(2, 2), height=5):
    """Two arcs, twisted against each other so that no facet's normal is square to the axis."""
    angles = np.radians(np.linspace(0, degrees, steps + 1))
    twist = 0.3 * angles[1] * (steps > 6)
    rings = [
        np.column_stack([radius * np.cos(angles + turn), radius * np.sin(angles + turn), z + 0 * angles])
        for radius, turn, z in zip(radii, (0, twist), (0, height), strict=True)
    ]
    first = np.arange(steps)[:, None]
    return np.concatenate(rings), np.concatenate([first + [0, 1, steps + 1], first + [1, steps + 2, steps + 1]])


@pytest.mark.parametrize("scale", [1e-6, 1e3])
@pytest.mark.parametrize(
    "shape, measure, length",
    [(tube(360, 12), "diameter", 4), (tube(180, 7, height=60), "diameter", 4), (tube(90, 4), "radius", 2)],
)
def test_a_tilted_cylinder_has_its_true_size(shape, measure, length, scale):
    points, facets = shape
    found = round_of(scale * (Rotation.from_rotvec([0.3, -0.8, 0.5]).apply(points) + 100), facets)
    assert (found.measure, found.length) == (measure, pytest.approx(length * scale, rel=1e-6))


@pytest.mark.parametrize(
    "shape", [tube(360, 4), tube(360, 6), tube(360, 12, (2, 2.1)), tube(360, 12, (1, 2), 0), tube(60, 2)]
)
def test_prisms_cones_flat_rings_and_kinks_are_not_round(shape):
    assert round_of(*shape) is None


def test_a_circle_is_round_and_an_ellipse_is_not():
    points = tube(360, 16)[0][:17, :2]
    segments = np.arange(16)[:, None] + [0, 1]
    assert round_of(points, segments).length == pytest.approx(4)
    assert round_of(points * [1, 1.01], segments) is None


@pytest.mark.parametrize("degrees, steps", [(360, 6), (360, 3), (180, 2), (180, 3)])
def test_the_true_area_tells_a_coarse_bore_from_other_curved_faces(degrees, steps):
    area = 2 * np.radians(degrees) * 5
    assert round_of(*tube(degrees, steps), area).length == pytest.approx(4)
    if steps < 4:
        assert round_of(*tube(degrees, steps), 0.98 * area) is None


def test_a_short_bore_whose_facets_lean_is_round():
    assert round_of(*tube(360, 8, height=0.05)).length == pytest.approx(4)


def test_a_few_vertices_on_a_cylinder_do_not_make_a_free_form_round():
    angles = np.radians([0, 10, 20, 5, 15, 25])
    points = np.column_stack([np.cos(angles), np.sin(angles), [0, 0, 0, 1, 1, 1]])
    area = np.radians(20)
    assert round_of(points, tube(20, 2)[1], area).measure == "radius"
    assert round_of(points, tube(20, 2)[1], 1.02 * area) is None
