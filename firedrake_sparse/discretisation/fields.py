"""Turn users' data into UFL on a mesh, and into cellwise linear fields that are cheap to use."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes as uc
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from ..errors import InputError
from ..expressions import parse, to_ufl
from ..meshes.arrays import format_point
from ..meshes.plex import cells_in, tags
from ..meshes.tags import numbers_of
from ..parallel import anywhere, total
from ..problem import DEFAULT, Datum, Tag, constant_value
from .cut_cells import mean_square
from .quadrature import DATA_DEGREE, HIGH_DEGREE, cell_measure
from .spaces import Spaces, function

# A cell is integrated again, to high degree, where a datum departs from linear by this share of its typical size.
_UNRESOLVED = 1e-2


def as_ufl(datum: Datum, key: str, mesh: fd.MeshGeometry) -> Any:
    """The datum on a mesh. A number becomes a Constant, so that a new value needs no new kernel."""
    if (value := constant_value(datum, key)) is not None:
        return fd.Constant(value)
    x = fd.SpatialCoordinate(mesh)
    if isinstance(datum, str):
        return to_ufl(parse(datum, key), x, key)
    try:
        expression = ufl.as_ufl(datum if isinstance(datum, ufl.core.expr.Expr) else datum(x))
    except (ValueError, TypeError, IndexError) as error:
        raise InputError(f"{key}: the function gave no UFL expression in {len(x)}D: {error}") from error
    if expression.ufl_shape:
        raise InputError(f"{key}: must be a scalar, not of shape {expression.ufl_shape}.")
    if any(domain is not mesh for domain in extract_domains(expression)):
        raise InputError(
            f"{key}: is defined on another mesh. Data that are to follow refinement must be numbers, "
            "expression strings, or functions of the coordinates."
        )
    return expression if extract_domains(expression) else fd.Constant(float(expression))


def is_constant(expression: Any) -> bool:
    return isinstance(expression, fd.Constant)


def is_cellwise_constant(expression: Any) -> bool:
    return is_constant(expression) or (isinstance(expression, fd.Function) and expression.ufl_element().degree() == 0)


def within(region: fd.Function | None, expression: Any) -> Any:
    """The expression where a region's indicator is 1, and zero elsewhere, even if it is not finite there."""
    return expression if region is None else ufl.conditional(region > 0.5, expression, 0.0)


def from_inside(spaces: Spaces, expression: Any) -> Any:
    """The expression's limit from inside each cell, which matters where it jumps along a facet."""
    x = fd.SpatialCoordinate(spaces.mesh)
    return ufl.replace(expression, {x: x + 1e-9 * (spaces.centroids - x)})


def region_indicator(spaces: Spaces, region: Tag | Sequence[Tag], key: str) -> fd.Function:
    inside = cells_in(spaces.mesh, numbers_of(spaces.mesh, "region", region, key))
    return function(spaces.constant, inside[: spaces.cell_count])


def coefficient(spaces: Spaces, datum: Datum | Mapping[Tag, Datum], key: str) -> Any:
    """A datum, or a table of data by region, as one expression."""
    if not isinstance(datum, Mapping):
        return as_ufl(datum, key, spaces.mesh)
    regions = {tag: region_indicator(spaces, tag, f"{key}.{tag}").dat.data_ro > 0 for tag in datum if tag != DEFAULT}
    covered = sum(regions.values(), np.zeros(spaces.cell_count, int))
    if anywhere(spaces.comm, covered > 1):
        twice = [str(tag) for tag, inside in regions.items() if anywhere(spaces.comm, covered[inside] > 1)]
        raise InputError(f"{key}: the regions {', '.join(twice)} overlap, so some cells have two values.")
    if DEFAULT in datum:
        regions[DEFAULT] = covered == 0
    elif anywhere(spaces.comm, covered == 0):
        known = ", ".join(name or str(number) for number, name in tags(spaces.mesh, "region")) or "none"
        raise InputError(f"{key}: the table leaves some cells without a value. Add a default. The regions: {known}.")
    values = {tag: as_ufl(datum[tag], f"{key}.{tag}", spaces.mesh) for tag in regions}
    numbers = [float(value) * regions[tag] for tag, value in values.items() if is_constant(value)]
    expression = function(spaces.constant, sum(numbers, np.zeros(spaces.cell_count)))
    for tag, value in values.items():
        if not is_constant(value):
            expression = expression + within(function(spaces.constant, regions[tag]), value)
    return expression


