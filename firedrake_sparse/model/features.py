"""The features of a problem's formulas on one mesh: where quadrature would miss them, and what stands in there."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..common.parallel import total
from ..discretisation.measures import Region, Side
from ..discretisation.patches import Cells, Facets, Patch
from ..discretisation.spaces import Spaces
from ..features.program import Program
from ..features.search import Features, best_quadratics, features_on, means_of, rough_simplices
from ..features.survey import Surveyor, can_be_rough
from ..geometry.arrays import format_point
from ..inputs.expressions import Formula

# Where a datum is used, if not everywhere. An array flags cells.
Place = Region | Side | np.ndarray | None

# A bound from a file jumps in a simplex where a linear function misses this share of its whole range.
_SAMPLED_JUMP = 0.25
# Such a simplex is sampled on a lattice with this many steps along an edge.
_LATTICE = 8


@dataclass(frozen=True)
class Jumps:
    """The simplices in which a bound jumps, with its range and its mean in each.

    A simplex is a cell, or the facet `opposite` one of that cell's corners.
    """

    cells: np.ndarray
    opposite: np.ndarray | None
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray


@dataclass(frozen=True)
class Rough:
    """A formula's `features` on a `patch`. The search took each simplex's corners in the given `order`."""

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
        simplices = features.simplices[own]
        opposite = self.patch.opposite[simplices] if isinstance(self.patch, Facets) else None
        return Jumps(
            self.cells[own], opposite, features.floor[own], features.ceiling[own], self.mean[own]
        )

    def standing_in_for(self, expression: Expr) -> Expr:
        """The formula's best quadratic on the rough simplices, and its `expression` elsewhere.

        That has the formula's own integral against any quadratic, so loads and matrices in P1 are exact.
        """
        patch = self.patch
        simplices = self.features.simplices
        nodes = patch.nodes(2)
        values = np.zeros((len(patch.sizes), len(nodes)))
        values[simplices] = best_quadratics(
            self.features.moments, nodes.T[self.order].swapaxes(1, 2)
        )
        is_rough = np.zeros((len(patch.sizes), 1))
        is_rough[simplices] = 1
        return ufl.conditional(
            patch.function(0, is_rough) > 0.5, patch.function(2, values), expression
        )

    def _integrals(self, means: np.ndarray) -> np.ndarray:
        sizes = self.patch.sizes[self.features.simplices]
        return np.bincount(self.cells, sizes * means, self.patch.spaces.cell_count).astype(float)


class FeatureSearch:
    """Its methods are collective. `found` has what each search found."""

    def __init__(self, spaces: Spaces, parameters: Mapping[str, float]) -> None:
        self._spaces = spaces
        self._parameters = parameters
        self.found: list[Rough] = []

    def search(self, formula: Formula, key: str, place: Place) -> Rough | None:
        """None if the formula is smooth on any mesh, whatever the values of its parameters.

        Otherwise the result may have no simplex. So the forms, and their kernels, are the same on every level.
        """
        program = Program(formula, self._parameters)
        if not can_be_rough(program):
            return None
        surveyor = Surveyor(program, self._box)
        if surveyor.finds_nothing and not program.has_parameters:
            return None
        patch, used = _simplices_of(self._spaces, place)
        corners = patch.corner_points
        rough = rough_simplices(surveyor, corners if used is None else corners[..., used])
        simplices = rough if used is None else used[rough]
        # The order of a simplex's corners changes with the number of ranks, and the results must not.
        order = np.lexsort(corners[..., simplices], axis=0)
        ordered = np.take_along_axis(corners[..., simplices], order[None], axis=1)
        features = features_on(
            surveyor, simplices, ordered, patch.sizes[simplices], partial(total, self._spaces.comm)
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
            if worst := comm.allreduce(sorted(own)[-1:]):
                return f"{rough.key} near {format_point(max(worst)[1], self._spaces.extent)}"
        return None

    def lowest(self, key: str) -> np.ndarray:
        """By cell, the least value that was found for a key or an entry of its table. Infinity stands for none."""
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
    """For a bound that is known only at points. `suspects` flags the cells to look at, and `span` is its range."""
    patch, used = _simplices_of(spaces, place)
    simplices = np.flatnonzero(suspects[patch.cells])
    if used is not None:
        simplices = np.intersect1d(simplices, used)
    steps = np.indices([_LATTICE + 1] * patch.dim).reshape(patch.dim, -1).T
    steps = steps[steps.sum(axis=1) <= _LATTICE]
    inset = 1e-3  # A jump along a facet is no jump inside.
    lattice = np.column_stack([_LATTICE - steps.sum(axis=1), steps]) + inset
    lattice /= lattice.sum(axis=1, keepdims=True)
    points = (lattice @ patch.corner_points[..., simplices]).reshape(spaces.dim, -1).T
    values = function(points).reshape(len(lattice), len(simplices))
    linear = lattice @ np.linalg.pinv(lattice) @ values
    jumps = np.abs(values - linear).max(axis=0) > _SAMPLED_JUMP * span
    values = values[:, jumps]
    opposite = patch.opposite[simplices[jumps]] if isinstance(patch, Facets) else None
    return Jumps(
        patch.cells[simplices[jumps]],
        opposite,
        values.min(axis=0),
        values.max(axis=0),
        values.mean(axis=0),
    )


def _simplices_of(spaces: Spaces, place: Place) -> tuple[Patch, np.ndarray | None]:
    """A patch, and the indices of the place's simplices in it unless they are all."""
    if isinstance(place, Side):
        return Facets(spaces, place), None
    flags = place.by_cell if isinstance(place, Region) else place
    return Cells(spaces, Region(spaces.mesh)), np.flatnonzero(flags) if isinstance(
        flags, np.ndarray
    ) else None
