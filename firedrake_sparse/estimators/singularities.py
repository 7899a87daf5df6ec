"""The operator's singular points, where an estimate from P2 falls short by a known factor."""

import hashlib
import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np

from ..common.parallel import collect_rows, fetch_rows, gather_rows, on_root
from ..discretisation.spaces import Spaces, function
from ..forms.equation import Equation
from ..forms.terms import is_zero
from ..geometry.arrays import MeshArrays, facets_of
from ..geometry.opening import closed
from ..meshes.internals import assemble_vector
from ..meshes.origins import origin
from ..meshes.subdivision import Subdivision
from ..solvers.solution import Solution, model_of, slices_of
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


_KNOWN: WeakKeyDictionary[Spaces, dict[tuple, Singularities]] = WeakKeyDictionary()


def singularities_of(solution: Solution) -> Singularities:
    """Over several cases, each vertex has the worst."""
    found = [_of_slice(each) for each in slices_of(solution)]
    exponent = np.min([each.exponent for each in found], axis=0)
    return Singularities(exponent, np.max([each.remainder for each in found], axis=0))


def _of_slice(solution: Solution) -> Singularities:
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
    dirichlet = _dirichlet_facets(spaces, equation, conductivity)
    tight = _tight_facets(spaces, equation, conductivity)
    # Cases often have the same, and finding them takes long.
    digest = hashlib.sha256()
    for values in (dirichlet, tight, conductivity, conduction):
        digest.update(b"" if values is None else np.ascontiguousarray(values).data)
    key = tuple(spaces.comm.allgather(digest.digest()))
    known = _KNOWN.setdefault(spaces, {})
    if key not in known:
        known[key] = _found(spaces, dirichlet, tight, conductivity, conduction)
    return known[key]


def _found(
    spaces: Spaces,
    dirichlet: np.ndarray,
    tight_facets: np.ndarray,
    conductivity: np.ndarray,
    conduction: np.ndarray | None,
) -> Singularities:
    comm = spaces.comm
    record = origin(spaces.mesh)
    extent = spaces.extent

    def of_mesh(
        mesh: MeshArrays, by_cell: np.ndarray, fixed: np.ndarray, matrices: np.ndarray | None
    ) -> np.ndarray:
        exponent, pinch = exponents(mesh, by_cell, fixed, matrices)
        remainder = np.where(exponent < 1, 1 / np.expm1(math.log(_GAIN) * exponent), 0.0)
        remainder += _remainder_at_pinches(mesh, pinch, extent)
        return np.column_stack([np.where(pinch > 0, 0, exponent), remainder])

    if record.subdivision:
        # Our halo has all cells around each owned vertex. That of a user's mesh may not.
        local = _with_halo(spaces, record.subdivision)
        cell, opposite = np.nonzero(_in_halo_too(spaces, dirichlet))
        fixed = facets_of(local.cells[cell])[np.arange(len(cell)), opposite]
        matrices = None if conduction is None else _in_halo_too(spaces, conduction)
        by_cell = _in_halo_too(spaces, conductivity)
        found = of_mesh(local, by_cell, fixed, matrices) if len(by_cell) else np.empty((0, 2))
        return Singularities(*found[: len(record.coordinates)].T)

    fixed = gather_rows(comm, spaces.facet_rows(dirichlet))
    matrices = None if conduction is None else collect_rows(comm, record.cells, conduction)
    by_cell = collect_rows(comm, record.cells, conductivity)
    tight = gather_rows(comm, spaces.facet_rows(tight_facets))

    def of_whole_mesh() -> np.ndarray:
        mesh = record.whole.arrays
        found = of_mesh(mesh, by_cell, fixed, matrices)
        if mesh.opening is not None and len(tight):
            originals = mesh.opening.originals
            found[tight] = of_mesh(closed(mesh), by_cell, originals[fixed], matrices)[
                originals[tight]
            ]
        return found

    table = on_root(comm, of_whole_mesh)
    return Singularities(*fetch_rows(comm, table, record.vertices).T)


def _with_halo(spaces: Spaces, subdivision: Subdivision) -> MeshArrays:
    """This rank's part of a subdivided mesh. Its vertices are the local nodes."""
    cells = spaces.linear.cell_node_map().values_with_halo
    points = spaces.mesh.coordinates.dat.data_ro_with_halos
    one_part = np.ones(len(cells), np.int8)
    return MeshArrays(points, cells, one_part, subdivision.facets, subdivision.facet_parts)


def _in_halo_too(spaces: Spaces, by_cell: np.ndarray) -> np.ndarray:
    """Extend the owned cells' rows by those of the halo."""
    if spaces.comm.size == 1:
        return by_cell
    columns = by_cell.reshape(len(by_cell), math.prod(by_cell.shape[1:])).T
    extended = [function(spaces.constant, column).dat.data_ro_with_halos for column in columns]
    return np.column_stack(extended).reshape(len(extended[0]), *by_cell.shape[1:])


def on_cells(spaces: Spaces, values: np.ndarray) -> np.ndarray:
    """Values at the owned vertices, in the shape (corners, cells)."""
    return spaces.at_corners(function(spaces.linear, values))


def _remainder_at_pinches(mesh: MeshArrays, pinch: np.ndarray, extent: float) -> np.ndarray:
    """A pinch conducts like a wire as thick as its cells, but should like the material around."""
    if not pinch.any():
        return pinch
    cells = mesh.cells[(pinch > 0)[mesh.cells].any(axis=1)]
    sizes = np.zeros(len(pinch))
    np.maximum.at(sizes, cells, np.ptp(mesh.points[cells], axis=1).max(axis=1, keepdims=True))
    return np.where(pinch > 0, 0.5 + pinch * sizes / extent, 0)


def _dirichlet_facets(spaces: Spaces, equation: Equation, conductivity: np.ndarray) -> np.ndarray:
    """Flag the Dirichlet facets of each cell, with those that absorb as much at their size."""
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
    return flags


def _tight_facets(spaces: Spaces, equation: Equation, conductivity: np.ndarray) -> np.ndarray:
    """Flag the facets of contacts that conduct better than a cell there, and so hardly resist."""
    flags = np.zeros((spaces.cell_count, spaces.dim + 1), bool)
    for contact in equation.contacts:
        patch = contact.banks.patch
        flags[patch.cells, patch.opposite] = contact.linear.tightness(conductivity).max(axis=0) > 1
    return flags
