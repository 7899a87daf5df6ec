"""What a piecewise linear control will miss of ũ on a finer mesh.

It misses ũ only on the cells that a kink cuts, and the adjoint says which children those will be.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from ..common import projection
from ..geometry.arrays import MeshArrays
from ..meshes.bisection import interpolate_to_fine

# Along a kink, E_u,K² / |K| is about this many times the mean square of what ũ's interpolant misses
# at the midpoints of the edges.
_OF_MIDPOINTS = 0.75
# E_u² falls like h³ there, so this share of it is left after a subdivision.
_AFTER_SUBDIVISION = 1 / 8


@dataclass(frozen=True)
class KinkForecast:
    """A forecast of `weight` E_u,K², as `squares` by cell, on rank 0's graded mesh.

    `adjoint` is by vertex. `beta` and the bounds are numbers or by cell, and a bound may be None.
    """

    squares: np.ndarray
    weight: float
    adjoint: np.ndarray
    alpha: float
    beta: Any
    lower: Any
    upper: Any

    def started(
        self, mesh: MeshArrays, subdivisions: int, volumes: np.ndarray, unit: float
    ) -> "KinkForecast":
        """The forecast in this `unit`, with only as much of the squares as the kinks explain.

        Lumping and varying bounds add to them.
        """
        left = _AFTER_SUBDIVISION**subdivisions
        explained = left * self._forecast(mesh, volumes, np.arange(len(volumes))).sum()
        share = min(explained / (self.squares.sum() or 1), 1)
        return replace(self, squares=share * self.squares / unit, weight=left * self.weight / unit)

    def subdivided(self) -> "KinkForecast":
        """The forecast for the same graded mesh, with one more subdivision."""
        share = _AFTER_SUBDIVISION
        return replace(self, squares=share * self.squares, weight=share * self.weight)

    def refined(
        self, coarse: MeshArrays, fine: MeshArrays, parents: np.ndarray, volumes: np.ndarray
    ) -> "KinkForecast":
        """The forecast on the `fine` mesh, whose cells have these `parents` and `volumes`."""
        adjoint = interpolate_to_fine(coarse, fine, parents, self.adjoint[:, None])[:, 0]
        beta, lower, upper = self._data_in(parents)
        squares = self.squares[parents]
        finer = KinkForecast(squares, self.weight, adjoint, self.alpha, beta, lower, upper)
        new = np.flatnonzero(np.bincount(parents)[parents] > 1)
        squares[new] = finer._forecast(fine, volumes, new)
        return finer

    def _forecast(self, mesh: MeshArrays, volumes: np.ndarray, cells: np.ndarray) -> np.ndarray:
        beta, lower, upper = self._data_in(cells)

        def control(p: np.ndarray) -> np.ndarray:
            return projection.control(p, self.alpha, beta, lower, upper)

        corners = [(p, control(p)) for p in self.adjoint.take(mesh.cells[cells].T)]
        missed = [
            (control((p + q) / 2) - (u + v) / 2) ** 2 for (p, u), (q, v) in combinations(corners, 2)
        ]
        return self.weight * _OF_MIDPOINTS * volumes[cells] * np.mean(missed, axis=0)

    def _data_in(self, cells: np.ndarray) -> list[Any]:
        data = (self.beta, self.lower, self.upper)
        return [datum[cells] if isinstance(datum, np.ndarray) else datum for datum in data]
