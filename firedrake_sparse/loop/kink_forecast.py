"""What a piecewise linear control will miss of ũ on a finer mesh. The adjoint says which children a kink cuts."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from ..common import projection
from ..geometry.arrays import MeshArrays
from ..meshes.bisection import interpolate_to_fine

# Along a kink, Σ E_u,K² is about this many times Σ |K| mean (what ũ's interpolant misses at an edge's midpoint)².
_OF_MIDPOINTS = 0.75


@dataclass(frozen=True)
class KinkForecast:
    """On rank 0. `squares` are `weight` E_u,K² by cell, and `adjoint` is by vertex. The data are numbers or by cell."""

    squares: np.ndarray
    weight: float
    adjoint: np.ndarray
    alpha: float
    # β and the two bounds, as `projection.control` takes them.
    data: tuple[Any, ...]

    def started(self, mesh: MeshArrays, volumes: np.ndarray, unit: float) -> "KinkForecast":
        """In this `unit`, and with no more of the squares than kinks explain. Lumping and varying bounds add some."""
        explained = self._forecast(mesh, volumes, np.arange(len(volumes))).sum()
        share = min(explained / (self.squares.sum() or 1), 1)
        return replace(self, squares=share * self.squares / unit, weight=self.weight / unit)

    def refined(
        self, coarse: MeshArrays, fine: MeshArrays, parents: np.ndarray, volumes: np.ndarray
    ) -> "KinkForecast":
        adjoint = interpolate_to_fine(coarse, fine, parents, self.adjoint[:, None])[:, 0]
        finer = replace(
            self, squares=self.squares[parents], adjoint=adjoint, data=self._data_in(parents)
        )
        new = np.flatnonzero(np.bincount(parents)[parents] > 1)
        finer.squares[new] = finer._forecast(fine, volumes, new)
        return finer

    def _forecast(self, mesh: MeshArrays, volumes: np.ndarray, cells: np.ndarray) -> np.ndarray:
        data = self._data_in(cells)

        def control(p: np.ndarray) -> np.ndarray:
            return projection.control(p, self.alpha, *data)

        edges = combinations([(p, control(p)) for p in self.adjoint.take(mesh.cells[cells].T)], 2)
        missed = [(control((p + q) / 2) - (u + v) / 2) ** 2 for (p, u), (q, v) in edges]
        return self.weight * _OF_MIDPOINTS * volumes[cells] * np.mean(missed, axis=0)

    def _data_in(self, cells: np.ndarray) -> tuple[Any, ...]:
        return tuple(
            datum[cells] if isinstance(datum, np.ndarray) else datum for datum in self.data
        )
