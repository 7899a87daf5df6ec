"""The coefficients of the state equation's terms, cell by cell."""

from functools import cached_property

import firedrake as fd
import numpy as np

from ..discretisation.fields import is_cellwise_constant, is_constant
from ..discretisation.linear_data import Projected, project
from ..discretisation.measures import Region
from ..discretisation.spaces import Spaces
from ..forms.equation import Part
from ..meshes.refinement import is_cell_field


class Coefficients:
    def __init__(self, spaces: Spaces, inside: Part[Region]) -> None:
        self._spaces, self._inside = spaces, inside

    @cached_property
    def projected(self) -> dict[str, Projected]:
        """By their terms' names, those that vary inside cells."""
        varying = {
            term.name: term.coefficient for term in self._inside.terms if not is_cellwise_constant(term.coefficient)
        }
        return project(self._spaces, varying)

    @cached_property
    def averaged(self) -> Part[Region]:
        """The terms, with each coefficient's mean on each cell."""
        return self._inside.with_coefficients({name: c.mean(self._spaces) for name, c in self.projected.items()})

    @cached_property
    def conductivity(self) -> np.ndarray:
        kappa = self.averaged.conductivity
        if is_constant(kappa):
            return np.full(self._spaces.cell_count, float(kappa))
        return (kappa if is_cell_field(kappa) else fd.Function(self._spaces.constant).interpolate(kappa)).dat.data_ro
