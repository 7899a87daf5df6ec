"""The operator's singular points, where an estimate from P2 falls short by a known factor."""

import math
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..common.parallel import collect_rows, fetch_rows, gather_rows, on_root
from ..discretisation.spaces import Spaces, function
from ..forms.equation import Equation
from ..forms.terms import is_zero
from ..geometry.arrays import MeshArrays, extent_of
from ..meshes.internals import assemble_vector
from ..meshes.origins import origin
from ..solvers.solution import Solution, model_of
from .exponents import exponents

# At a singular point, P2 leaves as much of the error's energy as P1 would on cells that are √this
# times smaller. Theory has 16 for high degrees. This was fitted to slits and cross points with
# exponents from 0.13 to 0.54.
_GAIN = 8


@dataclass(frozen=True)
class Singularities:
    """Near each owned vertex, the solution behaves like r^`exponent`. That is 1 if it is smooth.

    `remainder` is the error's energy that P2 leaves on the edges there, as a multiple of the energy
    that it removes.
    """

    exponent: np.ndarray
    remainder: np.ndarray


def singularities_of(solution: Solution) -> Singularities:
    model = model_of(solution)
    state = model.state.linearised(solution.state)
    coefficients = model.coefficients
    return singularities(model.spaces, state, coefficients.conductivity, coefficients.conduction)


def singularities(
    spaces: Spaces,
    equation: Equation,
    conductivity: np.ndarray,
    conduction: np.ndarray | None = None,
) -> Singularities:
    """Those of a linear equation. Each cell has a `conductivity`, and perhaps a matrix for it."""
    comm = spaces.comm
    record = origin(spaces.mesh)
    matrices = None if conduction is None else collect_rows(comm, record.cells, conduction)
    everywhere = collect_rows(comm, record.cells, conductivity)
    dirichlet = gather_rows(comm, _dirichlet_facets(spaces, equation, conductivity))

    def on_whole_mesh() -> np.ndarray:
        mesh = record.whole.arrays
        exponent, pinch = exponents(mesh, everywhere, dirichlet, matrices)
        remainder = np.where(exponent < 1, 1 / np.expm1(math.log(_GAIN) * exponent), 0.0)
        remainder += _remainder_at_pinches(mesh, pinch)
        return np.column_stack([np.where(pinch > 0, 0, exponent), remainder])

    exponent, remainder = fetch_rows(comm, on_root(comm, on_whole_mesh), record.vertices).T
    return Singularities(exponent, remainder)


def on_cells(spaces: Spaces, values: np.ndarray) -> np.ndarray:
    """Values at the owned vertices, in the shape (corners, cells)."""
    return spaces.at_corners(function(spaces.linear, values))


def _remainder_at_pinches(mesh: MeshArrays, pinch: np.ndarray) -> np.ndarray:
    """A pinch conducts like a wire as thick as its cells, but should like the material around."""
    if not pinch.any():
        return pinch
    cells = mesh.cells[(pinch > 0)[mesh.cells].any(axis=1)]
    sizes = np.zeros(len(pinch))
    np.maximum.at(sizes, cells, np.ptp(mesh.points[cells], axis=1).max(axis=1, keepdims=True))
    return np.where(pinch > 0, 0.5 + pinch * sizes / extent_of(mesh.points), 0)


def _dirichlet_facets(spaces: Spaces, equation: Equation, conductivity: np.ndarray) -> np.ndarray:
    """The Dirichlet facets as rows of vertices, with those that absorb as much at their size."""
    flags = np.zeros((spaces.cell_count, spaces.dim + 1), bool)
    for condition in equation.dirichlet:
        flags |= condition.side.facets
    for side in equation.sides:
        if is_zero(side.absorption):
            continue
        test = fd.TestFunction(spaces.constant)
        conductance = assemble_vector(side.measure.integral(side.absorption * test))
        absorbs_more = conductance > conductivity * spaces.sizes ** (spaces.dim - 2)
        flags |= side.measure.facets & absorbs_more[:, None]
    return spaces.facet_rows(flags)
