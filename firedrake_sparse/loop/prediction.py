"""Predictive marking: several refinements between two solves, on rank 0, from a forecast of the indicators.

A child's squared indicator is its parent's, times a power of their volumes' ratio. docs/method.md has the rest.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from itertools import combinations

import numpy as np

from ..geometry.arrays import MeshArrays, cells_at_floor, signed_volumes
from ..inputs.options import Options
from ..meshes.bisection import interpolate_to_fine
from ..meshes.refinement import Refiner
from .kink_forecast import KinkForecast

# A level has about this many times the cells of the one before. Without a forecast to trust, it has the second.
_GROWTH, _BLIND_GROWTH = 5, 2.5
# The last level may grow by this much more, and the one before it grows by at least as much.
_SLACK = 1.4
# The shares of a tolerance and of max_dofs that are aimed at. A mesh within the last share of its aim is kept.
_OF_TOLERANCE, _OF_LIMIT, _CLOSE = 0.95, 0.97, 0.92
# Squared indicators are compared in bins, of which this many make a factor of 2. The offset parts no tied cells.
_BINS, _OFFSET, _MOST_BINS = 16, 0.37, 3200
# No singular point counts as stronger, and no level takes more refinements.
_LEAST_EXPONENT, _MOST_STEPS = 0.1, 60


@dataclass(frozen=True)
class Aim:
    """Refinement ends at `growth` times the cells, or at the `share` of the squared indicators, or near `dof_limit`."""

    growth: float
    share: float
    dof_limit: float
    is_last: bool


@dataclass(frozen=True)
class Orders:
    """In h: of the error that a tolerance measures, of the indicator, and of the indicator's singular part less λ."""

    error: float
    indicator: float
    singular: float


def aim_of(
    ndof: int, forecast_ndof: float | None, options: Options, dim: int, orders: Orders
) -> Aim | None:
    """None if too little room is left below max_dofs for another level."""
    for_limit, for_tolerance = _OF_LIMIT * options.dof_limit / ndof, math.inf
    if forecast_ndof is not None:
        for_tolerance = forecast_ndof / ndof / _OF_TOLERANCE ** (dim / orders.error)
    if for_limit < min(1 / _CLOSE**2, for_tolerance):
        return None
    step = _BLIND_GROWTH if options.aims_at_control and forecast_ndof is None else _GROWTH
    rest = min(for_limit, for_tolerance)
    if is_last := rest <= _SLACK * step:
        growth = _SLACK * step
    elif rest <= step**2:
        growth = rest / step  # The small step comes first, where it is cheap.
    else:
        growth = step if math.isinf(rest) else rest ** (1 / math.ceil(math.log(rest, step)))
    return Aim(growth, for_tolerance ** (-2 * orders.indicator / dim), options.dof_limit, is_last)


