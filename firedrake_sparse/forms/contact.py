"""A contact's term ⟨h [z], [v]⟩, where [z] is the jump of z across it."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl import Argument, Form
from ufl.core.expr import Expr

from ..discretisation.banks import Banks
from ..discretisation.measures import Side


@dataclass(frozen=True, eq=False)
class ContactTerm:
    """On each bank, flux · n + h (z − z on the other bank) = 0. It is its own transpose.

    `conductance` is h as it was given. What is solved with is `linear` on each facet, has the
    values `at_corners`, and is the same on both banks, so that nothing is lost between them.
    """

    banks: Banks
    conductance: Expr
    linear: Expr
    at_corners: np.ndarray

    @property
    def side(self) -> Side:
        return self.banks.side

    def outflow(self, z: fd.Function) -> Expr:
        """What leaves through each bank, for the values that z has now."""
        return self.conductance * self.banks.jump(z)

    def form(self, z: Expr, v: Expr) -> Form:
        """The term for the values that z has now. A trial function needs the `matrix` instead."""
        if isinstance(z, Argument):
            return Form([])
        return self.side.integral(self.linear * self.banks.jump(z) * v)

    def matrix(self, space: fd.FunctionSpace) -> PETSc.Mat:
        return self.banks.matrix(space, self.at_corners)

    def tightness(self, conductivity: np.ndarray) -> np.ndarray:
        """h over a cell's κ / size: a row for the facets' own cells, and one for the twins'."""
        cells = self.banks.patch.cells
        own = self.at_corners.mean(axis=1) * self.banks.spaces.sizes[cells] / conductivity[cells]
        return np.array([own, self.banks.of_twins(own)])

    def energy(self, exact: Expr, z: fd.Function) -> Form:
        """⟨h [e], [e]⟩ for the error e of z. The exact jump is taken as linear on each facet."""
        banks = self.banks
        own = banks.projection(exact)
        error = banks.linear_field(own - banks.at_twin_corners(own)) - banks.jump(z)
        return self.side.integral(self.conductance * error**2 / 2)
