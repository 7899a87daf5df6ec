"""`[limits]` on one mesh: bounds on the state at vertices, and the penalty that keeps them."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..common.errors import InputError
from ..common.parallel import anywhere, dot, largest, total
from ..discretisation.fields import require
from ..discretisation.patches import Patch, patch_of
from ..discretisation.samples import Samples, range_of
from ..discretisation.spaces import Spaces, function
from ..discretisation.stacks import unstacked
from ..discretisation.vertices import least_at_vertices, sum_at_vertices
from ..inputs.limits import Limit
from .data import Data, Use
from .dirichlet import DirichletNodes
from .loads import StrongLoad
from .places import named_region, named_side

# A limit is met if the state passes it by no more than this share of the state's range, nor by more
# than the second share of the band's width.
_OF_RANGE = 0.002
_OF_WIDTH = 0.05
# This share of the state is what the solvers leave.
_ROUNDING = 1e-7
# The mesh is refined for the vertices that are within so many tolerances of a limit.
_NEAR = 10

SIGNS = {"lower": -1, "upper": 1}


class Penalty(NamedTuple):
    """½ Σ weights (y − targets)² over the owned vertices, by `weights` and weights · targets."""

    weights: np.ndarray
    loads: np.ndarray


@dataclass(frozen=True)
class Bounds:
    """An entry for each owned vertex of each lower or upper bound: signs (y − values) ≤ 0.

    `owners` has its limit's index. A bound's `weights` are the vertices' shares of its place.
    `widths` are those of the band, or infinite.
    """

    owners: np.ndarray
    nodes: np.ndarray
    signs: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    widths: np.ndarray


class Limits:
    """A problem's limits, which may be none. A `state` is its values at the owned vertices.

    All methods but `excess` and `scatter` are collective.
    """

    _state_range: float | None = None

    def __init__(
        self, given: Mapping[str, Limit], spaces: Spaces, data: Data, dirichlet: DirichletNodes
    ) -> None:
        self.names = list(given)
        self._spaces = spaces
        self._comm = spaces.comm
        fixed = dirichlet.fixed
        self._size = len(fixed)
        columns = [[np.empty(0, int)] * 3 + [np.empty(0)] * 3]
        for index, (name, limit) in enumerate(given.items()):
            for nodes, *others in _bounds_of(f"limits.{name}", limit, spaces, data, fixed):
                columns.append([np.full(len(nodes), index), nodes, *others])
        self.bounds = Bounds(*map(np.concatenate, zip(*columns, strict=True)))
        self.is_free = ~fixed[self.bounds.nodes]

    def over_range(self, state_range: float) -> "Limits":
        """The same limits, whose tolerances follow this range and not the state's own."""
        other = copy(self)
        other._state_range = state_range
        return other

    def __bool__(self) -> bool:
        return bool(self.names)

    def excess(self, state: np.ndarray) -> np.ndarray:
        """By how much the state passes each entry's bound. It is negative where there is room."""
        bounds = self.bounds
        return bounds.signs * (state[bounds.nodes] - bounds.values)

    def tolerances(self, state: np.ndarray) -> np.ndarray:
        """The excess up to which each entry counts as met."""
        of_range = _OF_RANGE * (self._state_range or range_of(self._comm, state))
        rounding = _ROUNDING * largest(self._comm, np.abs(state))
        return np.minimum(of_range, _OF_WIDTH * self.bounds.widths) + rounding

    def are_met(self, state: np.ndarray) -> bool:
        return not anywhere(self._comm, self.excess(state) > self.tolerances(state))

    def most_by_limit(self, values: np.ndarray) -> np.ndarray:
        """For each limit, the largest of its entries' values, or 0 if that is larger."""
        most = np.zeros(len(self.names))
        np.maximum.at(most, self.bounds.owners, values)
        return np.max(self._comm.allgather(most), axis=0)

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """The sum of the entries' values at each owned vertex."""
        return np.bincount(self.bounds.nodes, values, self._size).astype(float)

    def nearest_level(self, level: float) -> float:
        """The level, moved to between the means of the lower and of the upper bounds."""
        bounds = self.bounds
        for sign in SIGNS.values():
            weights = bounds.weights * (bounds.signs == sign)
            count = total(self._comm, weights)
            if count:
                mean = dot(self._comm, weights, bounds.values) / count
                level = sign * min(sign * level, sign * mean)
        return level

    # The penalty γ/2 Σ weights (overshoot)₊², by which a free control keeps the limits.

    def overshoot(self, state: np.ndarray) -> np.ndarray:
        """The part of the excess that a control could remove."""
        return np.where(self.is_free, self.excess(state) - self._forced(state), 0.0)

    def penalty(self, state: np.ndarray, gamma: float) -> Penalty:
        """The quadratic that equals the penalty while the same entries overshoot as now."""
        bounds = self.bounds
        weights = gamma * bounds.weights * (self.overshoot(state) > 0)
        targets = bounds.values + bounds.signs * self._forced(state)
        return Penalty(self.scatter(weights), self.scatter(weights * targets))

    def square(self, state: np.ndarray) -> float:
        """Σ weights (overshoot)₊²."""
        return dot(self._comm, self.bounds.weights, self.overshoot(state).clip(0) ** 2)

    def multiplier(self, state: np.ndarray, gamma: float) -> np.ndarray:
        """The penalty's gradient, which is the limits' load on the adjoint."""
        bounds = self.bounds
        return self.scatter(gamma * bounds.weights * bounds.signs * self.overshoot(state).clip(0))

    # Their part in the indicators.

    def emphasis(self, state: np.ndarray) -> np.ndarray:
        """A load of 1 for each limit that is nearly reached, spread around its worst places."""
        bounds = self.bounds
        excess = self.excess(state)
        reach = np.minimum(_NEAR * self.tolerances(state), bounds.widths / 2)
        closeness = (excess - self.most_by_limit(excess)[bounds.owners] + reach).clip(0)
        shares = bounds.weights * closeness * self.is_free
        sums = self._comm.allreduce(np.bincount(bounds.owners, shares, len(self.names)) * 1.0)
        return self.scatter(bounds.signs * shares / np.where(sums > 0, sums, 1)[bounds.owners])

    def as_point_sources(self, load: np.ndarray) -> StrongLoad:
        """A load at the vertices, each of which shares its square among its cells."""
        spaces = self._spaces
        cell_counts = sum_at_vertices(spaces, spaces.corner_nodes, np.ones(1))
        squares = function(spaces.linear, load**2 / cell_counts)
        return StrongLoad(point_squares=spaces.at_corners(squares).sum(axis=0))

    def _forced(self, state: np.ndarray) -> np.ndarray:
        """For each entry, the excess that Dirichlet values force on its bound somewhere."""
        bounds = self.bounds
        forced = np.zeros(len(bounds.nodes))
        excess = self.excess(state)
        for sign in SIGNS.values():
            own = bounds.signs == sign
            forced += own * self.most_by_limit(excess * (own & ~self.is_free))[bounds.owners]
        return forced