@dataclass(frozen=True)
class Projected:
    """A datum g as its cellwise linear L² projection, which has g's loads, and ‖g − projection‖² by cell."""

    linear: fd.Function
    oscillation: np.ndarray
    # The cells that needed the rule of high degree.
    unresolved: np.ndarray

    def mean(self, spaces: Spaces) -> fd.Function:
        return function(spaces.constant, spaces.at_corners(self.linear).mean(axis=0))


def project(spaces: Spaces, data: Mapping[str, Any]) -> dict[str, Projected]:
    """Project data, by key. They are evaluated together, since they often share their costliest terms.

    All later forms use the projections, so their kernels are the same for every problem.
    """
    corners, count = spaces.dim + 1, spaces.cell_count
    varying = {key: datum for key, datum in data.items() if not is_constant(datum)}
    found = {
        key: (np.full((corners, count), float(datum)), np.zeros(count))
        for key, datum in data.items()
        if key not in varying
    }
    unresolved = np.empty(0, int)
    if varying:
        reference = uc.CellCoordinate(spaces.mesh)
        basis = [1 - sum(reference), *reference]
        integrands = [datum * factor for datum in varying.values() for factor in (*basis, datum)]

        def means(degree: int, only: np.ndarray | None) -> np.ndarray:
            integrals = spaces.cell_integrals(integrands, cell_measure(spaces.mesh, degree, only))
            return np.ascontiguousarray(integrals).reshape(len(varying), corners + 1, count) / spaces.volumes

        def projections(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            for key, block in zip(varying, moments, strict=True):
                require(spaces, np.isfinite(block).all(axis=0), f"{key}: is not finite")
            linear = corners * ((corners + 1) * moments[:, :-1] - moments[:, :-1].sum(axis=1, keepdims=True))
            return linear, np.maximum(moments[:, -1] - mean_square(linear.swapaxes(0, 1)), 0)

        moments = means(max(_degree_for(datum, spaces.dim) for datum in varying.values()), None)
        linear, remainder = projections(moments)
        typical = [total(spaces.comm, square * spaces.volumes) for square in moments[:, -1]]
        limit = _UNRESOLVED**2 * np.array(typical)[:, None] / total(spaces.comm, spaces.volumes)
        unresolved = np.flatnonzero((remainder > limit).any(axis=0))
        if anywhere(spaces.comm, len(unresolved)):
            moments[..., unresolved] = means(HIGH_DEGREE[spaces.dim], unresolved)[..., unresolved]
            linear, remainder = projections(moments)
        found |= dict(zip(varying, zip(linear, remainder * spaces.volumes, strict=True), strict=True))
    return {key: Projected(function(spaces.broken_linear, found[key][0].T), found[key][1], unresolved) for key in data}


def _degree_for(datum: Any, dim: int) -> int:
    """The usual degree, or more if that integrates the square of a polynomial exactly."""

    def is_polynomial(node: Any) -> bool:
        if isinstance(node, uc.Power):
            return isinstance(node.ufl_operands[1], uc.IntValue) and int(node.ufl_operands[1]) > 0
        if isinstance(node, uc.Division):
            return isinstance(node.ufl_operands[1], uc.ScalarValue)
        return isinstance(node, uc.Sum | uc.Product | uc.Indexed | uc.Terminal)

    if all(map(is_polynomial, unique_pre_traversal(datum))):
        return min(max(2 * estimate_total_polynomial_degree(datum), DATA_DEGREE[dim]), HIGH_DEGREE[dim])
    return DATA_DEGREE[dim]


def data_loads(spaces: Spaces, datum: Any, projected: Projected, v: Any) -> list[fd.Form]:
    """Forms that add up to (g, v), by the rules that `project` used."""
    mesh = spaces.mesh
    if v.ufl_element().degree() == 1 or is_constant(datum):
        return [projected.linear * v * cell_measure(mesh, 1 + v.ufl_element().degree())]
    resolved = np.setdiff1d(np.arange(spaces.cell_count), projected.unresolved, assume_unique=True)
    rules = (DATA_DEGREE, resolved), (HIGH_DEGREE, projected.unresolved)
    return [datum * v * cell_measure(mesh, degree[spaces.dim], cells) for degree, cells in rules]


def require(spaces: Spaces, holds: Any, fault: str) -> None:
    """Refuse the input unless this holds on every cell, and say where it does not."""
    if anywhere(spaces.comm, ~holds):
        first = spaces.comm.allreduce(spaces.centroids.dat.data_ro[~holds][:1].tolist())[0]
        raise InputError(f"{fault} near {format_point(first)}.")
