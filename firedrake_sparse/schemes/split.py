"""What `p0` and `p1` share: the control has unknowns of its own.

With u = u⁺ − u⁻, the cost α/2 (u⁺² + u⁻²) + β (u⁺ + u⁻) is smooth, and the optimality system is a
linear variational inequality with box constraints.
"""

from abc import abstractmethod
from collections.abc import Sequence

import firedrake as fd
from ufl import Form
from ufl.core.expr import Expr

from .base import ControlIndicators, Scheme


class SplitScheme(Scheme):
    @property
    @abstractmethod
    def control_space(self) -> fd.FunctionSpace: ...

    @abstractmethod
    def cost_product(self, u: Expr, w: Expr) -> Form:
        """The inner product in which the control's cost is measured. It must be diagonal."""

    def action(self, u: Expr, v: Expr) -> Form:
        """(u, v), of which one is in the control's space and the other piecewise linear."""
        return self.control.action(u, v, 1 + self.control_space.ufl_element().degree())

    def optimality_system(self, y: Expr, p: Expr, parts: Sequence[Expr]) -> list[Form]:
        """The inequality's rows are (α u± + β weight, w) ± (p, w)."""
        (positive, negative), w, control = parts, fd.TestFunction(self.control_space), self.control
        return [
            *self.equations(y, p, positive - negative),
            self.cost_product(control.alpha * positive, w)
            + control.weighted(control.beta * w)
            + self.action(p, w),
            self.cost_product(control.alpha * negative, w)
            + control.weighted(control.beta * w)
            - self.action(p, w),
        ]

    def indicators(
        self, adjoint: fd.Function, control: fd.Function, subgradient: fd.Function
    ) -> ControlIndicators:
        """E_u,K = ‖ũ − u_h‖_K and E_λ,K = ‖λ̃ − λ_h‖_K."""
        patch, projected = self.patch, self.model.kinks.of(adjoint)
        u, of_subgradient = patch.at_corners(control), None
        if self.control.is_sparse:
            of_subgradient = patch.sizes * projected.subgradient_distance(
                patch.at_corners(subgradient)
            )
        return ControlIndicators(
            u, 0.0, patch.sizes * projected.control_distance(u), of_subgradient
        )
