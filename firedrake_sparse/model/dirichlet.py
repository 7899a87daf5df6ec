"""The nodes at which the state is given."""

from collections.abc import Callable, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..common.parallel import total
from ..discretisation.spaces import Spaces, function, nodes_of
from ..forms.equation import DirichletCondition
from ..forms.terms import is_zero
from ..meshes.internals import flag_nodes


class DirichletNodes:
    """The nodes of some Dirichlet conditions. Where two sides meet, the later gives the value."""

    def __init__(self, spaces: Spaces, conditions: Sequence[DirichletCondition]) -> None:
        self._spaces = spaces
        self._conditions = conditions

    @cached_property
    def facets(self) -> np.ndarray:
        """Whether the facet opposite each corner of each cell has a Dirichlet condition."""
        flags = np.zeros((self._spaces.cell_count, self._spaces.dim + 1), bool)
        for condition in self._conditions:
            flags |= condition.side.facets
        return flags

    @cached_property
    def fixed(self) -> np.ndarray:
        """Whether the state is given at each owned vertex."""
        return _nodes_on(self.facets, self._spaces.linear)

    def fixed_in(self, space: fd.FunctionSpace) -> np.ndarray:
        """Whether the state is given at each owned node of a Lagrange space."""
        return self.fixed if space == self._spaces.linear else _nodes_on(self.facets, space)

    @cached_property
    def free_vertex_count(self) -> int:
        """The paper's dim V."""
        return round(total(self._spaces.comm, ~self.fixed))

    def lifting(
        self, space: fd.FunctionSpace, change: Callable[[Expr], Expr] = lambda datum: datum
    ) -> fd.Function:
        """The Dirichlet values at their nodes, each after a `change`, and zero at all others."""
        values = np.zeros(space.node_set.size)
        if all(is_zero(condition.value) for condition in self._conditions):
            return function(space, values)
        for condition in self._conditions:
            nodes = _nodes_on(condition.side.facets, space)
            if is_zero(condition.value):
                values[nodes] = 0
            else:
                given = fd.Function(space).interpolate(change(condition.value))
                values[nodes] = given.dat.data_ro[nodes]
        return function(space, values)


def _nodes_on(facets: np.ndarray, space: fd.FunctionSpace) -> np.ndarray:
    """Whether each owned node of a Lagrange space lies on one of these facets."""
    cell, corner = np.nonzero(facets)
    on_facet = np.abs(nodes_of(space).T) < 1e-12
    return flag_nodes(space, space.cell_node_map().values[cell][on_facet[corner]])
