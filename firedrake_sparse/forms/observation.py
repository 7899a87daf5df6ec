"""What is observed: the misfit ½ m(y − target, y − target). `model.sensors` adds the points, which UFL cannot."""

from dataclasses import dataclass, field

import ufl
from ufl import Form
from ufl.core.expr import Expr

from ..discretisation.measures import Region, Side


@dataclass(frozen=True, eq=False)
class Observation:
    """In a region, which may be empty, and perhaps on a `side`, which has the target in a shape of its own."""

    measure: Region
    target: Expr
    side: Side | None = None
    side_target: Expr = field(default_factory=ufl.zero)

    def product(self, z: Expr, v: Expr, degree: int) -> Form:
        """m(z, v)."""
        return sum(self.on_side(z * v), self.measure.integral(z * v, degree))

    def derivative(self, y: Expr, v: Expr, degree: int) -> Form:
        """The misfit's, which is the adjoint equation's load."""
        return sum(
            self.on_side((y - self.side_target) * v),
            self.measure.integral((y - self.target) * v, degree),
        )

    def on_side(self, integrand: Expr) -> list[Form]:
        return [] if self.side is None else [self.side.integral(integrand)]

    def as_flux(self, y: Expr) -> Expr:
        """What the misfit adds to the load of a side's condition, in the adjoint equation."""
        return ufl.zero() if self.side is None else self.side.restrict(y - self.side_target)
