"""Expressions at a lattice of points in every cell, and what rounding does to them."""

from collections.abc import Mapping

import firedrake as fd
import numpy as np
from mpi4py import MPI
from ufl.core.expr import Expr

from ..common.parallel import largest
from .fields import is_constant
from .measures import Side
from .pointwise import is_plain, values_in_cells
from .spaces import Spaces, nodes_of

# Evaluating a user's expression may cost this many units in the last place.
ULPS = 50
# A node lies on a facet if its barycentric coordinate for the opposite corner is below this.
_ON_FACET = 1e-12


class Samples:
    """The values of expressions at the Lagrange nodes of one degree, in every cell.

    `nodes` has the nodes' barycentric coordinates. `values` has an array of shape (cells, nodes)
    for each expression.
    """

    def __init__(self, spaces: Spaces, expressions: Mapping[str, Expr], degree: int) -> None:
        self.nodes = nodes_of(spaces.broken(degree))
        self.values: dict[str, np.ndarray] = {}
        shape = (spaces.cell_count, len(self.nodes))
        varying = {}
        for key, expression in expressions.items():
            if is_constant(expression):
                self.values[key] = np.broadcast_to(float(expression), shape)
            elif is_plain(spaces, expression):
                self.values[key] = np.empty(shape)
                all_cells = np.arange(spaces.cell_count)
                for cells, values in values_in_cells(spaces, expression, self.nodes, all_cells):
                    self.values[key][cells] = values
            else:
                varying[key] = expression
        if not varying:
            return
        # One kernel evaluates all the others, as the entries of a vector.
        count = len(varying)
        space = fd.VectorFunctionSpace(spaces.mesh, "DG", degree, variant="equispaced", dim=count)
        sampled = fd.Function(space).interpolate(fd.as_vector(list(varying.values())))
        by_cell = sampled.dat.data_ro.reshape(-1, count)[space.cell_node_map().values]
        for index, key in enumerate(varying):
            self.values[key] = by_cell[..., index]

    def on(self, side: Side) -> np.ndarray:
        """Flag the nodes that lie on a side, in shape (cells, nodes)."""
        is_on_facet = np.abs(self.nodes.T) < _ON_FACET
        return side.facets @ is_on_facet


def rounding_in(spaces: Spaces, samples: np.ndarray) -> float:
    """Estimate the samples' error from rounding, in their values and through the coordinates."""
    in_coordinates = largest(spaces.comm, spaces.precisions) / spaces.extent
    in_values = np.finfo(float).eps * largest(spaces.comm, np.abs(samples))
    return ULPS * (in_values + in_coordinates * range_of(spaces.comm, samples))


def range_of(comm: MPI.Comm, samples: np.ndarray) -> float:
    """Return the largest sample on any rank, less the least."""
    ends = comm.allgather((samples.min(initial=np.inf), samples.max(initial=-np.inf)))
    return max(high for _, high in ends) - min(low for low, _ in ends)
