"""The features of a problem's formulas that quadrature would miss on one mesh."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..common.parallel import total
from ..discretisation.measures import Place
from ..discretisation.patches import Patch, patch_of
from ..discretisation.spaces import Spaces
from ..features.program import Program
from ..features.search import Features, best_quadratics, features_on, means_of, rough_simplices
from ..features.survey import Surveyor, can_be_rough
from ..geometry.arrays import format_point
from ..inputs.expressions import Formula

# A bound from a file jumps in a simplex where a linear function misses this share of its range.
_SAMPLED_JUMP = 0.25
# Such a simplex is sampled on a lattice with this many steps along an edge.
_LATTICE = 8
# The lattice keeps off the facets by this share of a step, since a jump along one is none inside.
_INSET = 1e-3


@dataclass(frozen=True)
class Jumps:
    """The simplices in which a bound jumps, by their patch's labels, with its range and mean."""

    labels: np.ndarray
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray


@dataclass(frozen=True)
class Rough:
    """A formula's `features` on a `patch`. The search took the corners in the given `order`."""

    key: str
    patch: Patch
    features: Features
    order: np.ndarray

    @property
    def cells(self) -> np.ndarray:
        return self.patch.cells[self.features.simplices]

    @property
    def mean(self) -> np.ndarray:
        return means_of(self.features.moments, self.patch.dim)

    @property
    def oscillation(self) -> np.ndarray:
        """By cell, the integral of the square of what the best quadratics miss."""
        return self._integrals(self.features.rest)

    @property
    def detail(self) -> np.ndarray:
        """Each cell's part in the share of the formula that the best quadratics miss."""
        features = self.features
        scale = features.ceiling - features.floor
        # A positive datum matters in proportion to its own size.
        scale = np.where(features.low > 0, np.minimum(self.mean, scale), scale)
        share = features.rest / np.where(features.rest > 0, scale**2 + features.rest, 1)
        return self._integrals(share) / self.patch.size

    @property
    def jumps(self) -> Jumps:
        features = self.features
        own = features.jumps
        labels = self.patch.labels[features.simplices[own]]
        return Jumps(labels, features.floor[own], features.ceiling[own], self.mean[own])

    def standing_in_for(self, expression: Expr) -> Expr:
        """The formula's best quadratic on the rough simplices, and its `expression` elsewhere.

        That has the formula's own integral against any quadratic, so loads and matrices in P1 are
        exact.
        """
        patch = self.patch
        simplices = self.features.simplices
        nodes = patch.nodes(2)
        values = np.zeros((len(patch.sizes), len(nodes)))
        ordered_nodes = nodes.T[self.order].swapaxes(1, 2)
        values[simplices] = best_quadratics(self.features.moments, ordered_nodes)
        is_rough = np.zeros((len(patch.sizes), 1))
        is_rough[simplices] = 1
        quadratics = patch.function(2, values)
        return ufl.conditional(patch.function(0, is_rough) > 0.5, quadratics, expression)

    def _integrals(self, means: np.ndarray) -> np.ndarray:
        sizes = self.patch.sizes[self.features.simplices]
        return np.bincount(self.cells, sizes * means, self.patch.spaces.cell_count).astype(float)


class FeatureSearch:
    """Searches formulas for features, and keeps what it `found`. Its methods are collective."""

    def __init__(
        self, spaces: Spaces, parameters: Mapping[str, float], effort: float = 1.0
    ) -> None:
        self._spaces = spaces
        self._effort = effort
        self._parameters = parameters
        self.found: list[Rough] = []

    def search(self, formula: Formula, key: str, place: Place) -> Rough | None:
        """Find a formula's features in a place. None if it is smooth on any mesh.

        A formula with parameters never counts as smooth, and its result may have no simplex. So the
        forms, and their kernels, are the same on every level and for every value of a parameter.
        """
        program = Program(formula, self._parameters)
        if not can_be_rough(program):
            return None
        surveyor = Surveyor(program, self._box)
        if surveyor.finds_nothing and not program.has_parameters:
            return None
        patch = patch_of(self._spaces, place)
        corners = patch.corner_points
        rough = rough_simplices(surveyor, corners[..., patch.acting])
        simplices = np.arange(len(patch.sizes))[patch.acting][rough]
        # The order of a simplex's corners changes with the number of ranks. The results must not.
        order = np.lexsort(corners[..., simplices], axis=0)
        ordered = np.take_along_axis(corners[..., simplices], order[None], axis=1)
        features = features_on(
            surveyor,
            simplices,
            ordered,
            patch.sizes[simplices],
            partial(total, self._spaces.comm),
            self._effort,
        )
        self.found.append(Rough(key, patch, features, order))
        return self.found[-1]

    @property
    def hiding(self) -> np.ndarray:
        """Whether each cell hides a feature that is far smaller than itself."""
        flags = np.zeros(self._spaces.cell_count, bool)
        for rough in self.found:
            flags[rough.cells[rough.features.hides]] = True
        return flags

    @property
    def hidden_feature(self) -> str | None:
        """One such feature's key and place, for a message."""
        comm = self._spaces.comm
        for rough in self.found:
            features = rough.features
            missed = (features.rest * rough.patch.sizes[features.simplices])[features.hides]
            own = zip(missed.tolist(), features.places.T[features.hides].tolist(), strict=True)
            worst = comm.allreduce(sorted(own)[-1:])
            if worst:
                return f"{rough.key} near {format_point(max(worst)[1], self._spaces.extent)}"
        return None

    def lowest(self, key: str) -> np.ndarray:
        """By cell, the least value found for a key or its table's entries, or else infinity."""
        values = np.full(self._spaces.cell_count, np.inf)
        for rough in self.found:
            if rough.key == key or rough.key.startswith(f"{key}."):
                np.fmin.at(values, rough.cells, rough.features.low)
        return values

    @cached_property
    def _box(self) -> np.ndarray:
        points = self._spaces.mesh.coordinates.dat.data_ro
        ends = self._spaces.comm.allgather(
            [points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)]
        )
        return np.array([np.min(ends, axis=0)[0], np.max(ends, axis=0)[1]])


def sampled_jumps(
    spaces: Spaces,
    function: Callable[[np.ndarray], np.ndarray],
    place: Place,
    suspects: np.ndarray,
    span: float,
) -> Jumps:
    """The jumps of a bound that is known only at points, and whose range is `span`.

    `suspects` flags the cells to look at.
    """
    patch = patch_of(spaces, place)
    simplices = np.flatnonzero(suspects[patch.cells] & (patch.acting_sizes > 0))
    steps = np.indices([_LATTICE + 1] * patch.dim).reshape(patch.dim, -1).T
    steps = steps[steps.sum(axis=1) <= _LATTICE]
    lattice = np.column_stack([_LATTICE - steps.sum(axis=1), steps]) + _INSET
    lattice /= lattice.sum(axis=1, keepdims=True)
    points = (lattice @ patch.corner_points[..., simplices]).reshape(spaces.dim, -1).T
    values = function(points).reshape(len(lattice), len(simplices))
    linear = lattice @ np.linalg.pinv(lattice) @ values
    jumps = np.abs(values - linear).max(axis=0) > _SAMPLED_JUMP * span
    values = values[:, jumps]
    labels = patch.labels[simplices[jumps]]
    return Jumps(labels, values.min(axis=0), values.max(axis=0), values.mean(axis=0))
