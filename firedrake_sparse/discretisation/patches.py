"""A region or a side as an array of simplices. Arrays have those that this rank owns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import ClassVar, NamedTuple

import firedrake as fd
import numpy as np
from ufl import Form
from ufl.core.expr import Expr

from ..common.parallel import total
from ..geometry.arrays import MeshArrays, format_point, normals_of
from ..geometry.lattice import children_after, vertices_after
from ..meshes.internals import assemble_vector, cells_in, facets_in, flag_nodes
from .cut_cells import Values
from .linear_data import project
from .measures import Place, Region, Side
from .quadrature import cell_measure
from .spaces import Spaces, function, nodes_of
from .vertices import sum_at_vertices


class PatchCounts(NamedTuple):
    """The simplices and the vertices of a patch that count towards Ndof, on all ranks."""

    simplices: int
    vertices: int


# Takes a refinement of the graded mesh, how often it is subdivided, and the number of vertices that
# are then not fixed.
PatchCounter = Callable[[MeshArrays, int, int], PatchCounts]


class Patch(ABC):
    """The simplices of a `place`, on which a control, a target or a load lives.

    `acts` is 1 on the simplices that belong to the place and 0 on the others, or None if all of
    them belong to it. `cells` has the cell of each simplex. `labels` has a number for each, by
    which another patch of the same kind finds it.
    """

    # The kind of the mesh's tags that name its simplices.
    tag_kind: ClassVar[str]

    spaces: Spaces
    place: Place
    dim: int
    acts: np.ndarray | None
    cells: np.ndarray
    labels: np.ndarray

    @property
    @abstractmethod
    def sizes(self) -> np.ndarray:
        """The volume, area or length of each simplex."""

    @cached_property
    def size(self) -> float:
        """The size of all simplices on all ranks, whether they belong to the place or not."""
        return total(self.spaces.comm, self.sizes)

    @property
    def acting(self) -> np.ndarray | slice:
        """Selects the simplices that belong to the place."""
        return slice(None) if self.acts is None else self.acts > 0

    @property
    def acting_sizes(self) -> np.ndarray:
        """The size of each simplex, or 0 if it does not belong to the place."""
        return self.sizes if self.acts is None else self.sizes * self.acts

    @property
    def corner_nodes(self) -> np.ndarray:
        """The local vertices, in the shape (corners, simplices)."""
        return self.of_corners(self.spaces.corner_nodes)

    @property
    def corner_points(self) -> np.ndarray:
        """The vertices' coordinates, in the shape (dim, corners, simplices)."""
        return self.spaces.mesh.coordinates.dat.data_ro_with_halos.T[:, self.corner_nodes]

    def index_of(self, labels: np.ndarray) -> np.ndarray:
        """The indices of the simplices that have these labels."""
        return np.searchsorted(self.labels, labels)

    def load(self, values: np.ndarray) -> np.ndarray:
        """(u, φ) for each owned vertex's φ, where u is linear with these values at the corners."""
        corners = self.dim + 1
        moments = self.sizes * (values + values.sum(axis=0)) / (corners * (corners + 1))
        return sum_at_vertices(self.spaces, self.corner_nodes, moments)

    @abstractmethod
    def of_corners(self, values: np.ndarray) -> np.ndarray:
        """Pick the simplices' corners from values in the shape (corners, cells, ...)."""

    @abstractmethod
    def at_corners(self, field: fd.Function) -> np.ndarray:
        """The values of a field that is constant or linear on each simplex, at its corners."""

    @abstractmethod
    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """For each cell, the sum of the values of its simplices."""

    @abstractmethod
    def inside_cells(self, values: Values, otherwise: float = 0.0) -> Values:
        """Values by simplex as values inside the cells. If the simplices fill none, `otherwise`."""

    @abstractmethod
    def has_tag(self, number: int) -> np.ndarray:
        """Whether each simplex has the mesh's tag with this number."""

    @abstractmethod
    def space(self, degree: int) -> fd.FunctionSpace:
        """The space of discontinuous polynomials on the simplices."""

    @abstractmethod
    def nodes(self, degree: int) -> np.ndarray:
        """The barycentric coordinates of that space's nodes in a simplex."""

    @abstractmethod
    def function(self, degree: int, values: np.ndarray) -> fd.Function:
        """The Function in that space that has a row of these nodal values on each simplex."""

    @abstractmethod
    def used_nodes(self, space: fd.FunctionSpace) -> np.ndarray | slice:
        """Selects the owned nodes of a space that lie on the simplices."""

    @abstractmethod
    def interpolate(self, expression: Expr, space: fd.FunctionSpace) -> fd.Function:
        """Interpolate an expression into a linear space, with zero away from the place."""

    @abstractmethod
    def integral(self, integrand: Expr, degree: int, only: np.ndarray | None = None) -> Form:
        """The integral over all simplices. `only` lists those where the integrand is not zero."""

    @abstractmethod
    def integrals(self, integrands: list[Expr], degree: int) -> np.ndarray:
        """The integrals over each simplex, in the shape (integrands, simplices)."""

    @abstractmethod
    def means(self, data: Mapping[str, Expr]) -> dict[str, np.ndarray]:
        """The mean of each datum on each simplex, by its key. It is 0 away from the place."""

    @abstractmethod
    def integrals_beside(self, in_cells: list[Expr], own: list[Expr], degree: int) -> list[float]:
        """The integrals of some integrands over the domain, and then of others over the patch."""

    @property
    @abstractmethod
    def trace_factor(self) -> Values:
        """By cell: how much more an error there counts in the patch's norm than in the domain's."""

    @abstractmethod
    def where_bent(self, moved: Expr, field: fd.Function, displacement: Expr) -> Expr:
        """Take values near a `field` from the displaced points to where the patch wants them."""

    @abstractmethod
    def counts(self, free_vertices: int) -> PatchCounts:
        """Count the patch on this mesh, which has so many vertices that are not fixed."""

    @abstractmethod
    def counter(self) -> PatchCounter:
        """What counts the patch on a finer mesh. Making it is collective, and rank 0 uses it."""


