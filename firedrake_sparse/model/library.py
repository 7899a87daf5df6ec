"""A problem's fields, each read once for all levels, and held whole on every rank."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..common.errors import InputError
from ..common.parallel import from_root, gather_rows, on_every_rank
from ..data.interpolants import Interpolant, from_points
from ..data.sensors import sensor_table
from ..data.sources import Source, read_source
from ..discretisation.cut_cells import monomials
from ..discretisation.spaces import nodes_of
from ..inputs.field import Field
from ..inputs.problem import Problem
from ..meshes.origins import origin


@dataclass(frozen=True)
class Component:
    """An entry of a vector or a matrix Function on another mesh."""

    function: fd.Function
    index: tuple[int, ...]


class Library:
    def __init__(self) -> None:
        # With each, the field or the Function, which keeps its id from being used again.
        self._sources: dict[tuple[int, tuple[int, ...]], tuple[object, Source]] = {}
        self._sensors: np.ndarray | None = None

    def sensors(self, problem: Problem, mesh: fd.MeshGeometry) -> np.ndarray:
        given, scale = problem.sensors, problem.sensor_scale or 1.0
        if self._sensors is None:
            assert given is not None
            self._sensors = from_root(mesh.comm, lambda: sensor_table(given, scale, mesh.geometric_dimension))
        return self._sensors

    def source(self, given: object, key: str, mesh: fd.MeshGeometry) -> Source:
        """It is collective. A grid lies on the first mesh's bounding box, which refinement does not change."""
        given, index = (given.function, given.index) if isinstance(given, Component) else (given, ())
        if (id(given), index) not in self._sources:
            if isinstance(given, Field):
                record = origin(mesh)
                box = from_root(mesh.comm, lambda: np.quantile(record.whole.first.arrays.points, [0, 1], axis=0))
                source = on_every_rank(mesh.comm, lambda: read_source(given, key, box))
            else:
                source = Source(key, _interpolant_of(given, index, key, mesh.geometric_dimension))
            self._sources[id(given), index] = given, source
        return self._sources[id(given), index][1]


def _interpolant_of(function: object, index: tuple[int, ...], key: str, dim: int) -> Interpolant:
    from ..data.mesh_fields import Polynomials  # VTK is slow to import.

    if not isinstance(function, fd.Function) or len(function.ufl_shape) != len(index):
        raise InputError(f"{key}: must be a Field or a scalar Function, not {function!r:.60}.")
    mesh, degree = function.function_space().mesh(), max(function.ufl_element().embedded_superdegree, 1)
    if mesh.geometric_dimension != dim:
        raise InputError(f"{key}: its mesh is {mesh.geometric_dimension}D, and the domain is {dim}D.")

    scalar = function[index] if index else function

    def whole(rows: np.ndarray) -> np.ndarray:
        table = gather_rows(mesh.comm, rows)
        if mesh.comm.size > 1:
            table = np.resize(table, mesh.comm.bcast(table.shape))
            mesh.comm.Bcast(table)
        if not np.isfinite(table).all():
            raise InputError(f"{key}: is not finite.")
        return table

    def values(field: fd.Function, space: fd.FunctionSpace) -> np.ndarray:
        own = fd.Function(space).interpolate(field).dat.data_ro
        return whole(own[space.cell_node_map().values] if space.ufl_element().sobolev_space == fd.L2 else own)

    if not mesh.is_piecewise_linear_simplex_domain() or mesh.topological_dimension != dim:
        spaces = (make(mesh, "CG", 2 * degree) for make in (fd.VectorFunctionSpace, fd.FunctionSpace))
        points, nodal = map(values, (mesh.coordinates, scalar), spaces)
        return from_points(points, nodal, np.arange(len(nodal)), "node")
    corners = values(mesh.coordinates, fd.VectorFunctionSpace(mesh, "DG", 1, variant="equispaced"))
    space = fd.FunctionSpace(mesh, "DG", degree, variant="equispaced")
    to_nodes = np.linalg.inv(monomials(nodes_of(space).T, degree))
    return Polynomials(corners, values(scalar, space), lambda weights: (to_nodes @ monomials(weights.T, degree)).T)
