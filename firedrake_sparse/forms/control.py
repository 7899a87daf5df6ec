"""Where the control acts, and what it costs: α/2 ‖u‖² + β ‖weight u‖₁, between two bounds."""

from dataclasses import dataclass

import ufl
from ufl import Form
from ufl.core.expr import Expr

from ..common import projection
from ..discretisation.measures import Region, Side


@dataclass(frozen=True, eq=False)
class Control:
    """A bound of None is no bound. Under a `budget` on ‖weight u‖₁, β is its multiplier."""

    measure: Region | Side
    alpha: Expr
    beta: Expr
    lower: Expr | None
    upper: Expr | None
    weight: Expr | None = None
    budget: float | None = None

    @property
    def price(self) -> Expr:
        return self.beta if self.weight is None else self.beta * self.weight

    def action(self, u: Expr, v: Expr, degree: int) -> Form:
        """(u, v)."""
        return self.measure.integral(u * v, degree)

    def weighted(self, w: Expr) -> Form:
        """(weight, w), for a w that is at most linear."""
        return (
            self.measure.integral(w, 1)
            if self.weight is None
            else self.measure.integral(self.weight * w, 2, [self.weight])
        )

    def as_flux(self, u: Expr) -> Expr:
        """What it adds to the load of a side's condition."""
        return self.measure.restrict(u) if isinstance(self.measure, Side) else ufl.zero()

    def as_source(self, u: Expr) -> Expr:
        return ufl.zero() if isinstance(self.measure, Side) else u

    @property
    def is_sparse(self) -> bool:
        return float(self.beta) > 0

    def of(self, adjoint: Expr) -> Expr:
        """The projection formula for the control. For α = 0, it is at a bound wherever |p| > β."""
        if float(self.alpha) > 0:
            return self.measure.restrict(
                projection.control(adjoint, self.alpha, self.price, self.lower, self.upper)
            )
        idle = projection.clip(ufl.as_ufl(0.0), self.lower, self.upper)
        off_or_low = ufl.conditional(adjoint > self.price, self.lower, idle)
        return self.measure.restrict(ufl.conditional(adjoint < -self.price, self.upper, off_or_low))

    def subgradient_of(self, adjoint: Expr) -> Expr:
        """Zero where it plays no part: for β = 0, and where the control does not act."""
        return (
            self.measure.restrict(projection.subgradient(adjoint, self.price))
            if self.is_sparse
            else ufl.zero()
        )
