"""The misfit ½ m(y − target, y − target) of a region or a side."""

from dataclasses import dataclass

from ufl import Form
from ufl.core.expr import Expr

from ..discretisation.measures import Place


@dataclass(frozen=True, eq=False)
class MisfitForm:
    """Its product m is that of L² in the `place`."""

    place: Place
    target: Expr

    def product(self, z: Expr, v: Expr, degree: int) -> Form:
        """m(z, v)."""
        return self.place.integral(z * v, degree)

    def derivative(self, y: Expr, v: Expr, degree: int) -> Form:
        """The misfit's derivative at y, which is the adjoint equation's load."""
        return self.product(y - self.target, v, degree)

    def as_source(self, z: Expr) -> Expr:
        """m(z, ·) as a load inside cells."""
        return self.place.as_source(self.place.restrict(z))

    def as_flux(self, z: Expr) -> Expr:
        """m(z, ·) as a load on the sides."""
        return self.place.as_flux(z)
