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
from .cut_cells import monomials
from .formulas import OPERATION_NAMES
from .spaces import Spaces, nodes_of

# So many values are computed at once, which keeps them in the processor's cache.
_CHUNK = 2**15
_LEAVES = uc.SpatialCoordinate | uc.ScalarValue | uc.Zero | fd.Constant


def is_plain(spaces: Spaces, expression: Expr) -> bool:
    """Whether it has only what a problem file's formulas have, and fields up to degree 2."""

    def is_known(node: Expr) -> bool:
        if isinstance(node, fd.Function):
            return _is_nodal(spaces, node)
        if isinstance(node, uc.MultiIndex):
            return all(isinstance(index, uc.FixedIndex) for index in node)
        if isinstance(node, uc.Indexed):
            return isinstance(node.ufl_operands[0], uc.SpatialCoordinate | fd.Constant)
        return isinstance(node, _LEAVES) or (type(node) in OPERATION_NAMES and not node.ufl_shape)

    return all(map(is_known, unique_post_traversal(expression)))


def _is_nodal(spaces: Spaces, field: fd.Function) -> bool:
    """Whether the field lies in one of the `spaces` that are at most quadratic."""
    space = field.function_space()
    if space in (spaces.constant, spaces.linear):
        return True
    degree = field.ufl_element().degree()
    return degree in (1, 2) and space == spaces.broken(degree)


def values_in_cells(
    spaces: Spaces, expression: Expr, barycentric: np.ndarray, cells: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield some `cells` at a time, with a plain expression's values at each one's points."""
    coordinates = spaces.mesh.coordinates.dat.data_ro_with_halos
    nodes = list(unique_post_traversal(expression))
    fields = {node: _nodal(node, barycentric) for node in nodes if isinstance(node, fd.Function)}
    step = max(_CHUNK // len(barycentric), 1)
    for start in range(0, len(cells), step):
        chunk = cells[start : start + step]
        corners = np.moveaxis(coordinates[spaces.corner_nodes.T[chunk]], 2, 0)
        known = {field: _between(own[chunk], basis) for field, (own, basis) in fields.items()}
        yield chunk, _evaluated(nodes, _between(corners, barycentric), known)


def _nodal(field: fd.Function, barycentric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A field's values at each cell's nodes, and the nodes' basis functions at each point."""
    values = field.dat.data_ro_with_halos[field.cell_node_map().values]
    degree = field.ufl_element().degree()
    if degree < 2:
        return values, barycentric if degree else np.ones((len(barycentric), 1))
    at_nodes = monomials(nodes_of(field.function_space()).T, degree)
    return values, np.linalg.solve(at_nodes, monomials(barycentric.T, degree)).T


def _between(at_nodes: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Interpolate along the last axis. A constant, and the value at a node, are kept exactly."""
    first = at_nodes[..., :1]
    values = first + (at_nodes - first) @ basis.T
    point, node = np.nonzero((basis == 1) & (np.count_nonzero(basis, axis=1) == 1)[:, None])
    values[..., point] = at_nodes[..., node]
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
