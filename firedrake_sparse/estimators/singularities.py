"""The operator's singular points, where an estimate from a finer space falls short by a known factor."""

import math
from dataclasses import dataclass

import numpy as np

from ..discretisation.data import Data
from ..discretisation.spaces import function
from ..meshes.arrays import extent_of, facets_of
from ..meshes.exponents import exponents
from ..meshes.plex import origin
from ..meshes.refinement import collect
from ..parallel import fetch_rows, gather_rows, on_root

# P2 leaves as much of the error's energy at a singular point as P1 would on cells that are √this times smaller.
# Theory has 16 for high degrees. This fits slits and cross points with exponents from 0.13 to 0.54.
_GAIN = 8


@dataclass(frozen=True)
class Singularities:
    """At the vertices that this rank owns. The solution behaves like r^`exponent` there, which is 1 if it is smooth.

    `remainder` is the error's energy that P2 leaves on the edges there, as a multiple of what it removes.
    """

    exponent: np.ndarray
    remainder: np.ndarray


def singularities(data: Data) -> Singularities:
    spaces, record = data.spaces, origin(data.mesh)
    diffusion = collect(data.comm, record.cells, data.cell_diffusion)
    held = gather_rows(data.comm, _held_facets(data))

    def on_whole_mesh() -> np.ndarray:
        mesh = record.arrays
        exponent, pinch = exponents(mesh, diffusion, held)
        remainder = np.where(exponent < 1, 1 / np.expm1(math.log(_GAIN) * exponent), 0.0)
        if len(cells := mesh.cells[(pinch > 0)[mesh.cells].any(axis=1)]):
            # A pinch conducts like a wire as thick as its cells, and should conduct like the material around it.
            sizes = np.zeros(len(pinch))
            np.maximum.at(sizes, cells, np.ptp(mesh.points[cells], axis=1).max(axis=1, keepdims=True))
            remainder += np.where(pinch > 0, 0.5 + pinch * sizes / extent_of(mesh.points), 0)
        return np.column_stack([np.where(pinch > 0, 0, exponent), remainder])

    return Singularities(*fetch_rows(spaces.comm, on_root(data.comm, on_whole_mesh), record.vertices).T)


def _held_facets(data: Data) -> np.ndarray:
    """The Dirichlet facets, as rows of vertices, and those whose Robin term acts as one at the size of their cells."""
    spaces, boundaries = data.spaces, data.boundaries
    held = np.zeros((spaces.cell_count, spaces.dim + 1), bool)
    for side in boundaries.sides:
        if side.is_dirichlet:
            held |= side.facets
        elif side.robin is not None:
            conductance = boundaries.by_cell(side.robin, side)
            held |= side.facets & (conductance > data.cell_diffusion * spaces.sizes ** (spaces.dim - 2))[:, None]
    cells = held.any(axis=1)
    return np.ascontiguousarray(facets_of(spaces.vertex_rows.T[cells])[held[cells]])


def on_cells(data: Data, values: np.ndarray) -> np.ndarray:
    """Values at this rank's vertices, in shape (corners, cells)."""
    return data.spaces.at_corners(function(data.spaces.linear, values))
