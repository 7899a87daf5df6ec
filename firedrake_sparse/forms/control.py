"""Where the control acts, and what it costs: α/2 ‖u‖² + β ‖weight u‖₁, between two bounds."""

from dataclasses import dataclass

import ufl
from ufl import Form
from ufl.core.expr import Expr

from ..common import projection
from ..discretisation.measures import Place


@dataclass(frozen=True, eq=False)
class ControlForm:
    """The control before it is discretised. A bound of None is no bound."""

    place: Place
    alpha: Expr
    beta: Expr
    lower: Expr | None
    upper: Expr | None
    weight: Expr | None = None

    @property
    def local_beta(self) -> Expr:
        """β times its weight."""
        return self.beta if self.weight is None else self.beta * self.weight

    @property
    def is_sparse(self) -> bool:
        return float(self.beta) > 0

    def action(self, u: Expr, v: Expr, degree: int) -> Form:
        """(u, v), the control's load on the state."""
        return self.place.integral(u * v, degree)

    def weighted(self, w: Expr) -> Form:
        """(weight, w), for a w that is at most linear."""
        if self.weight is None:
            return self.place.integral(w, 1)
        return self.place.integral(self.weight * w, 2, [self.weight])

    def of(self, adjoint: Expr) -> Expr:
        """The control that the projection formula gives for an adjoint."""
        beta = self.local_beta
        if float(self.alpha) > 0:
            u = projection.control(adjoint, self.alpha, beta, self.lower, self.upper)
        else:
            idle = projection.clip(ufl.as_ufl(0.0), self.lower, self.upper)
            idle_or_lower = ufl.conditional(adjoint > beta, self.lower, idle)
            u = ufl.conditional(adjoint < -beta, self.upper, idle_or_lower)
        return self.place.restrict(u)

    def subgradient_of(self, adjoint: Expr) -> Expr:
        """The subgradient λ for an adjoint. It is zero if β is, and where no control acts."""
        if not self.is_sparse:
            return ufl.zero()
        return self.place.restrict(projection.subgradient(adjoint, self.local_beta))
