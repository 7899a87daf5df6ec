"""The built-in shapes."""

import math
from itertools import permutations

import numpy as np
from netgen import occ

from ..inputs.domain import SHAPES
from .arrays import FirstMesh, Group, MeshArrays, facets_of
from .cad import Assembly, Shape, box_of, sides_of
from .canonical import Tagged, assemble_mesh, require_size
from .cutting import numbered_name
from .frames import Frame
from .generating import generate
from .polygons import face_of
from .solids import Solids
from .vol import first_mesh_from_vol, to_vol

_L_SHAPE = [(-1, -1), (0, -1), (0, 0), (1, 0), (1, 1), (-1, 1)]
_GRIDS = ("unit-square", "unit-cube", "fichera")


def shape_mesh(name: str, maxh: float | None) -> FirstMesh:
    maxh = maxh or SHAPES[name].maxh
    if name in _GRIDS:
        return FirstMesh(_grid(name, maxh))
    mesh = generate(_geometry(name), maxh)
    return first_mesh_from_vol(to_vol(mesh), curved=SHAPES[name].is_round)


def shape_assembly(name: str) -> Assembly:
    """The shape as a CAD part, whose faces have the numbers and names of `shape_mesh`."""
    geometry = _geometry(name)
    frame = Frame.around(*box_of(geometry))
    copy = geometry.Scale((0, 0, 0), 1 / frame.scale)
    if name in _GRIDS:
        sides = sides_of(copy)
        centres = frame.outward(np.array([[*side.center] for side in sides])).round(9)
        dim = SHAPES[name].dim
        numbers = _side_numbers(name, centres[:, None, :dim])
        for side, number in zip(sides, numbers.tolist(), strict=True):
            side.name = numbered_name(_side_names(dim)[number], number)
    return Assembly(copy, frame, Solids((Group(1, "", (1,)),), (0,), nearly_touch=False))


def _geometry(name: str) -> Shape:
    match name:
        case "l-shape":
            return face_of(_L_SHAPE)
        case "disc":
            disc = occ.WorkPlane().Circle(0, 0, 1).Face()
            disc.edges.name = "circle"
            return disc
        case "ball":
            ball = occ.Sphere((0, 0, 0), 1)
            ball.faces.name = "sphere"
            return ball
        case "unit-square":
            return face_of([(0, 0), (1, 0), (1, 1), (0, 1)])
        case "unit-cube":
            return occ.Box((0, 0, 0), (1, 1, 1))
        case _:
            return occ.Box((-1, -1, -1), (1, 1, 1)) - occ.Box((0, 0, 0), (2, 2, 2))


def _side_names(dim: int) -> dict[int, str]:
    names = ["left", "right", *(["front", "back"] if dim == 3 else []), "bottom", "top", "notch"]
    return dict(enumerate(names, start=1))


def _side_numbers(name: str, corners: np.ndarray) -> np.ndarray:
    """The number of the grid's side in which each row of points lies, or 0."""
    notched = name == "fichera"
    ends = (-1 if notched else 0, 1)
    numbers = np.where(notched & (corners >= 0).all(axis=(1, 2)), 7, 0)
    for number in range(1, 2 * corners.shape[2] + 1):
        axis, high = divmod(number - 1, 2)
        numbers[(corners[:, :, axis] == ends[high]).all(axis=1)] = number
    return numbers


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
    sides = Tagged(facets, _side_numbers(name, points[facets]), _side_names(dim))
    return assemble_mesh(points, Tagged(cells, np.ones(len(cells), int), {}), sides)
