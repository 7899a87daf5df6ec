"""Quadrature rules that do not depend on the order of a cell's vertices.

That order changes with the number of ranks, and results must not. FIAT's rules for triangles are
symmetric, but its rules for tetrahedra above degree 2 are not.
"""

import math
from functools import cache
from itertools import permutations
from typing import NamedTuple

import firedrake as fd
import numpy as np
from FIAT.reference_element import ufc_simplex
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule, make_quadrature
from numpy.typing import ArrayLike

from ..meshes.internals import cell_subset

# The degree with which data are integrated on every cell, by dimension.
DATA_DEGREE = {2: 4, 3: 5}
# The degree for cells that do not resolve their data, and for true errors.
HIGH_DEGREE = {2: 19, 3: 8}


class _Orbit(NamedTuple):
    """Points of one weight, whose barycentric coordinates are the permutations of `point`."""

    weight: float
    point: list[float]


# Symmetric rules for tetrahedra, by degree.
_TETRAHEDRON_ORBITS = {
    5: [
        _Orbit(
            weight=0.07349304311636197,
            point=[0.09273525031089126] * 3 + [0.7217942490673261],
        ),
        _Orbit(
            weight=0.11268792571801597,
            point=[0.3108859192633006] * 3 + [0.06734224221009821],
        ),
        _Orbit(
            weight=0.04254602077708134,
            point=[0.45449629587435053] * 2 + [0.04550370412564947] * 2,
        ),
    ],
    8: [
        _Orbit(
            weight=0.03301487145584449,
            point=[0.11924256978640636] * 3 + [0.642272290640781],
        ),
        _Orbit(
            weight=0.009377932941146038,
            point=[0.04595779481734923] * 3 + [0.8621266155479523],
        ),
        _Orbit(
            weight=0.04372267837855644,
            point=[0.1887955581430525] * 3 + [0.43361332557084253],
        ),
        _Orbit(
            weight=0.04492317940554967,
            point=[0.3134906233225939] * 3 + [0.05952813003221824],
        ),
        _Orbit(
            weight=0.0373533027403142,
            point=[0.06631290656207908] * 2 + [0.4336870934379209] * 2,
        ),
        _Orbit(
            weight=0.0071766085943460985,
            point=[0.021166758231851934] * 2 + [0.24516812952900333, 0.7124983540072928],
        ),
        _Orbit(
            weight=0.013800519308464583,
            point=[0.2037863976960536] * 2 + [0.0028477702645811087, 0.5895794343433116],
        ),
    ],
}


@cache
def barycentric_rule(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a simplex's rule: points of shape (count, dim + 1), and weights that sum to 1."""
    if not _needs_own_rule(dim, degree):
        default = make_quadrature(ufc_simplex(dim), degree)
        return barycentric(default.point_set.points), default.weights / default.weights.sum()
    rule_degree = min(known for known in _TETRAHEDRON_ORBITS if known >= degree)
    points = []
    weights = []
    for orbit in _TETRAHEDRON_ORBITS[rule_degree]:
        for point in sorted(set(permutations(orbit.point))):
            points.append(point)
            weights.append(orbit.weight)
    return np.array(points), np.array(weights)


def _needs_own_rule(dim: int, degree: int) -> bool:
    return dim == 3 and degree > 2


def barycentric(reference_points: ArrayLike) -> np.ndarray:
    """Return the barycentric coordinates of points in the reference simplex."""
    points = np.asarray(reference_points)
    return np.column_stack([1 - points.sum(axis=1), points])


@cache
def _tetrahedron_rule(degree: int) -> QuadratureRule:
    points, weights = barycentric_rule(3, degree)
    # The reference tetrahedron's volume is 1/6.
    rule = QuadratureRule(PointSet(points[:, 1:]), weights / 6)
    rule.ufl_signature = f"symmetric tetrahedron rule with {len(weights)} points"
    return rule


def cell_measure(mesh: fd.MeshGeometry, degree: int, only: np.ndarray | None = None) -> fd.Measure:
    """Return dx of at least this degree, over all cells or those with the indices `only`."""
    subset = None if only is None else cell_subset(mesh, only)
    if _needs_own_rule(mesh.geometric_dimension, degree):
        rule = _tetrahedron_rule(degree)
        return fd.dx(domain=mesh, degree=degree, scheme=rule, subdomain_data=subset)
    return fd.dx(domain=mesh, degree=degree, subdomain_data=subset)


@cache
def _corner_rule(dim: int) -> QuadratureRule:
    corners = np.eye(dim + 1)[:, 1:]
    weights = np.full(dim + 1, 1 / math.factorial(dim + 1))
    rule = QuadratureRule(PointSet(corners), weights)
    rule.ufl_signature = f"corners of a simplex in {dim}D"
    return rule


def facet_corner_measure(mesh: fd.MeshGeometry) -> fd.Measure:
    """Return ds with each facet's corners as its points, which lumps a mass matrix."""
    return fd.ds(domain=mesh, degree=1, scheme=_corner_rule(mesh.geometric_dimension - 1))


def corner_measure(mesh: fd.MeshGeometry) -> fd.Measure:
    """Return dx with each cell's corners as its points, which lumps a mass matrix."""
    return fd.dx(domain=mesh, degree=1, scheme=_corner_rule(mesh.geometric_dimension))
