"""How singular an operator's solutions are at each vertex, from the cells around it.

Near a corner in 2D, or an edge in 3D, a solution behaves like r^λ, where λ² is the lowest eigenvalue of
−(κ φ′)′ = λ² κ φ in the angle. Finite volumes, one for each cell at that hinge, give it to a few per cent.
"""

from itertools import combinations

import numpy as np

from ..geometry.arrays import MeshArrays, components, find_rows, normals_of, row_ids

# From this exponent on, a point counts as smooth.
_SMOOTH = 0.9
# Bodies that touch at a point have the exponent 0. This stands for it.
_LEAST = 1e-6
# Below these ratios of the conductivities at a vertex, it is no singular point and no pinch.
_JUMP, _CONTRAST = 1.2, 10
# A vertex in 3D is a pinch if the graph of its cells has an eigenvalue below this.
_PINCHED = 0.02
# The cosine of 5°. Facets that differ by twice that make no singular edge.
_LEVEL = 0.996


def exponents(
    mesh: MeshArrays, conductivity: np.ndarray, held: np.ndarray, matrices: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """At each vertex: the least λ, or 1 where it is smooth; and how far it is pinched, or 0.

    `conductivity` is by cell, and `held` has a row of vertices for each facet on which the solution is given.
    Where cells conduct by `matrices`, angles are taken in the coordinates that make each a number.
    A pinch is a vertex in 3D at which good conductors touch. Its figure is about their contrast with the rest.
    """
    count, held = len(mesh.points), np.sort(held, axis=1)
    if matrices is not None:
        conductivity = np.linalg.det(matrices) ** (1 / mesh.dim)
    low, high = np.full(count, conductivity.max()), np.full(count, conductivity.min())
    for corner in mesh.cells.T if np.ptp(conductivity) else ():
        np.minimum.at(low, corner, conductivity)
        np.maximum.at(high, corner, conductivity)
    on_facet = np.zeros(count, bool)
    on_facet[mesh.facets] = True
    if mesh.dim == 3:
        on_facet &= ~_inside_flat_faces(mesh, held)

    least, pinch = np.ones(count), np.zeros(count)
    hinges = _Fans(mesh, on_facet | (high > _JUMP * low), mesh.dim - 1, held)
    arms = (
        mesh.points[np.hstack([hinges.rest, hinges.centre[:, 1:]])]
        - mesh.points[hinges.centre[:, :1]]
    )
    if matrices is not None:
        arms = np.linalg.solve(
            np.linalg.cholesky(matrices[hinges.cell]), arms.swapaxes(1, 2)
        ).swapaxes(1, 2)
    exponent = _hinge_exponents(hinges, _angles(arms), conductivity[hinges.cell])
    for end in hinges.centres[exponent < _SMOOTH].T:
        np.minimum.at(least, end, exponent[exponent < _SMOOTH])

    if mesh.dim == 3:
        # Where a singular edge joins the conductors, its exponent says it all.
        tips = _Fans(mesh, (on_facet | (high > _CONTRAST * low)) & (least > 1 / 4), 1, held)
        kappa, tip = conductivity[tips.cell], tips.centres[:, 0]
        eigenvalue = tips.lowest(
            kappa, 1 / kappa, (high[tip] > _CONTRAST * low[tip]) | tips.is_split()
        )
        pinch[tip] = np.where(eigenvalue < _PINCHED, 1 / np.maximum(eigenvalue, _LEAST**2), 0)
    return least, pinch


def _inside_flat_faces(mesh: MeshArrays, held: np.ndarray) -> np.ndarray:
    """The vertices that nearly level facets of one kind lie all around. Most on the boundary are, and need no fans."""
    count, corners = len(mesh.points), mesh.points[mesh.facets]
    normals = normals_of(corners)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    kinds = 2 * mesh.facet_parts + (find_rows(held, np.sort(mesh.facets, axis=1)) >= 0)
    one = np.zeros(count, int)
    one[mesh.facets] = np.arange(len(mesh.facets))[:, None]
    others = one[mesh.facets]
    differs = (kinds[others] != kinds[:, None]) | (
        np.abs(np.einsum("ijk,ik->ij", normals[others], normals)) < _LEVEL
    )
    # Their areas' gradients cancel around such a vertex, but not at the rim of a slit.
    pulls = np.cross(
        normals[:, None], np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
    ).reshape(-1, 3)
    whole, *net = (
        np.bincount(mesh.facets.ravel(), each, count)
        for each in (np.linalg.norm(pulls, axis=1), *pulls.T)
    )
    is_surrounded = np.linalg.norm(net, axis=0) < 0.05 * whole
    return is_surrounded & (np.bincount(mesh.facets[differs], minlength=count) == 0)


def _hinge_exponents(fans: "_Fans", angle: np.ndarray, kappa: np.ndarray) -> np.ndarray:
    opening = fans.sum(angle)
    is_mixed = fans.sum(kappa * angle) * fans.sum(angle / kappa) > (1 + 1e-6) * opening**2
    # In one material, a whole or a half wave fits between the two sides.
    simple = (
        np.pi
        / opening
        * np.where(fans.outer_sides == 0, 2, np.where(fans.grounded_sides == 1, 0.5, 1))
    )
    wanted = is_mixed | fans.is_split()
    # On equal angles, this undoes the finite volumes' error.
    width = fans.sum(angle**2) / opening
    sine = np.sqrt(fans.lowest(kappa * angle, angle / kappa / 2, wanted)) * width / 2
    return np.where(wanted, np.maximum(2 / width * np.arcsin(np.minimum(sine, 1)), _LEAST), simple)


def _angles(arms: np.ndarray) -> np.ndarray:
    """Between the first two of each cell's edges at a vertex. In 3D, that is around the third."""
    if arms.shape[1] == 3:
        arms = np.cross(arms[:, 2:], arms[:, :2])
    a, b = np.moveaxis(arms / np.linalg.norm(arms, axis=2, keepdims=True), 1, 0)
    return 2 * np.arctan2(np.linalg.norm(a - b, axis=1), np.linalg.norm(a + b, axis=1))


class _Fans:
    """The cells around each set of `size` chosen vertices, as a graph whose links are the facets between them.

    A member is one cell of one fan. It has its `cell`, the fan's vertices as its `centre`, and the `rest` of its own.
    """

    def __init__(self, mesh: MeshArrays, chosen: np.ndarray, size: int, held: np.ndarray) -> None:
        flags = chosen[mesh.cells]
        near, found = np.flatnonzero(flags.sum(axis=1) >= size), []
        for corners in map(list, combinations(range(mesh.dim + 1), size)):
            cell = near[flags[near][:, corners].all(axis=1)]
            vertices = mesh.cells[cell]
            found.append(
                (cell, np.sort(vertices[:, corners], axis=1), np.delete(vertices, corners, axis=1))
            )
        self.cell, self.centre, self.rest = map(np.concatenate, zip(*found, strict=True))
        self.centres, self._fan = row_ids(self.centre)

        sides = range(self.rest.shape[1])
        member = np.tile(np.arange(len(self.cell)), len(sides))
        others = np.concatenate(
            [np.sort(np.delete(self.rest, side, axis=1), axis=1) for side in sides]
        )
        facet = row_ids(np.column_stack([self._fan[member], others]))[1]
        is_held = (
            find_rows(held, np.sort(np.column_stack([self.centre[member], others]), axis=1)) >= 0
        )
        order = np.argsort(facet, kind="stable")
        # An inner facet on which the solution is given is a side of both its cells.
        shared = np.flatnonzero((np.diff(facet[order]) == 0) & ~is_held[order[1:]])
        self._links = member[order[shared]], member[order[shared + 1]]
        outer = np.flatnonzero((np.bincount(facet)[facet] == 1) | is_held)
        self._grounded = member[is_held]
        # By fan: its facets on the boundary, and those of them on which the solution is given.
        self.outer_sides, self.grounded_sides = (
            self._count(member[outer]),
            self._count(self._grounded),
        )

    def sum(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._fan, values, len(self.centres))

    def _count(self, members: np.ndarray) -> np.ndarray:
        return np.bincount(self._fan[members], minlength=len(self.centres))

    def is_split(self) -> np.ndarray:
        """Whether a fan's cells fall into pieces that share no facet."""
        return (
            self._count(np.unique(components(len(self.cell), *self._links), return_index=True)[1])
            > 1
        )

    def lowest(self, mass: np.ndarray, resistance: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Each `wanted` fan's lowest eigenvalue but a constant's. `resistance` lies between a cell and each facet."""
        fan, (a, b), sizes = self._fan, self._links, self._count(np.arange(len(self.cell)))
        conductance = 1 / (resistance[a] + resistance[b])
        weights = np.concatenate([conductance, conductance, 1 / resistance[self._grounded]])
        diagonal = np.bincount(np.concatenate([a, b, self._grounded]), weights, len(fan)) / mass
        place = np.empty(len(fan), int)
        place[np.argsort(fan, kind="stable")] = np.arange(len(fan)) - np.repeat(
            sizes.cumsum() - sizes, sizes
        )
        lowest = np.full(len(sizes), np.inf)
        for size in np.unique(sizes[wanted]):
            alike = wanted & (sizes == size)
            slot, members, links = alike.cumsum() - 1, alike[fan], alike[fan[a]]
            matrices = np.zeros((alike.sum(), size, size))
            matrices[slot[fan[members]], place[members], place[members]] = diagonal[members]
            i, j = a[links], b[links]
            for row, column in ((i, j), (j, i)):
                matrices[slot[fan[i]], place[row], place[column]] = -conductance[links] / np.sqrt(
                    mass[i] * mass[j]
                )
            values = np.column_stack([np.linalg.eigvalsh(matrices), np.full(len(matrices), np.inf)])
            lowest[alike] = np.where(self.grounded_sides[alike] > 0, values[:, 0], values[:, 1])
        return np.maximum(lowest, 0)
