"""Data as their cellwise linear L² projections, which are cheap to use and have the same loads."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

import firedrake as fd
import numpy as np
from ufl import classes as uc
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from ..common.parallel import anywhere, total
from .cut_cells import mean_square
from .fields import is_constant, require
from .pointwise import is_plain, values_in_cells
from .quadrature import DATA_DEGREE, HIGH_DEGREE, barycentric_rule, cell_measure
from .spaces import Spaces, function

# A datum goes by the key that messages name. An entry of a vector or a matrix has its index too.
DatumKey = TypeVar("DatumKey", bound=str | tuple[str, int])

# A cell is integrated again, to high degree, where a datum departs from linear by this share of
# its typical size.
_UNRESOLVED = 1e-2
# The typical size is the root mean square, but at most this many standard deviations, so that a
# constant level does not count.
_DEVIATIONS = 3
# A datum is nearly constant if its deviation is below this share of its root mean square.
_NEARLY_CONSTANT = 0.1
# A deviation below this share of the root mean square is rounding.
_ROUNDING = 1e-12
# On fewer cells than this, a needless kernel takes no time to speak of.
_SMALL_MESH = 20_000


@dataclass(frozen=True)
class Projected:
    """A datum g as its cellwise linear L² projection, which has the same loads as g."""

    linear: fd.Function
    # ‖g − projection‖² on each cell.
    oscillation: np.ndarray
    # The indices of the cells that needed the rule of high degree.
    unresolved: np.ndarray

    def mean(self, spaces: Spaces) -> fd.Function:
        """Return the datum's mean on each cell."""
        return function(spaces.constant, spaces.at_corners(self.linear).mean(axis=0))


def project(spaces: Spaces, data: Mapping[DatumKey, Expr]) -> dict[DatumKey, Projected]:
    """Project scalar data, and return the projections under the same keys.

    A key is the name that messages use, or that name and the index of an entry. The data are
    evaluated together, since they often share their costliest terms. All later forms use the
    projections, so their kernels are the same for every problem.
    """
    at_corners = {}
    oscillations = {}
    varying = []
    for key, datum in data.items():
        if is_constant(datum):
            at_corners[key] = np.full((spaces.dim + 1, spaces.cell_count), float(datum))
            oscillations[key] = np.zeros(spaces.cell_count)
        else:
            varying.append(key)

    unresolved = np.empty(0, int)
    if varying:
        names = [_name_in(key) for key in varying]
        expressions = [data[key] for key in varying]
        linear, remainders, unresolved = _project_varying(spaces, names, expressions)
        for index, key in enumerate(varying):
            at_corners[key] = linear[index]
            oscillations[key] = remainders[index] * spaces.volumes

    projected = {}
    for key in data:
        field = function(spaces.broken_linear, at_corners[key].T)
        projected[key] = Projected(field, oscillations[key], unresolved)
    return projected


def _name_in(key: str | tuple[str, int]) -> str:
    return key if isinstance(key, str) else key[0]


