"""A formula that uses fields, sampled on the cells or the facets where it is used."""

from collections.abc import Mapping
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..common.errors import InputError
from ..common.parallel import total
from ..data.sources import Source
from ..discretisation.fitting import fit
from ..discretisation.measures import Region, Side
from ..discretisation.spaces import Spaces, function, nodes_of
from ..geometry.arrays import normals_of
from ..inputs.arithmetic import on_arrays
from ..inputs.expressions import COORDINATES, Formula
from ..meshes.internals import flag_nodes

# A level takes two samples for each of the data, within these limits, and a few in each simplex at least.
_FEWEST, _MOST = 50_000, 1_000_000


@dataclass(frozen=True)
class Fitted:
    """`span` is the datum's range. By cell: the integral of the square of what `field` misses, and its share."""

    field: fd.Function
    span: tuple[float, float]
    oscillation: np.ndarray
    detail: np.ndarray


class Sampling:
    def __init__(
        self,
        spaces: Spaces,
        formula: Formula,
        parameters: Mapping[str, float],
        sources: Mapping[str, Source],
        place: Region | Side | np.ndarray | None,
    ) -> None:
        self._spaces, self._formula, self._parameters, self._sources = spaces, formula, parameters, sources
        nodes, corners = nodes_of(spaces.broken(2)), np.arange(spaces.dim + 1)
        # Groups of simplices: their cells, and which of a cell's corners and nodes they have.
        if isinstance(place, Side):
            self._groups = [
                (np.flatnonzero(flags), np.delete(corners, corner), np.flatnonzero(nodes[:, corner] < 1e-12))
                for corner, flags in enumerate(place.facets.T)
            ]
        else:
            flags = place.by_cell if isinstance(place, Region) else True if place is None else place
            self._groups = [(np.flatnonzero(np.broadcast_to(flags, spaces.cell_count)), corners, np.arange(len(nodes)))]
        points, self._nodes = spaces.corner_points.swapaxes(0, 1), nodes
        self._corners = [points[cells][:, own] for cells, own, _ in self._groups]
        self._sizes = [
            np.linalg.norm(normals_of(own), axis=1) if isinstance(place, Side) else spaces.volumes[cells]
            for own, (cells, _, _) in zip(self._corners, self._groups, strict=True)
        ]
        self._size = total(spaces.comm, np.concatenate(self._sizes)) or 1.0
        vertices = [spaces.corner_nodes[own][:, cells].ravel() for cells, own, _ in self._groups]
        self._vertices = spaces.mesh.coordinates.dat.data_ro_with_halos[
            np.flatnonzero(np.bincount(np.concatenate(vertices)))
        ]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = {name: source(points) for name, source in self._sources.items()}
        return on_arrays(
            self._formula, {**self._parameters, **values, **dict(zip(COORDINATES, points.T, strict=False))}
        )

    def require_covered(self, key: str) -> None:
        comm, points = self._spaces.comm, self._vertices
        ends = np.array(sum(comm.allgather([points.min(axis=0), points.max(axis=0)] if len(points) else []), []))
        for source in self._sources.values() if len(ends) else ():
            fault = source.fault_in_covering(points, np.array([ends.min(axis=0), ends.max(axis=0)]))
            if fault := next(filter(None, comm.allgather(fault)), None):
                raise InputError(f"{source.key}: where {key} is used, the domain {fault}")

    def projected(self) -> Fitted:
        return self._fitted(None)

    def interpolated(self) -> Fitted:
        mesh = self._spaces.mesh
        space = fd.FunctionSpace(mesh, "CG", 2)
        order = np.abs(self._nodes[:, None] - nodes_of(space)).sum(axis=2).argmin(axis=1)
        numbers = space.cell_node_map().values[:, order]
        used = flag_nodes(space, np.concatenate([numbers[cells][:, own].ravel() for cells, _, own in self._groups]))
        points = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(mesh.coordinates).dat.data_ro
        field = fd.Function(space)
        field.dat.data[used] = self(points[used])
        return self._fitted(field.dat.data_ro_with_halos[numbers], field)

    def _fitted(self, given: np.ndarray | None, field: fd.Function | None = None) -> Fitted:
        spaces, count = (
            self._spaces,
            np.clip(2 * max(each.interpolant.count for each in self._sources.values()), _FEWEST, _MOST),
        )
        values, oscillation = np.zeros((spaces.cell_count, len(self._nodes))), np.zeros(spaces.cell_count)
        detail, at_vertices, found = np.zeros(spaces.cell_count), self(self._vertices), []
        ends = [np.fmin.reduce(at_vertices, initial=np.inf), np.fmax.reduce(at_vertices, initial=-np.inf)]
        for (cells, corners, own), points, sizes in zip(self._groups, self._corners, self._sizes, strict=True):
            nodal = None if given is None else given[cells][:, own]
            fitted, rest, span = fit(self, points, count * sizes / self._size, self._nodes[own][:, corners], nodal)
            values[cells[:, None], own], ends = fitted, [min(ends[0], span[0]), max(ends[1], span[1])]
            found.append((cells, sizes, fitted.mean(axis=1), rest))
        lows, highs = zip(*spaces.comm.allgather(ends), strict=True)
        low, high = (min(lows), max(highs)) if min(lows) <= max(highs) else (0.0, 0.0)
        for cells, sizes, means, rest in found:
            # A positive datum matters in proportion to its own size, and none beyond its range.
            scale = np.minimum(np.abs(means) if low > 0 else np.inf, high - low) + 1e-6 * max(high, -low)
            oscillation[cells] += sizes * rest
            detail[cells] += sizes / self._size * rest / np.where(rest > 0, scale**2 + rest, 1)
        return Fitted(function(spaces.broken(2), values) if field is None else field, (low, high), oscillation, detail)
