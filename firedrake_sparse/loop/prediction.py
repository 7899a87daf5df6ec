"""Predictive marking: several refinements between two solves, from a forecast of the indicators.

A child's squared indicator is its parent's, times a power of their volumes' ratio. All of this runs
on rank 0's graded mesh, where a cell's square is the sum of those that it is subdivided into.
docs/estimators.md has the rest.
"""

from functools import reduce
from itertools import combinations

import numpy as np

from ..geometry.arrays import MeshArrays, cells_at_floor, signed_volumes
from ..meshes.bisection import interpolate_to_fine
from ..meshes.refinement import Refiner
from ..schemes.base import NdofCounter
from .aims import CLOSE, OF_LIMIT, Aim, Orders
from .kink_forecast import KinkForecast

# After a refinement that went beyond max_dofs, the next aims at this share of what would have fit.
_RETREAT = 0.9
# Squared indicators are compared in bins, of which this many make a factor of 2.
_BINS = 16
_MOST_BINS = 3200
# Shifts the bins, so that tied cells do not lie on the edge of one.
_OFFSET = 0.37
# No singular point counts as stronger than this exponent.
_LEAST_EXPONENT = 0.1
# No level takes more refinements than this.
_MOST_STEPS = 60


class Prediction:
    """Refines a mesh, and keeps a forecast of its indicators up to date.

    `squares` are the squared indicators by cell, and `exponents` the solution's λ by vertex.
    `kinks` forecasts the control's part of the squares. Where it does not, that part may be given
    as `at_kinks`.
    """

    def __init__(
        self,
        refiner: Refiner,
        squares: np.ndarray,
        exponents: np.ndarray,
        orders: Orders,
        kinks: KinkForecast | None,
        at_kinks: np.ndarray | None = None,
    ) -> None:
        mesh = refiner.arrays
        self._refiner = refiner
        self._orders = orders
        self._dim = mesh.dim
        self._squares = squares / squares.max()
        self._exponents = exponents
        self._kink_shares = None if at_kinks is None else at_kinks / np.where(squares, squares, 1)
        self._volumes = np.abs(signed_volumes(mesh.points, mesh.cells))
        self._kinks = kinks
        if kinks is not None:
            self._kinks = kinks.started(mesh, refiner.subdivisions, self._volumes, squares.max())
        # A refinement lowers a cell's squared indicator by this many bins.
        self._drop = round(_BINS * (self._dim + 2 * orders.indicator))

    def refine(self, aim: Aim, ndof_of: NdofCounter) -> bool:
        """Refine towards an aim. Returns whether any refinement fits within the limit."""
        refiner = self._refiner
        first_cells = len(self._squares)
        most_cells = aim.growth * first_cells
        goal = aim.share * self._squares.sum()
        if aim.subdivides:
            self._subdivide()
        ndof = ndof_of(refiner.arrays, refiner.subdivisions)
        for _ in range(_MOST_STEPS):
            cells = len(self._squares)
            room = min(most_cells, cells * OF_LIMIT * aim.dof_limit / ndof) - cells
            marked, is_bulk = self._marks(room, goal, at_least_one=cells == first_cells)
            if not len(marked):
                break
            parents = refiner.refine(marked)
            finer_ndof = ndof_of(refiner.arrays, refiner.subdivisions)
            if finer_ndof > aim.dof_limit:
                refiner.undo()
                if room < 1:
                    break
                fitting = _RETREAT * (aim.dof_limit - ndof) / (finer_ndof - ndof)
                most_cells = cells + room * min(fitting, _RETREAT)
                continue
            self._inherit(parents)
            ndof = finer_ndof
            meets_goal = CLOSE**0.5 * self._squares.sum() <= goal
            fills_room = len(parents) >= CLOSE * (cells + room)
            if is_bulk and (meets_goal or fills_room or not aim.is_last):
                break
        return aim.subdivides or len(self._squares) > first_cells

    def _subdivide(self) -> None:
        """Add a subdivision, which halves every cell's size."""
        self._refiner.subdivisions += 1
        least = reduce(np.minimum, self._exponents.take(self._refiner.arrays.cells.T))
        singular = np.maximum(least, _LEAST_EXPONENT) + self._orders.singular
        order = self._orders.indicator
        fall = 4 ** -np.where(least < 1, np.minimum(singular, order), order)
        if self._kinks is None:
            self._squares = fall * self._squares
        else:
            smooth = np.maximum(self._squares - self._kinks.squares, 0)
            self._kinks = self._kinks.subdivided()
            self._squares = fall * smooth + self._kinks.squares

    def _marks(self, room: float, goal: float, at_least_one: bool) -> tuple[np.ndarray, bool]:
        """The cells to refine next, and whether they are the bulk of those that are wanted.

        Cells that need several refinements come first, while the mesh is still small.
        """
        mesh = self._refiner.arrays
        at_floor = cells_at_floor(mesh, self._volumes / self._refiner.child_count)
        squares = np.where(at_floor, 0, self._squares)
        urgency = squares
        if self._kink_shares is not None and self._refiner.subdivisions:
            # A kink cuts only one in 2^k of a graded cell's children, so their sum dilutes it.
            urgency = squares * (1 + (2**self._refiner.subdivisions - 1) * self._kink_shares)
        with np.errstate(divide="ignore", invalid="ignore"):
            below_largest = _OFFSET - _BINS * np.log2(urgency / urgency.max())
        bins = np.fmin(below_largest, _MOST_BINS).astype(np.int32)
        last = self._last_bin(bins, squares, room, self._squares.sum() - goal)
        if at_least_one:
            last = max(last, 0)
        wanted = np.flatnonzero(bins <= last)
        is_singular = (self._exponents[mesh.cells[wanted]] < 1).any(axis=1)
        needs_several = bins[wanted] <= last - self._drop
        for urgent in (is_singular, needs_several):
            if urgent.any():
                return wanted[urgent], False
        return wanted, True

    def _last_bin(self, bins: np.ndarray, squares: np.ndarray, room: float, excess: float) -> int:
        """The last bin to refine, again and again while children still fall into those up to it.

        That adds at most `room` cells, and removes little more than the `excess` of the squares.
        """
        if not excess > 0:
            return -1
        children = 2**self._dim
        # Conformity cuts about those edges whose two ends lie in marked cells.
        cells = self._refiner.arrays.cells
        at_vertex = np.full(len(self._exponents), _MOST_BINS, np.int32)
        for corner in cells.T:
            np.minimum.at(at_vertex, corner, bins)
        edges = [np.maximum(a, b) for a, b in combinations(at_vertex.take(cells.T), 2)]

        def by_bin(weights: np.ndarray | None) -> np.ndarray:
            sums = [np.bincount(edge, weights, _MOST_BINS + 1)[:-1] for edge in edges]
            return np.mean(sums, axis=0)

        cut_cells = by_bin(None)
        cut_squares = by_bin(squares)
        # The children of a cell keep this share of its square, and are cut again in their own bin.
        kept = children * 2 ** (-self._drop / _BINS)
        for start in range(self._drop, _MOST_BINS, self._drop):
            again = slice(start, start + self._drop)
            before = slice(start - self._drop, min(start, _MOST_BINS - self._drop))
            cut_cells[again] += children * cut_cells[before]
            cut_squares[again] += kept * cut_squares[before]
        last_that_fits = (
            np.searchsorted((children - 1) * cut_cells.cumsum(), room, side="right") - 1
        )
        first_that_suffices = np.searchsorted((1 - kept) * cut_squares.cumsum(), excess)
        return int(min(last_that_fits, first_that_suffices))

    def _inherit(self, parents: np.ndarray) -> None:
        """Carry the forecast over to the mesh that has just been refined."""
        mesh = self._refiner.arrays
        self._volumes = np.abs(signed_volumes(mesh.points, mesh.cells))
        ratios = self._volumes / np.bincount(parents, self._volumes)[parents]
        inherited = self._squares[parents]
        if self._kink_shares is not None:
            self._kink_shares = self._kink_shares[parents]
        fall = ratios ** (1 + 2 * self._orders.indicator / self._dim)
        if self._kinks is None:
            self._squares = inherited * fall
        else:
            smooth = np.maximum(inherited - self._kinks.squares[parents], 0)
            self._kinks = self._kinks.refined(self._refiner.coarse, mesh, parents, self._volumes)
            self._squares = smooth * fall + self._kinks.squares
        self._exponents = self._exponents_on(mesh, parents)

        # The children at a singular point keep (their share of the volume)^λ of their parent's.
        least = reduce(np.minimum, self._exponents.take(mesh.cells.T))
        near = np.flatnonzero(least < 1)
        share = np.bincount(parents[near], ratios[near])[parents[near]]
        power = np.maximum(least[near], _LEAST_EXPONENT) + self._orders.singular
        singular = inherited[near] * share**power * ratios[near] / share
        self._squares[near] = np.maximum(self._squares[near], singular)

    def _exponents_on(self, mesh: MeshArrays, parents: np.ndarray) -> np.ndarray:
        """A new vertex is smooth, unless it lies between two singular ones, on an edge in 3D."""
        old = self._exponents
        if self._dim == 2 or not (old < 1).any():
            return np.pad(old, (0, len(mesh.points) - len(old)), constant_values=1)
        columns = np.column_stack([old < 1, old])
        flags, values = interpolate_to_fine(self._refiner.coarse, mesh, parents, columns).T
        return np.where(flags > 0.9, np.minimum(values, 0.99), 1)
