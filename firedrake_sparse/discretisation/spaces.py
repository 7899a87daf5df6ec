"""The function spaces on a mesh, and the way between their Functions and arrays by cell."""

from functools import cached_property, reduce

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from ..common.parallel import anywhere, total
from ..geometry.arrays import (
    cell_sizes,
    extent_of,
    facets_of,
    format_point,
    precision_of,
    signed_volumes,
    too_small_to_refine,
)
from ..meshes.distribution import hold_world
from ..meshes.internals import assemble_vector, reference_nodes, with_halo
from ..meshes.origins import origin
from .quadrature import barycentric


class Spaces:
    """Arrays cover the cells or nodes that this rank owns."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        hold_world(mesh.comm)
        self.mesh, self.comm, self.dim = mesh, mesh.comm, mesh.geometric_dimension
        self.linear = with_halo(fd.FunctionSpace(mesh, "CG", 1))
        self.constant = with_halo(fd.FunctionSpace(mesh, "DG", 0))
        self.corner_nodes = np.ascontiguousarray(self.linear.cell_node_map().values.T)
        self._broken: dict[int, fd.FunctionSpace] = {}
        self.cell_count = self.corner_nodes.shape[1]
        self.total_cells: int = self.comm.allreduce(self.cell_count)

    def broken(self, degree: int) -> fd.FunctionSpace:
        """Discontinuous Lagrange elements. Those of degree 1 have their nodes at the corners."""
        if degree not in self._broken:
            self._broken[degree] = with_halo(
                fd.FunctionSpace(self.mesh, "DG", degree, variant="equispaced")
            )
        return self._broken[degree]

    @property
    def broken_linear(self) -> fd.FunctionSpace:
        return self.broken(1)

    @cached_property
    def volumes(self) -> np.ndarray:
        return np.abs(
            signed_volumes(self.mesh.coordinates.dat.data_ro_with_halos, self.corner_nodes.T)
        )

    @cached_property
    def centroids(self) -> fd.Function:
        return function(fd.VectorFunctionSpace(self.mesh, "DG", 0), self.corner_points.mean(axis=0))

    @cached_property
    def volume(self) -> float:
        """The whole domain's."""
        return total(self.comm, self.volumes)

    @cached_property
    def sizes(self) -> np.ndarray:
        return cell_sizes(self.volumes, self.dim)

    @property
    def corner_points(self) -> np.ndarray:
        """In shape (corners, cells, dim)."""
        return self.mesh.coordinates.dat.data_ro_with_halos[self.corner_nodes]

    @cached_property
    def extent(self) -> float:
        """The longest side of the domain's bounding box."""
        points = self.mesh.coordinates.dat.data_ro
        ends = self.comm.allgather([points.min(axis=0), points.max(axis=0)] if len(points) else [])
        return extent_of(np.array(sum(ends, [])))

    @cached_property
    def precisions(self) -> np.ndarray:
        """For each cell, about how far rounding can move a point of it."""
        return precision_of(self.mesh.coordinates.dat.data_ro_with_halos)[self.corner_nodes].max(
            axis=0
        )

    @cached_property
    def at_floor(self) -> np.ndarray:
        return too_small_to_refine(self.sizes, self.precisions, self.extent)

    def place_of(self, cells: np.ndarray) -> str | None:
        """The centre of one of the cells that are flagged on any rank, for a message."""
        if not anywhere(self.comm, cells):
            return None
        # The first in the order of the coordinates, which is the same on any number of ranks.
        centres = self.centroids.dat.data_ro[cells]
        first = centres[np.lexsort(centres.T[::-1])[:1]]
        return format_point(min(self.comm.allreduce(first.tolist())), self.extent)

    @cached_property
    def vertex_rows(self) -> np.ndarray:
        """The row of each corner in rank 0's whole mesh, in shape (corners, cells)."""
        return self.at_corners(function(self.linear, origin(self.mesh).vertices)).astype(np.int32)

    def facet_rows(self, facets: np.ndarray) -> np.ndarray:
        """The `vertex_rows` of the facets that are flagged, by the corner of the cell that they lie opposite."""
        cells = np.flatnonzero(reduce(np.logical_or, facets.T))
        return np.ascontiguousarray(facets_of(self.vertex_rows.T[cells])[facets[cells]])

    def at_corners(self, field: fd.Function) -> np.ndarray:
        """A CG1, DG1 or DG0 field's values, in shape (corners, cells)."""
        if field.function_space() == self.linear:
            return field.dat.data_ro_with_halos[self.corner_nodes]
        return np.broadcast_to(
            field.dat.data_ro[field.cell_node_map().values.T], self.corner_nodes.shape
        )

    def cell_integrals(self, integrand: Expr | list[Expr], measure: fd.Measure) -> np.ndarray:
        """The integral over each cell of a scalar, or of each entry of a list: shape (entries, cells)."""
        if not isinstance(integrand, list):
            return assemble_vector(integrand * fd.TestFunction(self.constant) * measure)
        test = fd.TestFunction(fd.VectorFunctionSpace(self.mesh, "DG", 0, dim=len(integrand)))
        return (
            assemble_vector(fd.inner(fd.as_vector(integrand), test) * measure)
            .reshape(-1, len(integrand))
            .T
        )


def function(space: fd.FunctionSpace, values: ArrayLike, name: str | None = None) -> fd.Function:
    """A Function from owned values. For a discontinuous space they may have a row for each cell."""
    field = fd.Function(space, name=name)
    by_cell = np.ndim(values) == 2 and not space.value_shape
    field.dat.data_wo[space.cell_node_map().values if by_cell else slice(None)] = values
    return field


def nodes_of(space: fd.FunctionSpace) -> np.ndarray:
    """The barycentric coordinates of a Lagrange space's nodes."""
    return barycentric(reference_nodes(space))
