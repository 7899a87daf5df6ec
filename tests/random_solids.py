"""Seeded solids and faces with thin walls, fillets and holes near an edge."""

import numpy as np
from netgen import occ


def _shell(rng):
    wall, centre = rng.uniform(0.04, 0.15), tuple(rng.uniform(-0.01, 0.01, 3))
    return (occ.Sphere((0, 0, 0), 1) - occ.Sphere(centre, 1 - wall)) * occ.Box(
        (-2, -2, rng.uniform(-0.3, 0.6)), (2, 2, 2)
    )


def _tube(rng):
    length, inner = rng.uniform(0.3, 2), 1 - rng.uniform(0.04, 0.15)
    return occ.Cylinder((0, 0, 0), occ.Z, 1, length) - occ.Cylinder((rng.uniform(0, 0.02), 0, -1), occ.Z, inner, 4)


def _drilled(rng):
    radius, ligament = rng.uniform(0.1, 0.35), rng.uniform(0.01, 0.06)
    hole = occ.Cylinder((radius + ligament, rng.uniform(0.4, 0.6), -1), occ.Z, radius, 3)
    return occ.Box((0, 0, 0), (rng.uniform(1, 2), 1, rng.uniform(0.1, 1))) - hole


def _filleted(rng):
    solid = occ.Box((0, 0, 0), (2, 1, 1)) - occ.Box((rng.uniform(0.4, 1), -1, rng.uniform(0.35, 0.6)), (3, 2, 2))
    along = [edge for edge in dict.fromkeys(solid.edges) if abs(edge.center[1] - 0.5) < 1e-9]
    return solid.MakeFillet(along, rng.uniform(0.03, 0.15))


def _hollow(rng):
    radius = rng.uniform(0.2, 0.45)
    return occ.Box((0, 0, 0), (1.5, 1, 1)) - occ.Sphere((radius + rng.uniform(0.02, 0.1), 0.5, 0.5), radius)


def _mixed(rng):
    solid = occ.Box((0, 0, 0), (1, 1, 1)) + occ.Sphere(tuple(rng.uniform(0.7, 1, 3)), rng.uniform(0.3, 0.6))
    axis = rng.normal(size=3)
    axis /= np.linalg.norm(axis)
    return solid - occ.Cylinder(tuple(rng.uniform(0.3, 0.7, 3) - 3 * axis), tuple(axis), rng.uniform(0.08, 0.25), 6)


def _ring(rng):
    hole = occ.WorkPlane().Circle(rng.uniform(0, 0.01), 0, 1 - rng.uniform(0.02, 0.1)).Face()
    return occ.WorkPlane().Circle(0, 0, 1).Face() - hole.Rotate(occ.Axis((0, 0, 0), occ.Z), rng.uniform(0, 90))


def _punched(rng):
    radius = rng.uniform(0.1, 0.4)
    return (
        occ.WorkPlane().Rectangle(2, 1).Face()
        - occ.WorkPlane().Circle(radius + rng.uniform(0.003, 0.03), 0.5, radius).Face()
    )


KINDS = _shell, _tube, _drilled, _filleted, _hollow, _mixed, _ring, _punched


def random_solid(seed):
    rng = np.random.default_rng(seed)
    shape = KINDS[seed % len(KINDS)](rng).Rotate(occ.Axis((0, 0, 0), occ.Z), rng.uniform(0, 360))
    return shape.Scale((0, 0, 0), 10.0 ** rng.integers(-2, 4))
