"""A formula that uses fields, sampled on the cells or the facets where it is used."""

from collections.abc import Mapping
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..common.errors import InputError
from ..common.parallel import total
from ..common.warning import warn
from ..data.base import Usage
from ..data.sources import Covered, Source
from ..discretisation.fitting import fit
from ..discretisation.measures import Place, Side
from ..discretisation.spaces import Spaces, function, nodes_of
from ..geometry.arrays import normals_of
from ..inputs.arithmetic import on_arrays
from ..inputs.expressions import COORDINATES, Formula, Name
from ..meshes.internals import exterior_facets, flag_nodes
from .coverage import Footprint

# A level takes two samples for each of the data, within these limits. Each simplex gets a few.
_FEWEST_SAMPLES = 50_000
_MOST_SAMPLES = 1_000_000
# Detail below this share of a datum's size counts as small, however small the datum's range is.
_NEGLIGIBLE = 1e-6
# The keys whose values are values of the state.
_LIKE_STATE = ("target", "dirichlet", "ambient")


@dataclass(frozen=True)
class Fitted:
    """A `field` that fits a datum, whose range is the `span`.

    By cell, `oscillation` is the integral of the square of what it misses, and `detail` the share.
    """

    field: fd.Function
    span: tuple[float, float]
    oscillation: np.ndarray
    detail: np.ndarray


@dataclass(frozen=True)
class _Simplices:
    """Some `cells`, or the same facet of each, as some of a cell's `corners` and quadratic `nodes`.

    `points` has the corners' coordinates, in the shape (simplices, corners, dim).
    """

    cells: np.ndarray
    corners: np.ndarray
    nodes: np.ndarray
    points: np.ndarray
    sizes: np.ndarray


def _cells(spaces: Spaces, flags: np.ndarray | bool) -> _Simplices:
    cells = np.flatnonzero(np.broadcast_to(flags, spaces.cell_count))
    nodes = np.arange(len(nodes_of(spaces.broken(2))))
    points = spaces.corner_points.swapaxes(0, 1)[cells]
    return _Simplices(cells, np.arange(spaces.dim + 1), nodes, points, spaces.volumes[cells])


def _facets(spaces: Spaces, flags: np.ndarray) -> list[_Simplices]:
    """The flagged facets, grouped by the corner of their cell that lies opposite."""
    groups = []
    for opposite in range(spaces.dim + 1):
        cells = np.flatnonzero(flags[:, opposite])
        corners = np.delete(np.arange(spaces.dim + 1), opposite)
        nodes = np.flatnonzero(nodes_of(spaces.broken(2))[:, opposite] < 1e-12)
        points = spaces.corner_points.swapaxes(0, 1)[cells][:, corners]
        groups.append(
            _Simplices(cells, corners, nodes, points, np.linalg.norm(normals_of(points), axis=1))
        )
    return groups


def _total_size(spaces: Spaces, groups: list[_Simplices]) -> float:
    return total(spaces.comm, np.concatenate([group.sizes for group in groups]))


