"""The operator's singular points, where an estimate from a finer space falls short by a known factor."""

import math
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..common.parallel import collect_rows, fetch_rows, gather_rows, on_root
from ..discretisation.spaces import Spaces, function
from ..forms.equation import Equation
from ..forms.terms import is_zero
from ..geometry.arrays import extent_of
from ..meshes.internals import assemble_vector
from ..meshes.origins import origin
from ..solvers.solution import Solution, model_of
from .exponents import exponents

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


def singularities_of(solution: Solution) -> Singularities:
    model = model_of(solution)
    state, coefficients = model.state.linearised(solution.state), model.coefficients
    return singularities(model.spaces, state, coefficients.conductivity, coefficients.conduction)


def singularities(
    spaces: Spaces,
    equation: Equation,
    conductivity: np.ndarray,
    conduction: np.ndarray | None = None,
) -> Singularities:
    """`conductivity` has a value for each cell, and `conduction` a matrix."""
    record = origin(spaces.mesh)
    matrices = None if conduction is None else collect_rows(spaces.comm, record.cells, conduction)
    everywhere = collect_rows(spaces.comm, record.cells, conductivity)
    held = gather_rows(spaces.comm, _held_facets(spaces, equation, conductivity))

    def on_whole_mesh() -> np.ndarray:
        mesh = record.whole.arrays
        exponent, pinch = exponents(mesh, everywhere, held, matrices)
        remainder = np.where(exponent < 1, 1 / np.expm1(math.log(_GAIN) * exponent), 0.0)
        if len(cells := mesh.cells[(pinch > 0)[mesh.cells].any(axis=1)]):
            # A pinch conducts like a wire as thick as its cells, and should conduct like the material around it.
            sizes = np.zeros(len(pinch))
            np.maximum.at(
                sizes, cells, np.ptp(mesh.points[cells], axis=1).max(axis=1, keepdims=True)
            )
            remainder += np.where(pinch > 0, 0.5 + pinch * sizes / extent_of(mesh.points), 0)
        return np.column_stack([np.where(pinch > 0, 0, exponent), remainder])

    return Singularities(
        *fetch_rows(spaces.comm, on_root(spaces.comm, on_whole_mesh), record.vertices).T
    )


def _held_facets(spaces: Spaces, equation: Equation, conductivity: np.ndarray) -> np.ndarray:
    """The Dirichlet facets, as rows of vertices, and those that absorb as much as one at the size of their cells."""
    held = np.zeros((spaces.cell_count, spaces.dim + 1), bool)
    for each in equation.held:
        held |= each.side.facets
    for side in (side for side in equation.sides if not is_zero(side.absorption)):
        conductance = assemble_vector(
            side.measure.integral(side.absorption * fd.TestFunction(spaces.constant))
        )
        held |= (
            side.measure.facets
            & (conductance > conductivity * spaces.sizes ** (spaces.dim - 2))[:, None]
        )
    return spaces.facet_rows(held)


def on_cells(spaces: Spaces, values: np.ndarray) -> np.ndarray:
    """Values at this rank's vertices, in shape (corners, cells)."""
    return spaces.at_corners(function(spaces.linear, values))
