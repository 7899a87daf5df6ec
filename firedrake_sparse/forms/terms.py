"""What a term of the state equation is. Its weak form, its strong residual and its transpose follow from one law."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import ufl
from ufl.algorithms import expand_derivatives, strip_variables
from ufl.classes import Zero
from ufl.core.expr import Expr

_ASIDE = 1e-14


@dataclass(frozen=True, eq=False)
class Jet:
    """A field as a term sees it."""

    value: Expr
    gradient: Expr

    @classmethod
    def of(cls, z: Expr) -> "Jet":
        return cls(z, ufl.grad(z))

    @classmethod
    def basis(cls, dim: int) -> list["Jet"]:
        """A unit value, and then a unit slope along each axis."""
        slopes = [ufl.as_vector([int(i == axis) for i in range(dim)]) for axis in range(dim)]
        return [cls(ufl.as_ufl(1), ufl.zero(dim)), *(cls(ufl.zero(), slope) for slope in slopes)]


@dataclass(frozen=True, eq=False)
class Balance:
    """−div(flux) + sink, which is the left side of an equation, or a part of it."""

    flux: Expr | None = None
    sink: Expr = field(default_factory=ufl.zero)

    def __add__(self, other: "Balance") -> "Balance":
        fluxes = [flux for flux in (self.flux, other.flux) if flux is not None]
        return Balance(sum(fluxes) if fluxes else None, self.sink + other.sink)

    def weak(self, v: Jet) -> Expr:
        """The integrand that tests it with v."""
        return self.sink * v.value + (0 if self.flux is None else ufl.inner(self.flux, v.gradient))

    def strong(self) -> Expr:
        """Its value inside a cell."""
        return self.sink - (0 if self.flux is None else ufl.div(self.flux))


# From a coefficient and the state. It is linear in each.
Law = Callable[[Expr, Jet], Balance]


@dataclass(frozen=True, eq=False)
class Term:
    """`name` is the key that gives its coefficient. Solvers rely on `symmetric`, so in doubt it is False."""

    name: str
    law: Law
    symmetric: bool
    coefficient: Expr = field(default_factory=lambda: ufl.as_ufl(1))

    def __call__(self, z: Jet) -> Balance:
        return self.law(self.coefficient, z)

    def with_coefficient(self, coefficient: Expr | float) -> "Term":
        return replace(self, coefficient=ufl.as_ufl(coefficient))

    def with_unit_coefficient(self) -> "Term":
        """Of its coefficient's shape."""
        shape = self.coefficient.ufl_shape
        unit = (
            ufl.Identity(shape[0])
            if len(shape) == 2
            else ufl.as_vector([shape[0] ** -0.5] * shape[0])
            if shape
            else 1
        )
        return self.with_coefficient(unit)

    def transposed(self) -> "Term":
        """Its part in the adjoint equation: what multiplies the state's value, and each of its slopes."""

        def law(coefficient: Expr, p: Jet) -> Balance:
            sink, *flux = (
                self.law(coefficient, unit).weak(p) for unit in Jet.basis(len(p.gradient))
            )
            return Balance(None if all(map(is_zero, flux)) else ufl.as_vector(flux), sink)

        return self if self.symmetric else replace(self, law=law)


@dataclass(frozen=True, eq=False)
class Nonlinearity:
    """A sink d(y), given as its `expression` in a stand-in for the `state`."""

    key: str
    expression: Expr
    state: Expr

    def __call__(self, y: Expr, order: int = 0) -> Expr:
        """d(y), or its derivative of this order."""
        # A power such as |y − 20|^1.25 has no derivatives as UFL writes them at its base's zero, where a run may start.
        variable = ufl.variable(y * (1 + _ASIDE) + _ASIDE**6 if order else y)
        found = ufl.replace(self.expression, {self.state: variable})
        for _ in range(order):
            found = ufl.diff(found, variable)
        return strip_variables(expand_derivatives(found))

    def tangent(self, y: Expr) -> Term:
        """d′(y) z. Where d falls, which the solution's check refuses, it is taken to be level."""
        return Term(
            self.key, lambda c, z: Balance(sink=c * z.value), True, ufl.max_value(self(y, 1), 0)
        )


def is_zero(expression: Expr) -> bool:
    """As a form, and not only for the present value of a Constant."""
    return isinstance(expression, Zero)
