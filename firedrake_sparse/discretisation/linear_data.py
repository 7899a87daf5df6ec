"""Data as their cellwise linear L² projections, which are cheap to use and have the same loads."""

from collections.abc import Mapping
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from ufl import classes as uc
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from ..common.parallel import anywhere, total
from .cut_cells import mean_square
from .fields import is_constant, require
from .quadrature import DATA_DEGREE, HIGH_DEGREE, cell_measure
from .spaces import Spaces, function

# A cell is integrated again, to high degree, where a datum departs from linear by this share of its typical size.
_UNRESOLVED = 1e-2
# That size is its root mean square, but at most this many standard deviations, so that a level does not count.
_DEVIATIONS = 3
# Shares of the root mean square: below which the deviation makes a datum nearly constant, and is rounding.
_NEARLY_CONSTANT, _ROUNDING = 0.1, 1e-12


@dataclass(frozen=True)
class Projected:
    """A datum g as its cellwise linear L² projection, which has g's loads, and ‖g − projection‖² by cell."""

    linear: fd.Function
    oscillation: np.ndarray
    # The cells that needed the rule of high degree.
    unresolved: np.ndarray

    def mean(self, spaces: Spaces) -> fd.Function:
        return function(spaces.constant, spaces.at_corners(self.linear).mean(axis=0))


def project(spaces: Spaces, data: Mapping[str, Expr]) -> dict[str, Projected]:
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
        linear, remainder, unresolved = _project_varying(spaces, varying)
        found |= dict(
            zip(varying, zip(linear, remainder * spaces.volumes, strict=True), strict=True)
        )
    return {
        key: Projected(function(spaces.broken_linear, found[key][0].T), found[key][1], unresolved)
        for key in data
    }


def _project_varying(
    spaces: Spaces, data: Mapping[str, Expr]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each datum's projection at the corners, the mean square of what is left, and the unresolved cells."""
    corners, reference = spaces.dim + 1, uc.CellCoordinate(spaces.mesh)
    basis = [1 - sum(reference), *reference]
    # What is subtracted on each cell before the moments are taken.
    offsets = [fd.Function(spaces.constant) for _ in data]
    reduced = [datum - offset for datum, offset in zip(data.values(), offsets, strict=True)]
    integrands = [datum * factor for datum in reduced for factor in (*basis, datum)]

    def means(degree: int, only: np.ndarray | None = None) -> np.ndarray:
        integrals = spaces.cell_integrals(integrands, cell_measure(spaces.mesh, degree, only))
        moments = (
            np.ascontiguousarray(integrals).reshape(len(data), corners + 1, spaces.cell_count)
            / spaces.volumes
        )
        for key, block in zip(data, moments, strict=True):
            require(spaces, np.isfinite(block).all(axis=0), f"{key.rstrip()}: is not finite")
        return moments

    def projections(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        linear = corners * (
            (corners + 1) * moments[:, :-1] - moments[:, :-1].sum(axis=1, keepdims=True)
        )
        remainder = np.maximum(moments[:, -1] - mean_square(linear.swapaxes(0, 1)), 0)
        return linear + np.array([offset.dat.data_ro for offset in offsets])[:, None], remainder

    degree = max(_degree_for(datum, spaces.dim) for datum in data.values())
    moments = means(degree)
    squares, variations = np.transpose([_sizes(spaces, block) for block in moments])
    if (variations < _NEARLY_CONSTANT**2 * squares).any():
        # The remainder is a difference of squares, in which a level such as 293 K would drown it.
        for offset, block in zip(offsets, moments, strict=True):
            offset.dat.data_wo[:] = block[:-1].sum(axis=0)
        moments = means(degree)
    linear, remainder = projections(moments)
    typical = np.clip(_DEVIATIONS**2 * variations, _ROUNDING**2 * squares, squares)
    unresolved = np.flatnonzero((remainder > _UNRESOLVED**2 * typical[:, None]).any(axis=0))
    # A parameter's next value may need this kernel, and must compile none.
    has_parameters = any(
        is_constant(node) for datum in data.values() for node in unique_pre_traversal(datum)
    )
    if anywhere(spaces.comm, len(unresolved)) or has_parameters:
        moments[..., unresolved] = means(HIGH_DEGREE[spaces.dim], unresolved)[..., unresolved]
        linear, remainder = projections(moments)
    return linear, remainder, unresolved


def _sizes(spaces: Spaces, moments: np.ndarray) -> tuple[float, float]:
    """The domain's mean of a datum's square, and of its squared distance from its level where it is not zero."""
    mean, square = moments[:-1].sum(axis=0), moments[-1]
    weights = spaces.volumes * (square > 0) / spaces.volume
    level = total(spaces.comm, weights * mean) / (total(spaces.comm, weights) or 1)
    variation = (mean - level) ** 2 + np.maximum(square - mean**2, 0)
    return total(spaces.comm, weights * square), total(spaces.comm, weights * variation)


def _degree_for(datum: Expr, dim: int) -> int:
    """The usual degree, or more if that integrates the square of a polynomial exactly."""

    def is_polynomial(node: Expr) -> bool:
        if isinstance(node, uc.Power):
            return isinstance(node.ufl_operands[1], uc.IntValue) and int(node.ufl_operands[1]) > 0
        if isinstance(node, uc.Division):
            return isinstance(node.ufl_operands[1], uc.ScalarValue)
        return isinstance(node, uc.Sum | uc.Product | uc.Indexed | uc.Terminal)

    if all(map(is_polynomial, unique_pre_traversal(datum))):
        return min(
            max(2 * estimate_total_polynomial_degree(datum), DATA_DEGREE[dim]), HIGH_DEGREE[dim]
        )
    return DATA_DEGREE[dim]


def data_loads(spaces: Spaces, datum: Expr, projected: Projected, v: Expr) -> list[fd.Form]:
    """Forms that add up to (g, v), by the rules that `project` used."""
    mesh = spaces.mesh
    if v.ufl_element().degree() == 1 or is_constant(datum):
        return [projected.linear * v * cell_measure(mesh, 1 + v.ufl_element().degree())]
    resolved = np.setdiff1d(np.arange(spaces.cell_count), projected.unresolved, assume_unique=True)
    rules = (DATA_DEGREE, resolved), (HIGH_DEGREE, projected.unresolved)
    return [datum * v * cell_measure(mesh, degree[spaces.dim], cells) for degree, cells in rules]
