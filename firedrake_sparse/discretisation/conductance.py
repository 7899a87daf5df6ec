"""A contact's conductance as it is solved with."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from .banks import Banks
from .fields import is_constant


class LinearConductance:
    """It is linear on each facet, as a `field` and `at_corners`. Making one is collective.

    It is the same on both banks, so that nothing is lost between them.
    """

    def __init__(self, banks: Banks, given: Expr) -> None:
        self._banks = banks
        if is_constant(given):
            self.at_corners = np.full(banks.patch.corner_nodes.T.shape, float(given))
            self.field = given
        else:
            own = banks.projection(given)
            self.at_corners = _not_negative((own + banks.at_twin_corners(own)) / 2)
            self.field = banks.linear_field(self.at_corners)

    def matrix(self, space: fd.FunctionSpace) -> PETSc.Mat:
        """That of the contact's term."""
        return self._banks.matrix(space, self.at_corners)

    def lumping(self) -> PETSc.Mat:
        """What lumps that matrix in P1, when it is added."""
        return self._banks.lumping(self.at_corners)

    def tightness(self, conductivity: np.ndarray) -> np.ndarray:
        """Its ratio to a cell's κ / size: a row for the facets' cells, and one for the twins'."""
        banks = self._banks
        cells = banks.patch.cells
        own = self.at_corners.mean(axis=1) * banks.spaces.sizes[cells] / conductivity[cells]
        return np.array([own, banks.of_twins(own)])


def _not_negative(at_corners: np.ndarray) -> np.ndarray:
    """A projection overshoots at a step. Cut its slope until it is nowhere negative."""
    mean = at_corners.mean(axis=1, keepdims=True)
    lowest = at_corners.min(axis=1, keepdims=True)
    with np.errstate(all="ignore"):  # Values that make no sense are refused later, by their key.
        kept = np.where(lowest < 0, mean / (mean - lowest), 1.0)
        return mean + kept * (at_corners - mean)
