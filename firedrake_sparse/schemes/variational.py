"""Variational discretisation (section 4.3): the control is the projection formula of the discrete adjoint.

    a(y, v) = (ũ(p) + source, v),    a(v, p) = m(y − target, v).

It has no unknowns of its own and so no box, which makes the solver a semismooth Newton method. Its indicators
are E_y and E_p for L².
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from ufl import Form
from ufl.core.expr import Expr

from .base import ControlIndicators, Scheme


class Variational(Scheme):
    name = "variational"
    energy_norm = False

    @staticmethod
    def count_dofs(free_vertices: int, simplices: int, control_vertices: int) -> int:
        return 2 * free_vertices

    def varying_bounds(self) -> dict[str, fd.Function]:
        """Linear on each cell."""
        kinks = self.model.kinks
        return {key: getattr(kinks.flat, key) for key in kinks.varying_bounds}

    def optimality_system(self, y: Expr, p: Expr, parts: Sequence[Expr]) -> list[Form]:
        return self.equations(y, p, self.model.kinks.flat.of(p))

    def indicators(
        self, adjoint: fd.Function, control: fd.Function, subgradient: fd.Function
    ) -> ControlIndicators:
        exact = self.model.kinks.of(adjoint)
        linear = exact.control_projection(np.eye(self.patch.dim + 1)).T
        return ControlIndicators(
            linear, self.patch.sizes * exact.control_distance(linear), None, None
        )

    def linear_control(self, adjoint: fd.Function, control: fd.Function) -> np.ndarray:
        return self.model.kinks.of(adjoint).control_projection(np.eye(self.patch.dim + 1)).T

    def expressions(
        self, adjoint: fd.Function, control: fd.Function, subgradient: fd.Function
    ) -> tuple[Expr, Expr]:
        return self.model.kinks.flat.of(adjoint), self.model.kinks.flat.subgradient_of(adjoint)
