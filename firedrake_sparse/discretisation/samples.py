"""Expressions at a lattice of points in every cell, and what rounding does to them."""

from collections.abc import Mapping

import firedrake as fd
import numpy as np
from mpi4py import MPI
from ufl.core.expr import Expr

from ..common.parallel import largest
from .fields import is_constant
from .measures import Side
from .spaces import Spaces, nodes_of

ULPS = 50


class Samples:
    """`values` has an array of shape (cells, points) for each expression."""

    def __init__(self, spaces: Spaces, expressions: Mapping[str, Expr], degree: int) -> None:
        self.nodes = nodes_of(spaces.broken(degree))
        shape = spaces.cell_count, len(self.nodes)
        self.values = {
            key: np.broadcast_to(float(e), shape)
            for key, e in expressions.items()
            if is_constant(e)
        }
        if varying := {key: e for key, e in expressions.items() if key not in self.values}:
            space = fd.VectorFunctionSpace(
                spaces.mesh, "DG", degree, variant="equispaced", dim=len(varying)
            )
            sampled = (
                fd.Function(space).interpolate(fd.as_vector(list(varying.values()))).dat.data_ro
            )
            by_cell = sampled.reshape(-1, len(varying))[space.cell_node_map().values]
            self.values |= dict(zip(varying, np.moveaxis(by_cell, 2, 0), strict=True))

    def on(self, side: Side) -> np.ndarray:
        return side.facets @ (np.abs(self.nodes.T) < 1e-12)


def rounding_in(spaces: Spaces, samples: np.ndarray) -> float:
    """In the values themselves, and through the coordinates."""
    in_coordinates = largest(spaces.comm, spaces.precisions) / spaces.extent
    in_values = np.finfo(float).eps * largest(spaces.comm, np.abs(samples))
    return ULPS * (in_values + in_coordinates * range_of(spaces.comm, samples))


def range_of(comm: MPI.Comm, samples: np.ndarray) -> float:
    ends = comm.allgather((samples.min(initial=np.inf), samples.max(initial=-np.inf)))
    return max(high for _, high in ends) - min(low for low, _ in ends)
