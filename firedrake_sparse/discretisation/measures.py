"""What forms integrate over: a region of cells, or a side of facets."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.core.expr import Expr

from ..meshes.internals import flag_nodes
from .fields import is_cellwise_constant, within
from .quadrature import DATA_DEGREE, cell_measure, corner_measure, facet_corner_measure
from .spaces import function

# A side has few facets, so one generous rule serves all of its integrals.
_SIDE_DEGREE = 8


@dataclass(frozen=True, eq=False)
class Region:
    """The cells that `flags` marks among those that this rank owns, or else the whole domain."""

    # A density in a region is a distributed load, and one on a side is a flux.
    is_distributed: ClassVar[bool] = True

    mesh: fd.MeshGeometry
    flags: np.ndarray | None = None

    @cached_property
    def indicator(self) -> fd.Function | None:
        """The DG0 field that is 1 in the region. The whole domain has none."""
        if self.flags is None:
            return None
        return function(fd.FunctionSpace(self.mesh, "DG", 0), self.flags)

    @property
    def cells(self) -> np.ndarray | bool:
        """Whether each cell belongs to the region."""
        return True if self.flags is None else self.flags

    def within(self, cells: np.ndarray) -> "Region":
        """The part of the region that lies in the flagged cells."""
        return Region(self.mesh, cells & self.cells)

    def restrict(self, expression: Expr) -> Expr:
        """The expression in the region, and zero outside it."""
        return within(self.indicator, expression)

    def as_source(self, density: Expr) -> Expr:
        """What a density, which is zero outside the region, adds to the load inside cells."""
        return density

    def as_flux(self, density: Expr) -> Expr:
        """What that density adds to the loads of the sides."""
        return ufl.zero()

    def integral(self, integrand: Expr, degree: int, data: Sequence[Expr] = ()) -> Form:
        """Integrate exactly to this degree, or better if one of the `data` varies inside cells."""
        if not all(map(is_cellwise_constant, data)):
            degree = max(degree, DATA_DEGREE[self.mesh.geometric_dimension])
        return self.restrict(integrand) * cell_measure(self.mesh, degree)

    def lumped(self, integrand: Expr) -> Form:
        """Integrate by the values at the corners of the cells."""
        return self.restrict(integrand) * corner_measure(self.mesh)


@dataclass(frozen=True, eq=False)
class Side:
    """A part of the boundary, which messages call `key`.

    `facets` says whether the facet opposite each corner of each cell belongs to it. A side that
    `is_inner` has facets inside the domain.
    """

    is_distributed: ClassVar[bool] = False

    mesh: fd.MeshGeometry
    key: str
    facets: np.ndarray
    is_inner: bool = False

    @cached_property
    def indicator(self) -> fd.Function:
        """The field that is 1 on the side's facets. Not every side has a number to integrate by."""
        space = fd.FunctionSpace(self.mesh, "HDiv Trace", 0)
        return function(space, flag_nodes(space, space.cell_node_map().values[self.facets]))

    @property
    def cells(self) -> np.ndarray:
        """Whether each cell has a facet on the side."""
        return np.asarray(self.facets.any(axis=1))

    def within(self, cells: np.ndarray) -> "Side":
        """The part of the side that belongs to the flagged cells."""
        return Side(self.mesh, self.key, self.facets & cells[:, None])

    def restrict(self, expression: Expr) -> Expr:
        """The expression on the side, and zero on other facets."""
        return within(self.indicator, expression)

    def as_source(self, density: Expr) -> Expr:
        """What a density on the side adds to the load inside cells."""
        return ufl.zero()

    def as_flux(self, density: Expr) -> Expr:
        """What that density adds to the loads of the sides."""
        return self.restrict(density)

    def integral(self, integrand: Expr, degree: int = 0, data: Sequence[Expr] = ()) -> Form:
        """Integrate by a rule that suits any `data`. An inner facet counts for both its cells."""
        degree = max(degree, _SIDE_DEGREE)
        form = self.restrict(integrand) * fd.ds(domain=self.mesh, degree=degree)
        if self.is_inner:
            both = within(self.indicator("+"), integrand("+") + integrand("-"))
            form += both * fd.dS(domain=self.mesh, degree=degree)
        return form

    def lumped(self, integrand: Expr) -> Form:
        """Integrate by the values at the corners of the facets."""
        return self.restrict(integrand) * facet_corner_measure(self.mesh)


Place = Region | Side