class Sampling:
    """Samples a formula in the `place` where it is used. Its methods are collective."""

    def __init__(
        self,
        spaces: Spaces,
        formula: Formula,
        parameters: Mapping[str, float],
        sources: Mapping[str, Source],
        place: Place,
    ) -> None:
        self._spaces = spaces
        self._formula = formula
        self._parameters = parameters
        self._nodes = nodes_of(spaces.broken(2))
        self._side = place if isinstance(place, Side) else None
        self._groups = (
            _facets(spaces, self._side.facets) if self._side else [_cells(spaces, place.cells)]
        )
        self._size = _total_size(spaces, self._groups) or 1.0
        numbers = [
            spaces.corner_nodes[group.corners][:, group.cells].ravel() for group in self._groups
        ]
        distinct = np.flatnonzero(np.bincount(np.concatenate(numbers)))
        self._vertices = spaces.mesh.coordinates.dat.data_ro_with_halos[distinct]

        self._footprint = self._make_footprint()
        self._coverages = {}
        if not self._footprint.is_empty:
            self._coverages = {
                name: self._footprint.coverage(source) for name, source in sources.items()
            }
        self._sources = {
            **sources,
            **{name: coverage.source for name, coverage in self._coverages.items()},
        }

    def _make_footprint(self) -> Footprint:
        spaces = self._spaces
        area = _total_size(spaces, _facets(spaces, exterior_facets(spaces.mesh)))
        usage = Usage(
            on_side=self._side is not None,
            thickness=2 * spaces.volume / area if area else spaces.extent,
        )
        corners = np.concatenate([group.points for group in self._groups])
        sizes = np.concatenate([group.sizes for group in self._groups])
        return Footprint(spaces.comm, corners, sizes, self._vertices, usage)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        fields = {name: source(points) for name, source in self._sources.items()}
        coordinates = dict(zip(COORDINATES, points.T, strict=False))
        return on_arrays(self._formula, {**self._parameters, **fields, **coordinates})

    def require_covered(self, key: str) -> None:
        """Refuse fields that do not cover the place. Each notes its share for `key`, once."""
        use = key
        if self._side is not None and not key.startswith(self._side.key):
            use = f"{key} on {self._side.key}"
        for coverage in self._coverages.values():
            source = coverage.source
            self._footprint.require_near(source, key)
            if use in source.uses:
                continue
            self._check_unit(source, key)
            self._footprint.require_enough(coverage, key)
            self._footprint.check_extrusion(coverage, key)
            source.uses[use] = Covered(coverage.share, source.interpolant.notes)
            if source.interpolant.doubt:
                warn("data", f"{source.key}: where {key} is used, {source.interpolant.doubt}.")

    def _check_unit(self, source: Source, key: str) -> None:
        """Refuse temperatures on another scale than the state's, unless a formula may mend them."""
        if source.conflict is None:
            return
        fault = f"{source.key}: {source.conflict}. Temperatures are not converted"
        is_like_state = any(part in _LIKE_STATE for part in key.split("."))
        if is_like_state and isinstance(self._formula, Name):
            raise InputError(
                f"{fault}, so {key} cannot take them as they are. "
                'Convert them in its formula, as "measured - 273.15" does from K to °C.'
            )
        warn("data", f"{fault}, so the formula for {key} has to do that.")

    def projected(self) -> Fitted:
        """The formula as the best quadratic on each simplex."""
        return self._fitted(None)

    def interpolated(self) -> Fitted:
        """The formula as the continuous quadratic that has its values at the nodes."""
        mesh = self._spaces.mesh
        space = fd.FunctionSpace(mesh, "CG", 2)
        # Each cell's nodes in this space, in the order that the broken space has.
        order = np.abs(self._nodes[:, None] - nodes_of(space)).sum(axis=2).argmin(axis=1)
        numbers = space.cell_node_map().values[:, order]
        of_groups = [numbers[each.cells][:, each.nodes].ravel() for each in self._groups]
        used = flag_nodes(space, np.concatenate(of_groups))
        coordinates = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
        points = coordinates.interpolate(mesh.coordinates).dat.data_ro
        field = fd.Function(space)
        field.dat.data[used] = self(points[used])
        return self._fitted(field.dat.data_ro_with_halos[numbers], field)

    def _fitted(self, given: np.ndarray | None, field: fd.Function | None = None) -> Fitted:
        """Sample the formula and fit it, unless a `field` is `given` by its values in each cell."""
        spaces = self._spaces
        data_count = max(source.interpolant.count for source in self._sources.values())
        sample_count = np.clip(2 * data_count, _FEWEST_SAMPLES, _MOST_SAMPLES)
        values = np.zeros((spaces.cell_count, len(self._nodes)))
        at_vertices = self(self._vertices)
        low = np.fmin.reduce(at_vertices, initial=np.inf)
        high = np.fmax.reduce(at_vertices, initial=-np.inf)
        fits = []
        for group in self._groups:
            nodal = None if given is None else given[group.cells][:, group.nodes]
            nodes = self._nodes[group.nodes][:, group.corners]
            fitted, rest, span = fit(
                self, group.points, sample_count * group.sizes / self._size, nodes, nodal
            )
            values[group.cells[:, None], group.nodes] = fitted
            low = min(low, span[0])
            high = max(high, span[1])
            fits.append((group, fitted.mean(axis=1), rest))
        low = min(spaces.comm.allgather(low))
        high = max(spaces.comm.allgather(high))
        if low > high:  # The place is empty.
            low = high = 0.0

        oscillation = np.zeros(spaces.cell_count)
        detail = np.zeros(spaces.cell_count)
        for group, means, rest in fits:
            # A positive datum matters in proportion to its own size, and none beyond its range.
            own_size = np.abs(means) if low > 0 else np.inf
            scale = np.minimum(own_size, high - low) + _NEGLIGIBLE * max(high, -low)
            share = rest / np.where(rest > 0, scale**2 + rest, 1)
            oscillation[group.cells] += group.sizes * rest
            detail[group.cells] += group.sizes / self._size * share
        if field is None:
            field = function(spaces.broken(2), values)
        return Fitted(field, (low, high), oscillation, detail)
