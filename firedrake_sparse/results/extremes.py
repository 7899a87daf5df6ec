"""The least and the largest of some values over all ranks, and where they lie."""

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..discretisation.spaces import Spaces
from ..storage.summary import Extreme, Extremes

# Values within this share of their size are tied, so that rounding does not choose the place.
_TIED = 1e-9


def range_of(comm: MPI.Comm, values: np.ndarray) -> tuple[float, float]:
    lows, highs = zip(
        *comm.allgather((values.min(initial=np.inf), values.max(initial=-np.inf))), strict=True
    )
    return float(min(lows)), float(max(highs))


def extremes_among(comm: MPI.Comm, values: np.ndarray, points: np.ndarray) -> Extremes:
    """`points` has a row for each value."""
    low, high = range_of(comm, values)
    tie = _TIED * max(abs(low), abs(high))

    def at(value: float) -> Extreme:
        tied = points[np.abs(values - value) <= tie]
        first = tied[np.lexsort(tied.T[::-1])[:1]].tolist()
        return Extreme(value=value, at=min(comm.allreduce(first)))

    return Extremes(lowest=at(low), highest=at(high))


def extremes_of(spaces: Spaces, state: fd.Function) -> Extremes:
    return extremes_among(spaces.comm, state.dat.data_ro, spaces.mesh.coordinates.dat.data_ro)
