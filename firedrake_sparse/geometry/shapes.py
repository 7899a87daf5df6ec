"""The built-in shapes."""

import math
from itertools import permutations

import numpy as np
from netgen import occ

from ..inputs.domain import SHAPES
from .arrays import FirstMesh, MeshArrays, facets_of
from .canonical import Tagged, assemble_mesh, require_size
from .generating import generate
from .polygons import face_of
from .vol import first_mesh_from_vol, to_vol

_L_SHAPE = [(-1, -1), (0, -1), (0, 0), (1, 0), (1, 1), (-1, 1)]


def shape_mesh(name: str, maxh: float | None) -> FirstMesh:
    maxh = maxh or SHAPES[name].maxh
    match name:
        case "l-shape":
            geometry = face_of(_L_SHAPE)
            curved = False
        case "disc":
            geometry = occ.WorkPlane().Circle(0, 0, 1).Face()
            curved = True
            geometry.edges.name = "circle"
        case "ball":
            geometry = occ.Sphere((0, 0, 0), 1)
            curved = True
            geometry.faces.name = "sphere"
        case _:
            return FirstMesh(_grid(name, maxh))
    return first_mesh_from_vol(to_vol(generate(geometry, maxh)), curved=curved)


def _grid(name: str, maxh: float) -> MeshArrays:
    """Return the unit square, the unit cube or the Fichera corner as a grid.

    Its boxes are cut along a diagonal. Bisection keeps these cells well shaped, and spreads less
    far from the marked ones than on netgen's own.
    """
    dim = SHAPES[name].dim
    notched = name == "fichera"
    require_size(math.factorial(dim) * (7 if notched else 1) / max(maxh, 1e-9) ** dim, "maxh")
    per_unit = math.ceil(1 / maxh - 1e-9)
    ticks = np.arange(-per_unit if notched else 0, per_unit + 1) / per_unit
    points = np.stack(np.meshgrid(*[ticks] * dim, indexing="ij"), axis=-1).reshape(-1, dim)
    origins = np.flatnonzero((points < 1).all(axis=1) & ((points < 0).any(axis=1) | (not notched)))
    paths = np.array(
        [np.cumsum([0, *steps]) for steps in permutations(len(ticks) ** np.arange(dim))]
    )
    cells = (origins[:, None, None] + paths).reshape(-1, dim + 1)

    facets = facets_of(cells).reshape(-1, dim)
    numbers = np.where(notched & (points[facets] >= 0).all(axis=(1, 2)), 7, 0)
    for number in range(1, 2 * dim + 1):
        axis, high = divmod(number - 1, 2)
        numbers[(points[facets, axis] == ticks[-high]).all(axis=1)] = number
    names = ["left", "right", *(["front", "back"] if dim == 3 else []), "bottom", "top", "notch"]
    sides = Tagged(facets, numbers, dict(enumerate(names, start=1)))
    return assemble_mesh(points, Tagged(cells, np.ones(len(cells), int), {}), sides)
