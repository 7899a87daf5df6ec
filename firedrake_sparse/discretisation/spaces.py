"""The function spaces on a mesh, and the way between their Functions and arrays by cell."""

from functools import cached_property, reduce
from itertools import combinations

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from ..common.parallel import anywhere, gather_rows, on_root, scatter_rows, total
from ..geometry.arrays import (
    MeshArrays,
    cell_sizes,
    extent_of,
    facets_of,
    find_rows,
    format_point,
    precision_of,
    signed_volumes,
    too_small_to_refine,
)
from ..meshes.distribution import hold_world
from ..meshes.internals import assemble_vector, reference_nodes, with_halo
from ..meshes.origins import origin
from ..meshes.subdivision import Subdivision
from .quadrature import barycentric


class Spaces:
    """A mesh's function spaces and the geometry of its cells.

    `linear` is CG1 and `constant` is DG0. `corner_nodes` has the CG1 node of each corner, in shape
    (corners, cells). Arrays cover the cells or nodes that this rank owns.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        hold_world(mesh.comm)
        self.mesh = mesh
        self.comm = mesh.comm
        self.dim = mesh.geometric_dimension
        self.linear = with_halo(fd.FunctionSpace(mesh, "CG", 1))
        self.constant = with_halo(fd.FunctionSpace(mesh, "DG", 0))
        self.corner_nodes = np.ascontiguousarray(self.linear.cell_node_map().values.T)
        self._broken: dict[int, fd.FunctionSpace] = {}
        self.cell_count = self.corner_nodes.shape[1]
        self.total_cells: int = self.comm.allreduce(self.cell_count)

    def broken(self, degree: int) -> fd.FunctionSpace:
        """Return the discontinuous Lagrange space. For degree 1, its nodes are the corners."""
        if degree not in self._broken:
            space = fd.FunctionSpace(self.mesh, "DG", degree, variant="equispaced")
            self._broken[degree] = with_halo(space)
        return self._broken[degree]

    @property
    def broken_linear(self) -> fd.FunctionSpace:
        """The space DG1."""
        return self.broken(1)

    @cached_property
    def volumes(self) -> np.ndarray:
        """The volume of each cell."""
        points = self.mesh.coordinates.dat.data_ro_with_halos
        return np.abs(signed_volumes(points, self.corner_nodes.T))

    @cached_property
    def centroids(self) -> fd.Function:
        """The centroid of each cell, as a DG0 vector field."""
        return function(fd.VectorFunctionSpace(self.mesh, "DG", 0), self.corner_points.mean(axis=0))

    @cached_property
    def volume(self) -> float:
        """The volume of the whole domain."""
        return total(self.comm, self.volumes)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The size h of each cell."""
        return cell_sizes(self.volumes, self.dim)

    @cached_property
    def diameters(self) -> np.ndarray:
        """The length of each cell's longest edge."""
        edges = (a - b for a, b in combinations(self.corner_points, 2))
        return np.sqrt(reduce(np.maximum, (np.einsum("cd,cd->c", edge, edge) for edge in edges)))

    @property
    def corner_points(self) -> np.ndarray:
        """The coordinates of the cells' corners, in shape (corners, cells, dim)."""
        return self.mesh.coordinates.dat.data_ro_with_halos[self.corner_nodes]

    @cached_property
    def extent(self) -> float:
        """The longest side of the domain's bounding box."""
        points = self.mesh.coordinates.dat.data_ro
        own_box = [points.min(axis=0), points.max(axis=0)] if len(points) else []
        ends = [end for box in self.comm.allgather(own_box) for end in box]
        return extent_of(np.array(ends))

    @cached_property
    def precisions(self) -> np.ndarray:
        """About how far rounding can move a point of each cell."""
        at_vertices = precision_of(self.mesh.coordinates.dat.data_ro_with_halos)
        return at_vertices[self.corner_nodes].max(axis=0)

    @cached_property
    def at_floor(self) -> np.ndarray:
        """Whether each cell is too small to be refined."""
        return too_small_to_refine(self.sizes, self.precisions, self.extent)

    def place_of(self, cells: np.ndarray) -> str | None:
        """Return the centre of a flagged cell for a message, or None if no rank flags any."""
        if not anywhere(self.comm, cells):
            return None
        # The first in the order of the coordinates, which is the same on any number of ranks.
        centres = self.centroids.dat.data_ro[cells]
        order = np.lexsort(centres.T[::-1])
        own_first = centres[order[:1]].tolist()
        # The sum of the ranks' lists joins them.
        candidates = self.comm.allreduce(own_first)
        return format_point(min(candidates), self.extent)

    @cached_property
    def corner_numbers(self) -> np.ndarray:
        """Each corner's vertex as the mesh's listed facets number it, in shape (corners, cells).

        That is its row in rank 0's whole mesh, or in a subdivided mesh its node on this rank.
        """
        record = origin(self.mesh)
        if record.subdivision:
            return self.corner_nodes
        return self.at_corners(function(self.linear, record.vertices)).astype(np.int32)

    def facet_rows(self, facets: np.ndarray) -> np.ndarray:
        """Return the `corner_numbers` of the flagged facets.

        `facets` has the shape (cells, corners), and flags a facet at the corner opposite it.
        """
        # This is `facets.any(axis=1)`, which is slow along a short axis.
        cells = np.flatnonzero(reduce(np.logical_or, facets.T))
        all_facets = facets_of(self.corner_numbers.T[cells])
        return np.ascontiguousarray(all_facets[facets[cells]])

    def facet_parts(self, facets: np.ndarray) -> np.ndarray:
        """Return the part of each flagged facet, which must be a listed one. It is collective."""
        record = origin(self.mesh)
        own = np.sort(self.facet_rows(facets), axis=1)

        def look_up(listed: MeshArrays | Subdivision, rows: np.ndarray) -> np.ndarray:
            return listed.facet_parts[find_rows(np.sort(listed.facets, axis=1), rows)]

        if record.subdivision:
            return look_up(record.subdivision, own)
        rows = gather_rows(self.comm, own)
        parts = on_root(self.comm, lambda: look_up(record.whole.arrays, rows))
        return scatter_rows(self.comm, parts, self.comm.allgather(len(own)))

    def at_corners(self, field: fd.Function) -> np.ndarray:
        """Return a CG1, DG1 or DG0 field's values, in shape (corners, cells)."""
        if field.function_space() == self.linear:
            return field.dat.data_ro_with_halos[self.corner_nodes]
        values = field.dat.data_ro[field.cell_node_map().values.T]
        return np.broadcast_to(values, self.corner_nodes.shape)

    def cell_integrals(self, integrand: Expr | list[Expr], measure: fd.Measure) -> np.ndarray:
        """Integrate a scalar over each cell. A list of scalars gives the shape (entries, cells)."""
        if not isinstance(integrand, list):
            return assemble_vector(integrand * fd.TestFunction(self.constant) * measure)
        test = fd.TestFunction(fd.VectorFunctionSpace(self.mesh, "DG", 0, dim=len(integrand)))
        integrals = assemble_vector(fd.inner(fd.as_vector(integrand), test) * measure)
        return integrals.reshape(-1, len(integrand)).T


def function(space: fd.FunctionSpace, values: ArrayLike, name: str | None = None) -> fd.Function:
    """Make a Function from owned values. For a discontinuous space, each cell may have a row."""
    field = fd.Function(space, name=name)
    has_row_per_cell = np.ndim(values) == 2 and not space.value_shape
    if has_row_per_cell:
        field.dat.data_wo[space.cell_node_map().values] = values
    else:
        field.dat.data_wo[:] = values
    return field


def nodes_of(space: fd.FunctionSpace) -> np.ndarray:
    """Return the barycentric coordinates of a Lagrange space's nodes."""
    return barycentric(reference_nodes(space))
