"""A problem's fields, each read once for all levels, and held whole on every rank."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from mpi4py import MPI
from ufl.core.expr import Expr

from ..common.errors import InputError
from ..common.parallel import from_root, gather_rows, on_every_rank
from ..data.base import Interpolant, box_of
from ..data.interpolants import from_points
from ..data.sensors import read_sensors
from ..data.sources import Source, read_source
from ..discretisation.cut_cells import monomials
from ..discretisation.spaces import nodes_of
from ..inputs.field import Field
from ..inputs.problem import Problem
from ..inputs.units import NO_UNITS, Units
from ..meshes.origins import origin


@dataclass(frozen=True)
class Component:
    """An entry of a vector or a matrix Function on another mesh."""

    function: fd.Function
    index: tuple[int, ...]


class Library:
    """The sensors and the fields that have been read so far, converted to these `units`."""

    def __init__(self, units: Units = NO_UNITS) -> None:
        self._units = units
        # By the id of a Field or a Function, and its entry's index. The object is kept with its
        # source, so that its id is not used again.
        self._sources: dict[tuple[int, tuple[int, ...]], tuple[object, Source]] = {}
        # By the text of what was given, since cases may list different ones.
        self._sensors: dict[str, np.ndarray] = {}
        self.sensor_notes: tuple[str, ...] = ()

    @property
    def sources(self) -> list[Source]:
        return [source for _, source in self._sources.values()]

    def sensors(self, problem: Problem, mesh: fd.MeshGeometry) -> np.ndarray:
        """The problem's table of sensors. It is collective."""
        given = problem.sensors
        scale = problem.sensor_scale
        key = repr((given, scale))
        if key not in self._sensors:
            assert given is not None
            self._sensors[key], self.sensor_notes = from_root(
                mesh.comm, lambda: read_sensors(given, scale, mesh.geometric_dimension, self._units)
            )
        return self._sensors[key]

    def source(self, given: object, key: str, mesh: fd.MeshGeometry) -> Source:
        """The source of a Field, Function or Component that messages call `key`."""
        index: tuple[int, ...] = ()
        if isinstance(given, Component):
            index = given.index
            given = given.function
        if (id(given), index) not in self._sources:
            if isinstance(given, Field):
                source = _read(given, key, mesh, self._units)
            else:
                source = Source(key, _interpolant_of(given, index, key, mesh.geometric_dimension))
            self._sources[id(given), index] = given, source
        return self._sources[id(given), index][1]


def _read(field: Field, key: str, mesh: fd.MeshGeometry, units: Units) -> Source:
    """Read a field on every rank. A grid lies on the first mesh's bounding box, on all levels."""
    record = origin(mesh)
    box = from_root(mesh.comm, lambda: box_of(record.whole.first.arrays.points))
    return on_every_rank(mesh.comm, lambda: read_source(field, key, box, units))


def _interpolant_of(function: object, index: tuple[int, ...], key: str, dim: int) -> Interpolant:
    """Interpolate a Function's entry: exactly on straight simplices, and else between its nodes."""
    from ..data.mesh_fields import Polynomials  # VTK is slow to import.

    if not isinstance(function, fd.Function) or len(function.ufl_shape) != len(index):
        raise InputError(f"{key}: must be a Field or a scalar Function, not {function!r:.60}.")
    mesh = function.function_space().mesh()
    if mesh.geometric_dimension != dim:
        raise InputError(
            f"{key}: its mesh is {mesh.geometric_dimension}D, and the domain is {dim}D."
        )
    degree = max(function.ufl_element().embedded_superdegree, 1)
    scalar = function[index] if index else function

    if not mesh.is_piecewise_linear_simplex_domain() or mesh.topological_dimension != dim:
        points = _all_values(mesh.coordinates, fd.VectorFunctionSpace(mesh, "CG", 2 * degree), key)
        values = _all_values(scalar, fd.FunctionSpace(mesh, "CG", 2 * degree), key)
        return from_points(points, values, np.arange(len(values)), "node")
    corners = _all_values(
        mesh.coordinates, fd.VectorFunctionSpace(mesh, "DG", 1, variant="equispaced"), key
    )
    space = fd.FunctionSpace(mesh, "DG", degree, variant="equispaced")
    to_nodes = np.linalg.inv(monomials(nodes_of(space).T, degree))

    def basis(barycentric: np.ndarray) -> np.ndarray:
        return (to_nodes @ monomials(barycentric.T, degree)).T

    return Polynomials(corners, _all_values(scalar, space, key), basis)


def _all_values(expression: Expr, space: fd.FunctionSpace, key: str) -> np.ndarray:
    """The values at the nodes of all ranks. For a discontinuous space, they are grouped by cell."""
    own = fd.Function(space).interpolate(expression).dat.data_ro
    if space.ufl_element().sobolev_space == fd.L2:
        own = own[space.cell_node_map().values]
    values = _rows_of_all_ranks(space.mesh().comm, own)
    if not np.isfinite(values).all():
        raise InputError(f"{key}: is not finite.")
    return values


def _rows_of_all_ranks(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    table = gather_rows(comm, rows)
    if comm.size > 1:
        table = np.resize(table, comm.bcast(table.shape))
        comm.Bcast(table)
    return table
