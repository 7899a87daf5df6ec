"""How singular an operator's solutions are at each vertex, from the cells around it.

A hinge is a vertex in 2D, or an edge in 3D. Near one, a solution behaves like r^λ, where λ² is the
lowest eigenvalue of −(κ φ′)′ = λ² κ φ in the angle. Finite volumes, one for each cell at the hinge,
give it to a few per cent.
"""

import numpy as np

from ..geometry.arrays import MeshArrays, find_rows, normals_of
from .fans import Fans

# From this exponent on, a point counts as smooth.
_SMOOTH = 0.9
# Bodies that touch at a point have the exponent 0. This stands for it.
_LEAST = 1e-6
# Below this ratio of the conductivities at an inner vertex, it is no singular point.
_JUMP = 1.2
# Below this one, it is no pinch.
_CONTRAST = 10
# A vertex in 3D is a pinch if the network of its cells has an eigenvalue below this.
_PINCHED = 0.02
# An edge with a smaller exponent than this accounts for a pinch at its end.
_STRONG_EDGE = 1 / 4
# The cosine of 5°. Facets that differ by twice that make no singular edge.
_LEVEL = 0.996
# Facets surround a vertex if the gradients of their areas cancel to this share.
_SURROUNDED = 0.05


def exponents(
    mesh: MeshArrays,
    conductivity: np.ndarray,
    dirichlet: np.ndarray,
    matrices: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """At each vertex: the least λ, or 1 where it is smooth; and how far it is pinched, or 0.

    `conductivity` is by cell, and `dirichlet` has a row of vertices for each Dirichlet facet. Where
    cells conduct by `matrices`, angles are taken in the coordinates that make each isotropic.

    A pinch is a vertex in 3D at which good conductors touch. Its figure is about their contrast
    with the rest.
    """
    count = len(mesh.points)
    dirichlet = np.sort(dirichlet, axis=1)
    if matrices is not None:
        conductivity = np.linalg.det(matrices) ** (1 / mesh.dim)
    low, high = _ranges_at_vertices(mesh, conductivity)
    on_facet = np.zeros(count, bool)
    on_facet[mesh.facets] = True
    if mesh.dim == 3 and len(mesh.facets):
        on_facet &= ~_inside_flat_faces(mesh, dirichlet)

    hinges = Fans(mesh, on_facet | (high > _JUMP * low), mesh.dim - 1, dirichlet)
    exponent = _hinge_exponents(hinges, _angles(mesh, hinges, matrices), conductivity[hinges.cell])
    is_singular = exponent < _SMOOTH
    least = np.ones(count)
    for end in hinges.centres[is_singular].T:
        np.minimum.at(least, end, exponent[is_singular])

    pinch = np.zeros(count)
    if mesh.dim == 3:
        has_contrast = high > _CONTRAST * low
        tips = Fans(mesh, (on_facet | has_contrast) & (least > _STRONG_EDGE), 1, dirichlet)
        tip = tips.centres[:, 0]
        kappa = conductivity[tips.cell]
        eigenvalue = tips.lowest_eigenvalues(kappa, 1 / kappa, has_contrast[tip] | tips.is_split())
        pinch[tip] = np.where(eigenvalue < _PINCHED, 1 / np.maximum(eigenvalue, _LEAST**2), 0)
    return least, pinch


def _ranges_at_vertices(mesh: MeshArrays, by_cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the largest value among the cells around each vertex."""
    low = np.full(len(mesh.points), by_cell.max())
    high = np.full(len(mesh.points), by_cell.min())
    if np.ptp(by_cell):
        for corner in mesh.cells.T:
            np.minimum.at(low, corner, by_cell)
            np.maximum.at(high, corner, by_cell)
    return low, high


def _inside_flat_faces(mesh: MeshArrays, dirichlet: np.ndarray) -> np.ndarray:
    """Whether nearly level facets of one kind lie all around each vertex.

    Most vertices on the boundary are like that, and so need no fans.
    """
    count = len(mesh.points)
    corners = mesh.points[mesh.facets]
    normals = normals_of(corners)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    is_dirichlet = find_rows(dirichlet, np.sort(mesh.facets, axis=1)) >= 0
    kinds = 2 * mesh.facet_parts + is_dirichlet

    # Each facet is compared with any one facet at each of its vertices.
    one_facet = np.zeros(count, int)
    one_facet[mesh.facets] = np.arange(len(mesh.facets))[:, None]
    others = one_facet[mesh.facets]
    cosines = np.abs(np.einsum("ijk,ik->ij", normals[others], normals))
    differs = (kinds[others] != kinds[:, None]) | (cosines < _LEVEL)

    # The gradients of their areas cancel around such a vertex, but not at the rim of a slit.
    opposite_edges = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
    gradients = np.cross(normals[:, None], opposite_edges).reshape(-1, 3)
    vertices = mesh.facets.ravel()
    gross = np.bincount(vertices, np.linalg.norm(gradients, axis=1), count)
    net = [np.bincount(vertices, component, count) for component in gradients.T]
    is_surrounded = np.linalg.norm(net, axis=0) < _SURROUNDED * gross
    return is_surrounded & (np.bincount(mesh.facets[differs], minlength=count) == 0)


def _angles(mesh: MeshArrays, hinges: Fans, matrices: np.ndarray | None) -> np.ndarray:
    """The angle that each member's cell has at its hinge."""
    # Two arms lead to the rest of the cell. In 3D a third lies along the hinge.
    ends = np.hstack([hinges.rest, hinges.centre[:, 1:]])
    arms = mesh.points[ends] - mesh.points[hinges.centre[:, :1]]
    if matrices is not None:
        factors = np.linalg.cholesky(matrices[hinges.cell])
        arms = np.linalg.solve(factors, arms.swapaxes(1, 2)).swapaxes(1, 2)
    if mesh.dim == 3:
        arms = np.cross(arms[:, 2:], arms[:, :2])
    a, b = np.moveaxis(arms / np.linalg.norm(arms, axis=2, keepdims=True), 1, 0)
    return 2 * np.arctan2(np.linalg.norm(a - b, axis=1), np.linalg.norm(a + b, axis=1))


def _hinge_exponents(hinges: Fans, angle: np.ndarray, kappa: np.ndarray) -> np.ndarray:
    """λ at each hinge, from its members' angles and conductivities."""
    opening = hinges.sum(angle)
    # In one material, a whole wave fits around the hinge, or a half or a quarter between its sides.
    between_sides = np.where(hinges.dirichlet_sides == 1, 0.5, 1)
    half_waves = np.where(hinges.outer_sides == 0, 2, between_sides)
    in_one_material = np.pi / opening * half_waves

    is_mixed = hinges.sum(kappa * angle) * hinges.sum(angle / kappa) > (1 + 1e-6) * opening**2
    wanted = is_mixed | hinges.is_split()
    eigenvalues = hinges.lowest_eigenvalues(kappa * angle, angle / kappa / 2, wanted)
    # On equal angles of this width, the arcsine undoes the finite volumes' error.
    width = hinges.sum(angle**2) / opening
    sine = np.sqrt(eigenvalues) * width / 2
    by_volumes = np.maximum(2 / width * np.arcsin(np.minimum(sine, 1)), _LEAST)
    return np.where(wanted, by_volumes, in_one_material)