class Prediction:
    """`squares` are the squared indicators by cell, and `exponents` the solution's λ by vertex.

    `kinks` forecasts the control's part of them.
    """

    def __init__(
        self,
        refiner: Refiner,
        squares: np.ndarray,
        exponents: np.ndarray,
        orders: Orders,
        kinks: KinkForecast | None,
    ) -> None:
        self._refiner, self._orders, self._dim = refiner, orders, refiner.arrays.dim
        self._squares, self._exponents = squares / squares.max(), exponents
        self._volumes = np.abs(signed_volumes(refiner.arrays.points, refiner.arrays.cells))
        self._kinks = kinks and kinks.started(refiner.arrays, self._volumes, squares.max())
        # A refinement lowers a cell's squared indicator by this many bins.
        self._drop = round(_BINS * (self._dim + 2 * orders.indicator))

    def refine(self, aim: Aim, ndof_of: Callable[[MeshArrays], int]) -> bool:
        """Returns whether any refinement fits within the limit."""
        refiner, first_cells = self._refiner, len(self._squares)
        most_cells, goal, ndof = (
            aim.growth * first_cells,
            aim.share * self._squares.sum(),
            ndof_of(refiner.arrays),
        )
        for _ in range(_MOST_STEPS):
            cells = len(self._squares)
            room = min(most_cells, cells * _OF_LIMIT * aim.dof_limit / ndof) - cells
            marked, is_bulk = self._marks(room, goal, at_least_one=cells == first_cells)
            if not len(marked):
                break
            parents = refiner.refine(marked)
            if (finer := ndof_of(refiner.arrays)) > aim.dof_limit:
                refiner.undo()
                if room < 1:
                    break
                most_cells = cells + room * min(0.9 * (aim.dof_limit - ndof) / (finer - ndof), 0.9)
                continue
            self._inherit(parents)
            ndof, reached = finer, _CLOSE**0.5 * self._squares.sum() <= goal
            if is_bulk and (not aim.is_last or reached or len(parents) >= _CLOSE * (cells + room)):
                break
        return len(self._squares) > first_cells

    def _marks(self, room: float, goal: float, at_least_one: bool) -> tuple[np.ndarray, bool]:
        """The cells that need most refinements come first, while the mesh is small. Then comes the bulk."""
        mesh = self._refiner.arrays
        squares = np.where(cells_at_floor(mesh, self._volumes), 0, self._squares)
        with np.errstate(divide="ignore", invalid="ignore"):
            bins = np.fmin(_OFFSET - _BINS * np.log2(squares / squares.max()), _MOST_BINS).astype(
                np.int32
            )
        last = max(
            self._last_bin(bins, squares, room, self._squares.sum() - goal),
            0 if at_least_one else -1,
        )
        wanted = np.flatnonzero(bins <= last)
        for urgent in (
            (self._exponents[mesh.cells[wanted]] < 1).any(axis=1),
            bins[wanted] <= last - self._drop,
        ):
            if urgent.any():
                return wanted[urgent], False
        return wanted, True

    def _last_bin(self, bins: np.ndarray, squares: np.ndarray, room: float, excess: float) -> int:
        """Refining up to it, and again whatever is still in it, adds at most `room` cells, or removes the `excess`."""
        cells, children = self._refiner.arrays.cells, 2**self._dim
        # Conformity cuts about those edges whose two ends lie in marked cells.
        at_vertex = np.full(len(self._exponents), _MOST_BINS, np.int32)
        for corner in cells.T:
            np.minimum.at(at_vertex, corner, bins)
        edges = [np.maximum(a, b) for a, b in combinations(at_vertex.take(cells.T), 2)]
        added, removed = (
            np.mean([np.bincount(edge, weights, _MOST_BINS + 1)[:-1] for edge in edges], axis=0)
            for weights in (None, squares)
        )
        left = children * 2 ** (-self._drop / _BINS)
        for start in range(self._drop, _MOST_BINS, self._drop):
            again, before = (
                slice(start, start + self._drop),
                slice(start - self._drop, min(start, _MOST_BINS - self._drop)),
            )
            added[again] += children * added[before]
            removed[again] += left * removed[before]
        fits = np.searchsorted((children - 1) * added.cumsum(), room, side="right") - 1
        return int(
            min(fits, np.searchsorted((1 - left) * removed.cumsum(), excess) if excess > 0 else -1)
        )

    def _inherit(self, parents: np.ndarray) -> None:
        mesh, dim = self._refiner.arrays, self._dim
        volumes = np.abs(signed_volumes(mesh.points, mesh.cells))
        ratios, inherited = volumes / np.bincount(parents, volumes)[parents], self._squares[parents]
        smooth = (
            np.maximum(inherited - self._kinks.squares[parents], 0) if self._kinks else inherited
        )
        self._squares, self._volumes = (
            smooth * ratios ** (1 + 2 * self._orders.indicator / dim),
            volumes,
        )
        if self._kinks:
            self._kinks = self._kinks.refined(self._refiner.coarse, mesh, parents, volumes)
            self._squares += self._kinks.squares
        self._exponents = self._exponents_on(mesh, parents)
        # The children at a singular point keep (their share of the volume)^λ of their parent's.
        least = reduce(np.minimum, self._exponents.take(mesh.cells.T))
        near = np.flatnonzero(least < 1)
        share = np.bincount(parents[near], ratios[near])[parents[near]]
        power = np.maximum(least[near], _LEAST_EXPONENT) + self._orders.singular
        self._squares[near] = np.maximum(
            self._squares[near], inherited[near] * share**power * ratios[near] / share
        )

    def _exponents_on(self, mesh: MeshArrays, parents: np.ndarray) -> np.ndarray:
        """In 3D, a new vertex between two singular ones lies on a singular edge."""
        old = self._exponents
        if self._dim == 2 or not (old < 1).any():
            return np.pad(old, (0, len(mesh.points) - len(old)), constant_values=1)
        flags, values = interpolate_to_fine(
            self._refiner.coarse, mesh, parents, np.column_stack([old < 1, old])
        ).T
        return np.where(flags > 0.9, np.minimum(values, 0.99), 1)
