"""A problem's boundary conditions on a mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..meshes.plex import exterior_facets, facets_in, flag_nodes
from ..meshes.shortcuts import assemble_vector
from ..meshes.tags import numbers_of
from ..parallel import anywhere, total
from ..problem import DEFAULT, Boundary, Problem
from .fields import as_ufl, is_constant, within
from .spaces import Spaces, function, nodes_of

_DEGREE = 8


@dataclass(frozen=True)
class Side:
    """A part of the boundary with one condition, whose data are UFL. A Dirichlet side may lie inside the domain."""

    key: str
    # Whether the facet opposite each corner of each cell belongs to it.
    facets: np.ndarray
    dirichlet: Any
    neumann: Any
    robin: Any

    @property
    def is_dirichlet(self) -> bool:
        return self.dirichlet is not None

    @property
    def is_zero(self) -> bool:
        return is_constant(self.dirichlet) and float(self.dirichlet) == 0


class Boundaries:
    """Where two Dirichlet sides meet, the one listed later gives the value, and the rest comes first."""

    def __init__(self, problem: Problem, spaces: Spaces) -> None:
        self.spaces, mesh = spaces, spaces.mesh
        rest = exterior = exterior_facets(mesh)
        self.sides: list[Side] = []
        self._selectors: dict[str, fd.Function] = {}
        self._inner_keys: set[str] = set()
        for tag, given in problem.boundary.items():
            if tag == DEFAULT:
                continue
            key = f"boundary.{tag}"
            facets = facets_in(mesh, numbers_of(mesh, "boundary", tag, key))
            if place := spaces.place_of((facets & ~exterior).any(axis=1)):
                if given.dirichlet is None:
                    raise InputError(f"{key}: lies inside the domain near {place}, where only dirichlet can hold.")
                self._inner_keys.add(key)
            for other in self.sides:
                if anywhere(spaces.comm, facets & other.facets):
                    raise InputError(f"{key}: overlaps {other.key}, so some facets have two conditions.")
            self.sides.append(self._side(key, given, facets))
            rest = rest & ~facets
        if anywhere(spaces.comm, rest):
            given = problem.boundary.get(DEFAULT, Boundary(dirichlet=0))
            self.sides.insert(0, self._side(f"boundary.{DEFAULT}", given, rest))
        self.dirichlet = [side for side in self.sides if side.is_dirichlet]
        self.natural = [side for side in self.sides if not side.is_dirichlet]

    def _side(self, key: str, given: Boundary, facets: np.ndarray) -> Side:
        data = vars(given) | ({"neumann": 0} if given.dirichlet is None and given.neumann is None else {})
        on_mesh = {
            name: None if datum is None else as_ufl(datum, f"{key}.{name}", self.spaces.mesh)
            for name, datum in data.items()
        }
        return Side(key, facets, **on_mesh)

    def integral(self, integrand: Any, side: Side) -> fd.Form:
        """Over a side. One inside the domain counts for the cells on both of its banks."""
        selector, measure = self._selector(side), {"domain": self.spaces.mesh, "degree": _DEGREE}
        form = within(selector, integrand) * fd.ds(**measure)
        if side.key in self._inner_keys:
            form += within(selector("+"), integrand("+") + integrand("-")) * fd.dS(**measure)
        return form

    def unless_held(self, integrand: Any) -> Any:
        """For inner facets: zero on those with a Dirichlet condition, where the flux may jump."""
        for side in self.dirichlet:
            if side.key in self._inner_keys:
                integrand = (1 - self._selector(side)("+")) * integrand
        return integrand

    def _selector(self, side: Side) -> fd.Function:
        """A field on facets selects a side, since the rest of the boundary has no number."""
        if side.key not in self._selectors:
            space = fd.FunctionSpace(self.spaces.mesh, "HDiv Trace", 0)
            self._selectors[side.key] = function(space, flag_nodes(space, space.cell_node_map().values[side.facets]))
        return self._selectors[side.key]

    def by_cell(self, integrand: Any, side: Side) -> np.ndarray:
        """The integral over each cell's facets on a side."""
        return assemble_vector(self.integral(integrand * fd.TestFunction(self.spaces.constant), side))

    def nodes(self, space: fd.FunctionSpace, sides: list[Side]) -> np.ndarray:
        """Whether each owned node of a Lagrange space lies on one of these sides."""
        cell, corner = np.nonzero(sum((side.facets for side in sides), np.zeros_like(self.sides[0].facets)))
        on_facet = np.abs(nodes_of(space).T) < 1e-12
        return flag_nodes(space, space.cell_node_map().values[cell][on_facet[corner]])

    @cached_property
    def fixed(self) -> np.ndarray:
        """Whether each owned vertex has a Dirichlet condition."""
        return self.nodes(self.spaces.linear, self.dirichlet)

    @cached_property
    def free_vertex_count(self) -> int:
        """The paper's dim V."""
        return round(total(self.spaces.comm, ~self.fixed))

    def lifting(self, space: fd.FunctionSpace, change: Callable[[Any], Any] = lambda datum: datum) -> fd.Function:
        """The Dirichlet data at their nodes, each after a `change`, and zero at all others."""
        values = np.zeros(space.node_set.size)
        if not all(side.is_zero for side in self.dirichlet):
            for side in self.dirichlet:
                nodes = self.nodes(space, [side])
                values[nodes] = fd.Function(space).interpolate(change(side.dirichlet)).dat.data_ro[nodes]
        return function(space, values)
