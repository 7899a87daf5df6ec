"""Bounds that jump. A discrete control cannot follow a jump, so it keeps its stricter side."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from ..common.parallel import anywhere, largest
from ..discretisation.cut_cells import Values
from ..discretisation.patches import Patch
from ..discretisation.vertices import least_at_vertices, mean_at_vertices
from .features import Jumps

# By key, the sign with which a smaller value is stricter.
_SIGNS = {"lower": -1.0, "upper": 1.0}
# Values of one bound at one vertex that differ by more than this share of its largest are a jump.
_JUMP = 1e-6


class StrictBounds:
    """The bounds of a control, made strict where they jump.

    `smooth` has "lower" and "upper", if given, as numbers or as values at the simplices' corners.

    The two strict bounds may leave no value between them, as at the edge of a heater that both
    prescribe. Each then takes its mean instead, which keeps the total. So does a bound that would
    make the control waste a budget.
    """

    def __init__(
        self,
        patch: Patch,
        smooth: Mapping[str, Values],
        jumps: Mapping[str, Sequence[Jumps]],
        has_budget: bool,
    ) -> None:
        self._patch = patch
        self._smooth = smooth
        self._jumps = jumps
        self._has_budget = has_budget

    @cached_property
    def by_simplex(self) -> dict[str, np.ndarray]:
        """For each bound that jumps inside simplices: its value on those, and NaN on the others."""
        strict = {}
        means = {}
        for key, found in self._jumps.items():
            strict[key] = np.full(len(self._patch.sizes), np.nan)
            means[key] = strict[key].copy()
            for jumps in found:
                simplices = self._patch.index_of(jumps.labels)
                strict[key][simplices] = jumps.high if key == "lower" else jumps.low
                means[key][simplices] = jumps.mean
        for key, other in (("lower", "upper"), ("upper", "lower")):
            if key in strict and isinstance(self._smooth.get(other), float):
                # An enclosure may reach beyond the other bound, which the bound itself never does.
                sign = _SIGNS[key]
                strict[key] = sign * np.maximum(sign * strict[key], sign * self._smooth[other])
        takes_mean = np.atleast_2d(self._takes_mean(self._replaced(strict))).any(axis=0)
        return {key: np.where(takes_mean, means[key], strict[key]) for key in strict}

    @cached_property
    def at_corners(self) -> dict[str, Values]:
        """`smooth`, with the values of `by_simplex` in their places."""
        return self._replaced(self.by_simplex)

    @cached_property
    def has_jumps(self) -> bool:
        """Whether a bound jumps anywhere, in simplices or between them."""
        comm = self._patch.spaces.comm
        if any(anywhere(comm, ~np.isnan(values)) for values in self.by_simplex.values()):
            return True
        spreads = (
            -self._least(-values) - self._least(values) > self._tolerance(values)
            for values in self._varying.values()
        )
        return any(anywhere(comm, spread) for spread in spreads)

    def at_vertices(self, nodal: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The strictest value around each owned vertex, for a control that is continuous.

        `nodal` has the bounds' own values at those vertices.
        """
        strict = {
            key: _SIGNS[key] * self._least(_SIGNS[key] * values)
            for key, values in self._varying.items()
        }
        takes_mean = self._takes_mean({**self._smooth, **strict})
        found = {}
        for key, values in self._varying.items():
            mean = mean_at_vertices(
                self._patch.spaces, self._nodes, values, self._patch.sizes[self._patch.acting]
            )
            chosen = np.where(takes_mean, mean, strict[key])
            is_own = np.isinf(chosen) | (np.abs(chosen - nodal[key]) <= self._tolerance(values))
            found[key] = np.where(is_own, nodal[key], chosen)
        return found

    def _takes_mean(self, bounds: Mapping[str, Values]) -> np.ndarray:
        lower = np.asarray(bounds.get("lower", -np.inf))
        upper = np.asarray(bounds.get("upper", np.inf))
        return (lower > upper) | (self._has_budget & ((lower > 0) | (upper < 0)))

    def _replaced(self, by_simplex: Mapping[str, np.ndarray]) -> dict[str, Values]:
        replaced = {
            key: np.where(np.isnan(values), self._smooth[key], values)
            for key, values in by_simplex.items()
        }
        return {**self._smooth, **replaced}

    @cached_property
    def _nodes(self) -> np.ndarray:
        return self._patch.corner_nodes[:, self._patch.acting]

    @cached_property
    def _varying(self) -> dict[str, np.ndarray]:
        """At the corners of the simplices where the control acts."""
        return {
            key: values[:, self._patch.acting]
            for key, values in self.at_corners.items()
            if isinstance(values, np.ndarray)
        }

    def _least(self, values: np.ndarray) -> np.ndarray:
        return least_at_vertices(self._patch.spaces, self._nodes, values)

    def _tolerance(self, values: np.ndarray) -> float:
        return _JUMP * largest(self._patch.spaces.comm, np.abs(values))