class CellPatch(Patch):
    """All cells of the mesh, of which those in a region act."""

    tag_kind = "region"

    def __init__(self, spaces: Spaces, region: Region) -> None:
        self.spaces = spaces
        self.place = region
        self.dim = spaces.dim
        self.acts = None if region.flags is None else region.flags.astype(float)
        self.cells = np.arange(spaces.cell_count)
        self.labels = self.cells

    @property
    def sizes(self) -> np.ndarray:
        return self.spaces.volumes

    def of_corners(self, values: np.ndarray) -> np.ndarray:
        return values

    def at_corners(self, field: fd.Function) -> np.ndarray:
        return self.spaces.at_corners(field)

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        return values

    def inside_cells(self, values: Values, otherwise: float = 0.0) -> Values:
        return values

    def has_tag(self, number: int) -> np.ndarray:
        return cells_in(self.spaces.mesh, [number])[: self.spaces.cell_count]

    def space(self, degree: int) -> fd.FunctionSpace:
        return self.spaces.broken(degree) if degree else self.spaces.constant

    def nodes(self, degree: int) -> np.ndarray:
        return nodes_of(self.space(degree))

    def function(self, degree: int, values: np.ndarray) -> fd.Function:
        return function(self.space(degree), values)

    def used_nodes(self, space: fd.FunctionSpace) -> slice:
        return slice(None)

    def interpolate(self, expression: Expr, space: fd.FunctionSpace) -> fd.Function:
        return fd.Function(space).interpolate(self.place.restrict(expression))

    def integral(self, integrand: Expr, degree: int, only: np.ndarray | None = None) -> Form:
        return integrand * cell_measure(self.spaces.mesh, degree, only)

    def integrals(self, integrands: list[Expr], degree: int) -> np.ndarray:
        return self.spaces.cell_integrals(integrands, cell_measure(self.spaces.mesh, degree))

    def means(self, data: Mapping[str, Expr]) -> dict[str, np.ndarray]:
        inside = {key: self.place.restrict(datum) for key, datum in data.items()}
        projected = project(self.spaces, inside)
        return {key: each.mean(self.spaces).dat.data_ro for key, each in projected.items()}

    def integrals_beside(self, in_cells: list[Expr], own: list[Expr], degree: int) -> list[float]:
        # One kernel serves all, since they often share their costliest terms.
        return [total(self.spaces.comm, row) for row in self.integrals(in_cells + own, degree)]

    @property
    def trace_factor(self) -> float:
        return 1.0

    def where_bent(self, moved: Expr, field: fd.Function, displacement: Expr) -> Expr:
        """A cell is compared with the true domain at the points where it lies now."""
        return moved - fd.dot(displacement, fd.grad(field))

    def counts(self, free_vertices: int) -> PatchCounts:
        return PatchCounts(self.spaces.total_cells, free_vertices)

    def counter(self) -> PatchCounter:
        def counts(mesh: MeshArrays, subdivisions: int, free_vertices: int) -> PatchCounts:
            children = len(mesh.cells) * children_after(self.dim, subdivisions)
            return PatchCounts(children, free_vertices)

        return counts


