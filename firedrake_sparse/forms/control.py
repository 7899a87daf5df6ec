"""Where the control acts, and what it costs: α/2 ‖u‖² + β ‖u‖₁, between two bounds."""

from dataclasses import dataclass

import ufl
from ufl import Form
from ufl.core.expr import Expr

from ..common import projection
from ..discretisation.measures import Region


@dataclass(frozen=True, eq=False)
class Control:
    """A bound of None is no bound."""

    measure: Region
    alpha: Expr
    beta: Expr
    lower: Expr | None
    upper: Expr | None

    def action(self, u: Expr, v: Expr, degree: int) -> Form:
        """(u, v)."""
        return self.measure.integral(u * v, degree)

    def marginal_cost(self, u: Expr) -> Expr:
        """The cost's derivative, where u is positive."""
        return self.alpha * u + self.beta

    @property
    def is_sparse(self) -> bool:
        return float(self.beta) > 0

    def of(self, adjoint: Expr) -> Expr:
        """The projection formula for the control."""
        return self.measure.restrict(projection.control(adjoint, self.alpha, self.beta, self.lower, self.upper))

    def subgradient_of(self, adjoint: Expr) -> Expr:
        """Zero where it plays no part: for β = 0, and where the control does not act."""
        return self.measure.restrict(projection.subgradient(adjoint, self.beta)) if self.is_sparse else ufl.zero()
