"""What is observed: the misfit ½ m(y − target, y − target)."""

from dataclasses import dataclass

from ufl import Form
from ufl.core.expr import Expr

from ..discretisation.measures import Region


@dataclass(frozen=True, eq=False)
class Observation:
    measure: Region
    target: Expr

    def product(self, z: Expr, v: Expr, degree: int) -> Form:
        """m(z, v)."""
        return self.measure.integral(z * v, degree)

    def derivative(self, y: Expr, v: Expr, degree: int) -> Form:
        """The misfit's, which is the adjoint equation's load."""
        return self.product(y - self.target, v, degree)
