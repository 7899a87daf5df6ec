"""The coefficients of the state equation's terms, cell by cell."""

from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..common.parallel import anywhere
from ..discretisation.fields import components, is_cellwise_constant, tensor
from ..discretisation.linear_data import project
from ..discretisation.measures import Region
from ..discretisation.quadrature import cell_measure
from ..discretisation.spaces import Spaces, function
from ..forms.equation import EquationPart
from ..meshes.refinement import is_cell_field

# The penalty is this times |b| h². On a line, 1/16 gives the QUICK scheme. It is less here, since a
# cell has several facets.
_PENALTY = 0.04


@dataclass(frozen=True)
class VaryingCoefficient:
    """A coefficient's linear projection and its mean on each cell.

    `oscillation` has each cell's integral of the square of what the projection misses.
    """

    linear: Expr
    mean: Expr
    oscillation: np.ndarray


class Coefficients:
    """What the estimators and the stabilisation need of the terms inside the domain."""

    def __init__(self, spaces: Spaces, inside: EquationPart[Region]) -> None:
        self._spaces = spaces
        self._inside = inside

    @cached_property
    def projected(self) -> dict[str, VaryingCoefficient]:
        """The coefficients that vary inside cells, by the names of their terms."""
        terms = [term for term in self._inside.terms if not is_cellwise_constant(term.coefficient)]
        data = {
            (term.name, index): entry
            for term in terms
            for index, entry in enumerate(components(term.coefficient))
        }
        found = project(self._spaces, data)
        varying = {}
        for term in terms:
            entries = [entry for (name, _), entry in found.items() if name == term.name]
            shape = term.coefficient.ufl_shape
            varying[term.name] = VaryingCoefficient(
                linear=tensor([entry.linear for entry in entries], shape),
                mean=tensor([entry.mean(self._spaces) for entry in entries], shape),
                oscillation=np.sum([entry.oscillation for entry in entries], axis=0),
            )
        return varying

    @cached_property
    def averaged(self) -> EquationPart[Region]:
        """The terms, with each coefficient's mean on each cell."""
        means = {name: varying.mean for name, varying in self.projected.items()}
        return self._inside.with_coefficients(means)

    @cached_property
    def conductivity(self) -> np.ndarray:
        """κ on each cell. For a matrix, it is the harmonic mean over all directions."""
        return self._by_cell(self.averaged.conductivity)

    @cached_property
    def absorption(self) -> np.ndarray:
        """The sink for each unit of a constant state, on each cell."""
        return self._by_cell(self.averaged.absorption)

    @cached_property
    def conduction(self) -> np.ndarray | None:
        """κ in the shape (cells, dim, dim), or None if it is no matrix."""
        kappa = self.averaged.conduction
        if not kappa.ufl_shape:
            return None
        spaces = self._spaces
        # Interpolation fails on an expression from which some Constants drop out.
        integrals = spaces.cell_integrals(components(kappa), cell_measure(spaces.mesh, 0))
        return (integrals / spaces.volumes).T.reshape(-1, *kappa.ufl_shape)

    @cached_property
    def speed(self) -> fd.Function | None:
        """|b| on each cell, or None if there is no drift."""
        drift = self.averaged.drift
        if drift is None:
            return None
        return function(self._spaces.constant, self._by_cell(ufl.sqrt(ufl.dot(drift, drift))))

    @property
    def penalty(self) -> fd.Function | None:
        """The weight of the stabilisation on each cell, or None if no cell needs any.

        It grows with |b| (1 − 1 / Pe), from the cell's Péclet number Pe = |b| h / 2κ = 1 on.
        """
        if self.speed is None:
            return None
        spaces = self._spaces
        excess = np.maximum(self.speed.dat.data_ro - 2 * self.conductivity / spaces.sizes, 0)
        if not anywhere(spaces.comm, excess):
            return None
        return function(spaces.constant, _PENALTY * excess * spaces.sizes**2)

    def _by_cell(self, value: Expr) -> np.ndarray:
        if not extract_domains(value):
            return np.full(self._spaces.cell_count, float(value))
        if is_cell_field(value):
            return value.dat.data_ro
        return fd.Function(self._spaces.constant).interpolate(value).dat.data_ro
