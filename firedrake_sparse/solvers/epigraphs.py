"""The costs that cases share, summed over some actuators, as a convex solver takes them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..common.sharing import Energy, MeanSquare, Peak, Sharing


class Epigraph(NamedTuple):
    """Σ φ(c) ≤ weights · b, for each case's totals c and further unknowns b after those.

    That holds if rows (c, b) ≤ 0, and if the first entry of each cone's product with (c, b) bounds
    the norm of its others.
    """

    weights: np.ndarray
    rows: scipy.sparse.csr_array
    cones: list[scipy.sparse.csr_array]


def epigraph_of(sharing: Sharing, count: int) -> Epigraph:
    """That of so many actuators."""
    return _EPIGRAPHS[type(sharing)](sharing.weights, count)


def _of_energy(weights: np.ndarray, count: int) -> Epigraph:
    size = count * len(weights)
    return Epigraph(weights.repeat(count), _magnitudes_below(np.arange(size), size), [])


def _of_peak(weights: np.ndarray, count: int) -> Epigraph:
    ratings = np.tile(np.arange(count), len(weights))
    return Epigraph(np.ones(count), _magnitudes_below(ratings, count), [])


def _of_mean_square(weights: np.ndarray, count: int) -> Epigraph:
    factors = np.append(np.sqrt(weights), 1)
    scaled = scipy.sparse.diags_array(factors.repeat(count), format="csr")
    firsts = count * np.roll(np.arange(len(factors)), 1)
    return Epigraph(np.ones(count), scaled[:0], [scaled[firsts + i] for i in range(count)])


def _magnitudes_below(bounds: np.ndarray, count: int) -> scipy.sparse.csr_array:
    """The rows that keep each total's magnitude below the one of `count` b that has this index."""
    own = scipy.sparse.eye_array(len(bounds))
    of_bounds = -scipy.sparse.eye_array(count, format="csr")[bounds]
    return scipy.sparse.block_array([[own, of_bounds], [-own, of_bounds]], format="csr")


_EPIGRAPHS: dict[type[Sharing], Callable[[np.ndarray, int], Epigraph]] = {
    Energy: _of_energy,
    Peak: _of_peak,
    MeanSquare: _of_mean_square,
}