def _project_varying(
    spaces: Spaces, names: list[str], data: list[Expr]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Project data that are not constants.

    Returns the projections in shape (data, corners, cells), the mean square of what they miss in
    shape (data, cells), and the indices of the unresolved cells.

    A datum's moments on a cell are the means of its products with each barycentric coordinate,
    and last the mean of its square.
    """
    corners = spaces.dim + 1
    reference = uc.CellCoordinate(spaces.mesh)
    basis = [1 - sum(reference), *reference]
    # What is subtracted on each cell before the moments are taken.
    offsets = [fd.Function(spaces.constant) for _ in data]
    reduced = [datum - offset for datum, offset in zip(data, offsets, strict=True)]
    integrands = [datum * factor for datum in reduced for factor in (*basis, datum)]

    def require_finite(moments: np.ndarray) -> np.ndarray:
        for name, of_datum in zip(names, moments, strict=True):
            require(spaces, np.isfinite(of_datum).all(axis=0), f"{name}: is not finite")
        return moments

    def integrate(degree: int, only: np.ndarray | None = None) -> np.ndarray:
        integrals = spaces.cell_integrals(integrands, cell_measure(spaces.mesh, degree, only))
        shape = (len(data), corners + 1, spaces.cell_count)
        return require_finite(np.ascontiguousarray(integrals).reshape(shape) / spaces.volumes)

    def projections(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        loads = moments[:, :-1]
        mean_squares = moments[:, -1]
        # This applies the inverse of a simplex's mass matrix.
        linear = corners * ((corners + 1) * loads - loads.sum(axis=1, keepdims=True))
        remainders = np.maximum(mean_squares - mean_square(linear.swapaxes(0, 1)), 0)
        subtracted = np.array([offset.dat.data_ro for offset in offsets])
        return linear + subtracted[:, None], remainders

    degree = max(_degree_for(datum, spaces.dim) for datum in data)
    moments = integrate(degree)
    squares, variations = np.transpose([_sizes(spaces, of_datum) for of_datum in moments])
    if (variations < _NEARLY_CONSTANT**2 * squares).any():
        # The remainder is a difference of squares, in which a level such as 293 K would drown it.
        for offset, of_datum in zip(offsets, moments, strict=True):
            offset.dat.data_wo[:] = of_datum[:-1].sum(axis=0)
        moments = integrate(degree)
    linear, remainders = projections(moments)

    typical_squares = np.clip(_DEVIATIONS**2 * variations, _ROUNDING**2 * squares, squares)
    is_unresolved = remainders > _UNRESOLVED**2 * typical_squares[:, None]
    unresolved = np.flatnonzero(is_unresolved.any(axis=0))
    # Another value of a Constant may need the kernel of high degree, and must not have to compile
    # it. So it is also run where that costs nothing.
    is_precaution = spaces.total_cells < _SMALL_MESH and any(map(_has_constants, data))
    if not (anywhere(spaces.comm, len(unresolved)) or is_precaution):
        return linear, remainders, unresolved
    if all(is_plain(spaces, datum) for datum in data):
        for datum, offset, of_datum in zip(data, offsets, moments, strict=True):
            _integrate_plain(spaces, datum, offset.dat.data_ro, unresolved, of_datum)
        require_finite(moments)
    else:
        moments[..., unresolved] = integrate(HIGH_DEGREE[spaces.dim], unresolved)[..., unresolved]
    return *projections(moments), unresolved


def _integrate_plain(
    spaces: Spaces, datum: Expr, offsets: np.ndarray, cells: np.ndarray, moments: np.ndarray
) -> None:
    """Replace the `moments` on these cells by those of the high degree, without a kernel."""
    points, weights = barycentric_rule(spaces.dim, HIGH_DEGREE[spaces.dim])
    for chunk, values in values_in_cells(spaces, datum, points, cells):
        with np.errstate(all="ignore"):
            reduced = values - offsets[chunk, None]
            moments[:-1, chunk] = (reduced @ (weights[:, None] * points)).T
            moments[-1, chunk] = reduced**2 @ weights


def _has_constants(datum: Expr) -> bool:
    return any(is_constant(node) for node in unique_pre_traversal(datum))


def _sizes(spaces: Spaces, moments: np.ndarray) -> tuple[float, float]:
    """Return the domain's means of a datum's square and of its squared distance from its level.

    The level is the datum's mean. Cells where the datum is zero count towards neither the level
    nor the distance.
    """
    mean = moments[:-1].sum(axis=0)
    square = moments[-1]
    weights = spaces.volumes * (square > 0) / spaces.volume
    level = total(spaces.comm, weights * mean) / (total(spaces.comm, weights) or 1)
    variation = (mean - level) ** 2 + np.maximum(square - mean**2, 0)
    return total(spaces.comm, weights * square), total(spaces.comm, weights * variation)


def _degree_for(datum: Expr, dim: int) -> int:
    """Return the usual degree of quadrature, or more if that is exact for a polynomial's square."""
    if not all(map(_keeps_polynomials, unique_pre_traversal(datum))):
        return DATA_DEGREE[dim]
    exact_degree = 2 * estimate_total_polynomial_degree(datum)
    return min(max(exact_degree, DATA_DEGREE[dim]), HIGH_DEGREE[dim])


def _keeps_polynomials(node: Expr) -> bool:
    """Return whether a node of an expression is a polynomial whenever its operands are."""
    if isinstance(node, uc.Power):
        exponent = node.ufl_operands[1]
        return isinstance(exponent, uc.IntValue) and int(exponent) > 0
    if isinstance(node, uc.Division):
        divisor = node.ufl_operands[1]
        return not extract_domains(divisor)
    return isinstance(node, uc.Sum | uc.Product | uc.Indexed | uc.Terminal)


def data_loads(spaces: Spaces, datum: Expr, projected: Projected, v: Expr) -> list[fd.Form]:
    """Return forms that add up to (datum, v), with the quadrature rules that `project` used."""
    mesh = spaces.mesh
    test_degree = v.ufl_element().degree()
    if test_degree == 1 or is_constant(datum):
        return [projected.linear * v * cell_measure(mesh, 1 + test_degree)]
    resolved = np.setdiff1d(np.arange(spaces.cell_count), projected.unresolved, assume_unique=True)
    return [
        datum * v * cell_measure(mesh, DATA_DEGREE[spaces.dim], resolved),
        datum * v * cell_measure(mesh, HIGH_DEGREE[spaces.dim], projected.unresolved),
    ]