class FacetPatch(Patch):
    """The facets of a side. Each lies `opposite` a corner of its cell, and has its cell's rank."""

    tag_kind = "boundary"
    place: Side

    def __init__(self, spaces: Spaces, side: Side) -> None:
        self.spaces = spaces
        self.place = side
        self.dim = spaces.dim - 1
        self.acts = None
        self.cells, self.opposite = np.nonzero(side.facets)
        self.labels = self.cells * (spaces.dim + 1) + self.opposite
        steps = np.arange(spaces.dim)[:, None]
        # The corners of its cell that each facet has.
        self._corners = steps + (steps >= self.opposite)
        self._spaces_by_degree: dict[int, fd.FunctionSpace] = {}
        self._numbers_by_degree: dict[int, np.ndarray] = {}

    @cached_property
    def sizes(self) -> np.ndarray:
        points = self.spaces.mesh.coordinates.dat.data_ro_with_halos[self.corner_nodes.T]
        return np.linalg.norm(normals_of(points), axis=1)

    @cached_property
    def vertices(self) -> np.ndarray:
        """Whether each owned vertex lies on the side."""
        return flag_nodes(self.spaces.linear, self.corner_nodes)

    def place_of(self, flags: np.ndarray | slice = slice(None)) -> str | None:
        """The centre of one of the facets that are flagged on any rank, for a message."""
        centres = self.corner_points.mean(axis=1).T[flags]
        # The first in the order of the coordinates is the same on any number of ranks.
        firsts = self.spaces.comm.allreduce(centres[np.lexsort(centres.T[::-1])[:1]].tolist())
        return format_point(min(firsts), self.spaces.extent) if firsts else None

    def of_corners(self, values: np.ndarray) -> np.ndarray:
        return values[self._corners, self.cells]

    def at_corners(self, field: fd.Function) -> np.ndarray:
        values = field.dat.data_ro_with_halos
        if is_on_facets(field):
            return np.broadcast_to(values[self.node_numbers(0)[:, 0]], self._corners.shape)
        nodes = field.cell_node_map().values[self.cells].T
        # A field that is constant on each cell has one node for all corners.
        return values[np.take_along_axis(nodes, self._corners % len(nodes), axis=0)]

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.cells, values, self.spaces.cell_count).astype(float)

    def inside_cells(self, values: Values, otherwise: float = 0.0) -> float:
        return otherwise

    def has_tag(self, number: int) -> np.ndarray:
        return facets_in(self.spaces.mesh, [number])[self.cells, self.opposite]

    def space(self, degree: int) -> fd.FunctionSpace:
        if degree not in self._spaces_by_degree:
            space = fd.FunctionSpace(self.spaces.mesh, "HDiv Trace", degree)
            self._spaces_by_degree[degree] = space
        return self._spaces_by_degree[degree]

    def nodes(self, degree: int) -> np.ndarray:
        on_first_facet = np.split(nodes_of(self.space(degree)), self.dim + 2)[0]
        return on_first_facet[:, 1:]

    def function(self, degree: int, values: np.ndarray) -> fd.Function:
        field = fd.Function(self.space(degree))
        numbers = self.node_numbers(degree)
        field.dat.data[numbers] = values.reshape(numbers.shape)
        return field

    def used_nodes(self, space: fd.FunctionSpace) -> np.ndarray:
        if space == self.spaces.linear:
            return np.flatnonzero(self.vertices)
        return np.sort(self.node_numbers(space.ufl_element().degree()), axis=None)

    def interpolate(self, expression: Expr, space: fd.FunctionSpace) -> fd.Function:
        field = fd.Function(space).interpolate(expression)
        on_side = fd.Function(space).interpolate(function(self.spaces.linear, self.vertices))
        field.dat.data[on_side.dat.data_ro < 0.5] = 0
        return field

    def integral(self, integrand: Expr, degree: int, only: np.ndarray | None = None) -> Form:
        return self.place.integral(integrand, degree)

    def integrals(self, integrands: list[Expr], degree: int) -> np.ndarray:
        test = fd.TestFunction(self.space(0))
        numbers = self.node_numbers(0)[:, 0]
        forms = [self.integral(integrand * test, degree) for integrand in integrands]
        return np.array([assemble_vector(form)[numbers] for form in forms])

    def means(self, data: Mapping[str, Expr]) -> dict[str, np.ndarray]:
        return {key: self.integrals([datum], 0)[0] / self.sizes for key, datum in data.items()}

    def integrals_beside(self, in_cells: list[Expr], own: list[Expr], degree: int) -> list[float]:
        by_cell = self.spaces.cell_integrals(in_cells, cell_measure(self.spaces.mesh, degree))
        return [total(self.spaces.comm, row) for row in (*by_cell, *self.integrals(own, degree))]

    @property
    def trace_factor(self) -> np.ndarray:
        spaces = self.spaces
        return 1 + self.by_cell(self.sizes) / spaces.volumes * spaces.volume / self.size

    def where_bent(self, moved: Expr, field: fd.Function, displacement: Expr) -> Expr:
        """A facet stands for the true boundary, which is where its points have moved to."""
        return moved

    def counts(self, free_vertices: int) -> PatchCounts:
        comm = self.spaces.comm
        return PatchCounts(comm.allreduce(len(self.cells)), round(total(comm, self.vertices)))

    def counter(self) -> PatchCounter:
        parts = boundary_parts(self.spaces, self.place.facets)

        def counts(mesh: MeshArrays, subdivisions: int, free_vertices: int) -> PatchCounts:
            facets = mesh.facets[np.isin(mesh.facet_parts, parts)]
            children = len(facets) * children_after(self.dim, subdivisions)
            return PatchCounts(children, vertices_after(facets, subdivisions))

        return counts

    def node_numbers(self, degree: int) -> np.ndarray:
        """The nodes of `space(degree)` on each facet."""
        if degree not in self._numbers_by_degree:
            nodes = self.space(degree).cell_node_map().values
            facet_count = self.dim + 2
            by_facet = nodes.reshape(len(nodes), facet_count, nodes.shape[1] // facet_count)
            self._numbers_by_degree[degree] = by_facet[self.cells, self.opposite]
        return self._numbers_by_degree[degree]


def patch_of(spaces: Spaces, place: Place) -> Patch:
    return FacetPatch(spaces, place) if isinstance(place, Side) else CellPatch(spaces, place)


def is_on_facets(field: fd.Function) -> bool:
    return field.ufl_element().family() == "HDiv Trace"


def boundary_parts(spaces: Spaces, facets: np.ndarray) -> np.ndarray:
    """The parts of the boundary that the flagged facets of all ranks make up."""
    return np.unique(np.concatenate(spaces.comm.allgather(np.unique(spaces.facet_parts(facets)))))
