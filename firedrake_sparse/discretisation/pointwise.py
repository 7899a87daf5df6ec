"""A plain formula's values at points of the cells, by NumPy.

That needs no kernel, so a new formula has only to be compiled once: for its integrals.
"""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
from ufl import classes as uc
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..inputs.arithmetic import operate
from .formulas import OPERATION_NAMES
from .spaces import Spaces

# So many values are computed at once, which keeps them in the processor's cache.
_CHUNK = 2**15
_LEAVES = uc.SpatialCoordinate | uc.ScalarValue | uc.Zero | fd.Constant


def is_plain(spaces: Spaces, expression: Expr) -> bool:
    """Whether it has only what a problem file's formulas have, and cellwise linear fields."""

    def is_known(node: Expr) -> bool:
        if isinstance(node, fd.Function):
            return node.function_space() in (spaces.constant, spaces.broken_linear, spaces.linear)
        if isinstance(node, uc.MultiIndex):
            return all(isinstance(index, uc.FixedIndex) for index in node)
        if isinstance(node, uc.Indexed):
            return isinstance(node.ufl_operands[0], uc.SpatialCoordinate | fd.Constant)
        return isinstance(node, _LEAVES) or (type(node) in OPERATION_NAMES and not node.ufl_shape)

    return all(map(is_known, unique_post_traversal(expression)))


def values_in_cells(
    spaces: Spaces, expression: Expr, barycentric: np.ndarray, cells: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield some `cells` at a time, with a plain expression's values at each one's points."""
    coordinates = spaces.mesh.coordinates.dat.data_ro_with_halos
    nodes = list(unique_post_traversal(expression))
    fields = {node: spaces.at_corners(node).T for node in nodes if isinstance(node, fd.Function)}
    step = max(_CHUNK // len(barycentric), 1)
    for start in range(0, len(cells), step):
        chunk = cells[start : start + step]
        corners = np.moveaxis(coordinates[spaces.corner_nodes.T[chunk]], 2, 0)
        known = {field: _between(values[chunk], barycentric) for field, values in fields.items()}
        yield chunk, _evaluated(nodes, _between(corners, barycentric), known)


def _between(at_corners: np.ndarray, barycentric: np.ndarray) -> np.ndarray:
    """Interpolate along the last axis, so that a constant stays exactly what it is."""
    first = at_corners[..., :1]
    values = first + (at_corners - first) @ barycentric.T
    point, corner = np.nonzero(barycentric == 1)
    values[..., point] = at_corners[..., corner]
    return values


def _evaluated(nodes: list[Expr], points: np.ndarray, fields: dict[Expr, np.ndarray]) -> np.ndarray:
    """The value of the last of the `nodes`, which follow their operands."""
    found = dict(fields)
    for node in nodes:
        if isinstance(node, uc.SpatialCoordinate):
            found[node] = points
        elif isinstance(node, fd.Constant):
            found[node] = node.values().reshape(node.ufl_shape)
        elif isinstance(node, _LEAVES):
            found[node] = np.array(float(node))
        elif isinstance(node, uc.Indexed):
            vector, indices = node.ufl_operands
            found[node] = found[vector][tuple(map(int, indices))]
        elif not isinstance(node, uc.MultiIndex | fd.Function):
            operands = (found[operand] for operand in node.ufl_operands)
            found[node] = operate(OPERATION_NAMES[type(node)], *operands)
    return np.broadcast_to(found[nodes[-1]], points.shape[1:])
