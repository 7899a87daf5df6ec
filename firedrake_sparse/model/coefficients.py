"""The coefficients of the state equation's terms, cell by cell."""

from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..common.parallel import anywhere
from ..discretisation.fields import components, is_cellwise_constant, is_constant, tensor
from ..discretisation.linear_data import project
from ..discretisation.measures import Region
from ..discretisation.quadrature import cell_measure
from ..discretisation.spaces import Spaces, function
from ..forms.equation import Part
from ..meshes.refinement import is_cell_field

# The penalty is this times |b| h². On a line, 1/16 makes it the QUICK scheme, and a cell has several facets.
_PENALTY = 0.04


@dataclass(frozen=True)
class Varying:
    """A coefficient's linear projection and its mean on each cell, and the integral of the square of the rest."""

    linear: Expr
    mean: Expr
    oscillation: np.ndarray


class Coefficients:
    def __init__(self, spaces: Spaces, inside: Part[Region]) -> None:
        self._spaces, self._inside = spaces, inside

    @cached_property
    def projected(self) -> dict[str, Varying]:
        """By their terms' names, those that vary inside cells."""
        terms = [term for term in self._inside.terms if not is_cellwise_constant(term.coefficient)]
        # Spaces tell the entries apart, and drop out of a message.
        keys = {
            term.name: [
                term.name + " " * index for index in range(len(components(term.coefficient)))
            ]
            for term in terms
        }
        data = {
            key: entry
            for term in terms
            for key, entry in zip(keys[term.name], components(term.coefficient), strict=True)
        }
        found = project(self._spaces, data)
        return {
            term.name: Varying(
                tensor([found[key].linear for key in keys[term.name]], term.coefficient.ufl_shape),
                tensor(
                    [found[key].mean(self._spaces) for key in keys[term.name]],
                    term.coefficient.ufl_shape,
                ),
                np.sum([found[key].oscillation for key in keys[term.name]], axis=0),
            )
            for term in terms
        }

    @cached_property
    def averaged(self) -> Part[Region]:
        """The terms, with each coefficient's mean on each cell."""
        return self._inside.with_coefficients(
            {name: each.mean for name, each in self.projected.items()}
        )

    @cached_property
    def conductivity(self) -> np.ndarray:
        return self._by_cell(self.averaged.conductivity)

    @cached_property
    def conduction(self) -> np.ndarray | None:
        """In shape (cells, dim, dim), if it is a matrix."""
        if not (kappa := self.averaged.conduction).ufl_shape:
            return None
        # Interpolation fails on an expression from which some Constants drop out.
        integrals = self._spaces.cell_integrals(
            components(kappa), cell_measure(self._spaces.mesh, 0)
        )
        return (integrals / self._spaces.volumes).T.reshape(-1, *kappa.ufl_shape)

    @cached_property
    def speed(self) -> fd.Function | None:
        """|b|, if there is a drift."""
        drift = self.averaged.drift
        return (
            None
            if drift is None
            else function(self._spaces.constant, self._by_cell(ufl.sqrt(ufl.dot(drift, drift))))
        )

    @cached_property
    def excess(self) -> np.ndarray:
        """|b| (1 − 1 / Pe), and zero where the cell's Péclet number Pe = |b| h / 2κ is below 1."""
        if self.speed is None:
            return np.zeros(self._spaces.cell_count)
        return np.maximum(self.speed.dat.data_ro - 2 * self.conductivity / self._spaces.sizes, 0)

    @property
    def penalty(self) -> fd.Function | None:
        if not anywhere(self._spaces.comm, self.excess):
            return None
        return function(self._spaces.constant, _PENALTY * self.excess * self._spaces.sizes**2)

    def _by_cell(self, value: Expr) -> np.ndarray:
        if is_constant(value):
            return np.full(self._spaces.cell_count, float(value))
        return (
            value if is_cell_field(value) else fd.Function(self._spaces.constant).interpolate(value)
        ).dat.data_ro
