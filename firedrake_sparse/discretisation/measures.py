"""What forms integrate over: a region of cells, or a side of facets."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
from ufl import Form
from ufl.core.expr import Expr

from ..meshes.internals import flag_nodes
from .fields import is_cellwise_constant, within
from .quadrature import DATA_DEGREE, cell_measure, corner_measure, facet_corner_measure
from .spaces import function

_SIDE_DEGREE = 8


@dataclass(frozen=True, eq=False)
class Region:
    """`indicator` is the DG0 field that is 1 in it. The whole domain has none."""

    mesh: fd.MeshGeometry
    indicator: fd.Function | None = None

    @property
    def by_cell(self) -> np.ndarray | float:
        return 1.0 if self.indicator is None else self.indicator.dat.data_ro

    def restrict(self, expression: Expr) -> Expr:
        return within(self.indicator, expression)

    def integral(self, integrand: Expr, degree: int, data: Sequence[Expr] = ()) -> Form:
        """Exact for this degree. Where one of the `data` in it varies inside cells, the rule is theirs at least."""
        if not all(map(is_cellwise_constant, data)):
            degree = max(degree, DATA_DEGREE[self.mesh.geometric_dimension])
        return self.restrict(integrand) * cell_measure(self.mesh, degree)

    def lumped(self, integrand: Expr) -> Form:
        """From its values at the corners of the cells."""
        return self.restrict(integrand) * corner_measure(self.mesh)


@dataclass(frozen=True, eq=False)
class Side:
    """A part of the boundary, such as that of one condition. One that `is_inner` has facets inside the domain."""

    mesh: fd.MeshGeometry
    key: str
    # Whether the facet opposite each corner of each cell belongs to it.
    facets: np.ndarray
    is_inner: bool = False

    @cached_property
    def indicator(self) -> fd.Function:
        """A field on facets, since the rest of the boundary has no number."""
        space = fd.FunctionSpace(self.mesh, "HDiv Trace", 0)
        return function(space, flag_nodes(space, space.cell_node_map().values[self.facets]))

    def restrict(self, expression: Expr) -> Expr:
        """For integrals over facets."""
        return within(self.indicator, expression)

    def lumped(self, integrand: Expr) -> Form:
        return self.restrict(integrand) * facet_corner_measure(self.mesh)

    def integral(self, integrand: Expr, degree: int = 0, data: Sequence[Expr] = ()) -> Form:
        """One rule suits all `data`. An inner facet counts for the cells on both of its banks."""
        measure = {"domain": self.mesh, "degree": max(degree, _SIDE_DEGREE)}
        form = within(self.indicator, integrand) * fd.ds(**measure)
        if self.is_inner:
            form += within(self.indicator("+"), integrand("+") + integrand("-")) * fd.dS(**measure)
        return form