class StackedLimits(Limits):
    """The limits of several slices, for their stacked states. Each weighs as its slice does."""

    def __init__(self, parts: Sequence[Limits], shares: np.ndarray) -> None:
        self._parts = parts
        self._comm = parts[0]._comm
        self._size = len(parts) * parts[0]._size
        self.names = [name for part in parts for name in part.names]
        moved = [
            replace(
                part.bounds,
                owners=part.bounds.owners + index * len(part.names),
                nodes=part.bounds.nodes * len(parts) + index,
                weights=part.bounds.weights * shares[index],
            )
            for index, part in enumerate(parts)
        ]
        columns = zip(*(vars(each).values() for each in moved), strict=True)
        self.bounds = Bounds(*map(np.concatenate, columns))
        self.is_free = np.concatenate([part.is_free for part in parts])

    def tolerances(self, state: np.ndarray) -> np.ndarray:
        slices = zip(self._parts, unstacked(state, len(self._parts)), strict=True)
        return np.concatenate([part.tolerances(own) for part, own in slices])


class LimitsOverTime(StackedLimits):
    """Their tolerances follow the state's range over the whole run. An instant may have none."""

    tolerances = Limits.tolerances


def _bounds_of(
    key: str, limit: Limit, spaces: Spaces, data: Data, fixed: np.ndarray
) -> list[tuple[np.ndarray, ...]]:
    """The nodes, signs, values, weights and widths of each of a limit's bounds."""
    if limit.boundary is None:
        patch = patch_of(spaces, named_region(spaces, limit.region, f"{key}.region"))
    else:
        patch = patch_of(spaces, named_side(spaces, limit.boundary, f"{key}.boundary"))
    sizes = sum_at_vertices(spaces, patch.corner_nodes, patch.acting_sizes)
    size = total(spaces.comm, sizes)
    if not size:
        raise InputError(f"{key}: its place has no part in the mesh.")
    nodes = np.flatnonzero(sizes)

    values = {}
    for side, sign in SIGNS.items():
        datum = getattr(limit, side)
        if datum is not None:
            values[sign] = _tightest(datum, f"{key}.{side}", sign, patch, data)[nodes]
    widths = values[1] - values[-1] if len(values) == 2 else np.full(len(nodes), np.inf)
    # A band may close where the state is given.
    is_closed = np.zeros(len(sizes))
    is_closed[nodes] = (widths <= 0) & ~fixed[nodes]
    is_open = ~spaces.at_corners(function(spaces.linear, is_closed)).any(axis=0)
    require(spaces, is_open, f"{key}.lower: must be less than upper, but is not")
    return [
        (nodes, np.full(len(nodes), sign), own, sizes[nodes] / size, widths)
        for sign, own in values.items()
    ]


def _tightest(datum: object, key: str, sign: int, patch: Patch, data: Data) -> np.ndarray:
    """A bound's values at the owned vertices. Where it jumps, the stricter side counts."""
    spaces = patch.spaces
    expression = data(datum, key, Use.VALUE, patch.place)
    at_corners = patch.of_corners(Samples(spaces, {key: expression}, 1).values[key].T)
    is_faulty = np.zeros(len(patch.sizes))
    is_faulty[patch.acting] = ~np.isfinite(at_corners[:, patch.acting]).all(axis=0)
    require(spaces, patch.by_cell(is_faulty) == 0, f"{key}: is not finite")
    nodes = patch.corner_nodes[:, patch.acting]
    return sign * least_at_vertices(spaces, nodes, sign * at_corners[:, patch.acting])
