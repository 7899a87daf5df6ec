"""The nodes at which the state is given."""

from collections.abc import Callable, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..common.parallel import total
from ..discretisation.spaces import Spaces, function, nodes_of
from ..forms.equation import Held
from ..forms.terms import is_zero
from ..meshes.internals import flag_nodes


class Dirichlet:
    """Where two sides meet, the later one gives the value."""

    def __init__(self, spaces: Spaces, held: Sequence[Held]) -> None:
        self._spaces, self._held = spaces, held

    @cached_property
    def facets(self) -> np.ndarray:
        """Whether the facet opposite each corner of each cell is held."""
        none = np.zeros((self._spaces.cell_count, self._spaces.dim + 1), bool)
        return sum((held.side.facets for held in self._held), none)

    @cached_property
    def fixed(self) -> np.ndarray:
        """Whether each owned vertex is."""
        return _nodes_on(self.facets, self._spaces.linear)

    def fixed_in(self, space: fd.FunctionSpace) -> np.ndarray:
        return self.fixed if space == self._spaces.linear else _nodes_on(self.facets, space)

    @cached_property
    def free_vertex_count(self) -> int:
        """The paper's dim V."""
        return round(total(self._spaces.comm, ~self.fixed))

    def lifting(
        self, space: fd.FunctionSpace, change: Callable[[Expr], Expr] = lambda datum: datum
    ) -> fd.Function:
        """The data at their nodes, each after a `change`, and zero at all others."""
        values = np.zeros(space.node_set.size)
        if not all(is_zero(held.value) for held in self._held):
            for held in self._held:
                nodes = _nodes_on(held.side.facets, space)
                values[nodes] = (
                    0
                    if is_zero(held.value)
                    else fd.Function(space).interpolate(change(held.value)).dat.data_ro[nodes]
                )
        return function(space, values)


def _nodes_on(facets: np.ndarray, space: fd.FunctionSpace) -> np.ndarray:
    """Whether each owned node of a Lagrange space lies on one of these facets."""
    cell, corner = np.nonzero(facets)
    on_facet = np.abs(nodes_of(space).T) < 1e-12
    return flag_nodes(space, space.cell_node_map().values[cell][on_facet[corner]])
