"""The simplices on which a control lives: all cells, or the facets of a side. Arrays have those that this rank owns."""

from abc import ABC, abstractmethod
from functools import cached_property

import firedrake as fd
import numpy as np
from ufl import Form
from ufl.core.expr import Expr

from ..common.parallel import total
from ..geometry.arrays import normals_of
from ..meshes.internals import assemble_vector, flag_nodes
from .measures import Region, Side
from .quadrature import cell_measure
from .spaces import Spaces, function, nodes_of
from .vertices import sum_at_vertices


class Patch(ABC):
    """`acts` is 1 on the simplices where the control does, or None if that is all of them. `cells` has each one's."""

    spaces: Spaces
    dim: int
    acts: np.ndarray | None
    cells: np.ndarray

    @property
    @abstractmethod
    def sizes(self) -> np.ndarray: ...

    @cached_property
    def size(self) -> float:
        return total(self.spaces.comm, self.sizes)

    @property
    def corner_nodes(self) -> np.ndarray:
        """The local vertices, in shape (corners, simplices)."""
        return self.of_corners(self.spaces.corner_nodes)

    @property
    def corner_points(self) -> np.ndarray:
        """In shape (dim, corners, simplices)."""
        return self.spaces.mesh.coordinates.dat.data_ro_with_halos.T[:, self.corner_nodes]

    @abstractmethod
    def index_of(self, cells: np.ndarray, opposite: np.ndarray | None) -> np.ndarray:
        """The indices of simplices that are given as cells, or as the facets opposite one corner of each."""

    def load(self, values: np.ndarray) -> np.ndarray:
        """(u, φ) for each owned vertex's φ, where u is linear on each simplex and has these values at the corners."""
        corners = self.dim + 1
        moments = self.sizes * (values + values.sum(axis=0)) / (corners * (corners + 1))
        return sum_at_vertices(self.spaces, self.corner_nodes, moments)

    @abstractmethod
    def of_corners(self, values: np.ndarray) -> np.ndarray:
        """From values in shape (corners, cells, ...), those at the simplices' corners."""

    @abstractmethod
    def at_corners(self, field: fd.Function) -> np.ndarray:
        """In shape (corners, simplices), for a field that is constant or linear on each."""

    @abstractmethod
    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """Each simplex's value goes to its cell."""

    @abstractmethod
    def space(self, degree: int) -> fd.FunctionSpace:
        """Of discontinuous polynomials."""

    @abstractmethod
    def nodes(self, degree: int) -> np.ndarray:
        """Its nodes' barycentric coordinates in a simplex."""

    @abstractmethod
    def function(self, degree: int, values: np.ndarray) -> fd.Function:
        """From a row of nodal values for each simplex."""

    @abstractmethod
    def integral(self, integrand: Expr, degree: int, only: np.ndarray | None = None) -> Form:
        """The integrand is zero but on the simplices with the indices `only`."""

    @abstractmethod
    def integrals(self, integrands: list[Expr], degree: int) -> np.ndarray:
        """In shape (integrands, simplices)."""


class Cells(Patch):
    def __init__(self, spaces: Spaces, region: Region) -> None:
        self.spaces, self.dim = spaces, spaces.dim
        self.acts = None if region.indicator is None else region.indicator.dat.data_ro
        self.cells = np.arange(spaces.cell_count)

    def index_of(self, cells: np.ndarray, opposite: np.ndarray | None) -> np.ndarray:
        return cells

    @property
    def sizes(self) -> np.ndarray:
        return self.spaces.volumes

    def of_corners(self, values: np.ndarray) -> np.ndarray:
        return values

    def at_corners(self, field: fd.Function) -> np.ndarray:
        return self.spaces.at_corners(field)

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        return values

    def space(self, degree: int) -> fd.FunctionSpace:
        return self.spaces.broken(degree) if degree else self.spaces.constant

    def nodes(self, degree: int) -> np.ndarray:
        return nodes_of(self.space(degree))

    def function(self, degree: int, values: np.ndarray) -> fd.Function:
        return function(self.space(degree), values)

    def integral(self, integrand: Expr, degree: int, only: np.ndarray | None = None) -> Form:
        return integrand * cell_measure(self.spaces.mesh, degree, only)

    def integrals(self, integrands: list[Expr], degree: int) -> np.ndarray:
        return self.spaces.cell_integrals(integrands, cell_measure(self.spaces.mesh, degree))


class Facets(Patch):
    """They lie on the boundary, so each has one cell, and belongs to that cell's rank."""

    def __init__(self, spaces: Spaces, side: Side) -> None:
        self.spaces, self.dim, self.acts, self._side = spaces, spaces.dim - 1, None, side
        self.cells, self.opposite = np.nonzero(side.facets)
        steps = np.arange(spaces.dim)[:, None]
        self._corners = steps + (steps >= self.opposite)

    def index_of(self, cells: np.ndarray, opposite: np.ndarray | None) -> np.ndarray:
        corners = self.spaces.dim + 1
        return np.searchsorted(self.cells * corners + self.opposite, cells * corners + opposite)

    @cached_property
    def sizes(self) -> np.ndarray:
        points = self.spaces.mesh.coordinates.dat.data_ro_with_halos[
            self.of_corners(self.spaces.corner_nodes).T
        ]
        return np.linalg.norm(normals_of(points), axis=1)

    @cached_property
    def vertices(self) -> np.ndarray:
        """Whether each owned vertex lies on the side."""
        return flag_nodes(self.spaces.linear, self.of_corners(self.spaces.corner_nodes))

    def of_corners(self, values: np.ndarray) -> np.ndarray:
        return values[self._corners, self.cells]

    def at_corners(self, field: fd.Function) -> np.ndarray:
        nodes, values = field.cell_node_map().values[self.cells].T, field.dat.data_ro_with_halos
        if is_on_facets(field):
            return np.broadcast_to(values[self._numbers(0)[:, 0]], self._corners.shape)
        return values[np.take_along_axis(nodes, self._corners % len(nodes), axis=0)]

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.cells, values, self.spaces.cell_count).astype(float)

    def space(self, degree: int) -> fd.FunctionSpace:
        return fd.FunctionSpace(self.spaces.mesh, "HDiv Trace", degree)

    def nodes(self, degree: int) -> np.ndarray:
        return np.split(nodes_of(self.space(degree)), self.dim + 2)[0][:, 1:]

    def function(self, degree: int, values: np.ndarray) -> fd.Function:
        field, numbers = fd.Function(self.space(degree)), self._numbers(degree)
        field.dat.data[numbers] = values.reshape(numbers.shape)
        return field

    def integral(self, integrand: Expr, degree: int, only: np.ndarray | None = None) -> Form:
        return self._side.integral(integrand, degree)

    def integrals(self, integrands: list[Expr], degree: int) -> np.ndarray:
        test, numbers = fd.TestFunction(self.space(0)), self._numbers(0)[:, 0]
        return np.array(
            [assemble_vector(self.integral(each * test, degree))[numbers] for each in integrands]
        )

    def _numbers(self, degree: int) -> np.ndarray:
        nodes = self.space(degree).cell_node_map().values
        return nodes.reshape(len(nodes), self.dim + 2, nodes.shape[1] // (self.dim + 2))[
            self.cells, self.opposite
        ]


def is_on_facets(field: fd.Function) -> bool:
    return field.ufl_element().family() == "HDiv Trace"
