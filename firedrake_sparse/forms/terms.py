"""A term of the state equation. Its weak form, strong form and transpose follow from one law."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import ufl
from ufl.algorithms import expand_derivatives, strip_variables
from ufl.classes import Zero
from ufl.core.expr import Expr

# A nonlinearity is differentiated this far beside the state, as a share of it. UFL's derivatives of
# a power such as |y − 20|^1.25 are not finite at its base's zero, where a run may well start.
_ASIDE = 1e-14


@dataclass(frozen=True, eq=False)
class Jet:
    """A field's value and gradient, which is all that a term sees of it."""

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
class FluxAndSink:
    """−div(flux) + sink, which is the left-hand side of an equation, or a part of it."""

    flux: Expr | None = None
    sink: Expr = field(default_factory=ufl.zero)

    def __add__(self, other: "FluxAndSink") -> "FluxAndSink":
        fluxes = [flux for flux in (self.flux, other.flux) if flux is not None]
        return FluxAndSink(sum(fluxes) if fluxes else None, self.sink + other.sink)

    def weak(self, v: Jet) -> Expr:
        """The integrand that tests it with v."""
        conducted = 0 if self.flux is None else ufl.inner(self.flux, v.gradient)
        return self.sink * v.value + conducted

    def strong(self) -> Expr:
        """Its value inside a cell."""
        return self.sink - (0 if self.flux is None else ufl.div(self.flux))


# Takes a coefficient and the state, and is linear in each.
Law = Callable[[Expr, Jet], FluxAndSink]


@dataclass(frozen=True, eq=False)
class Term:
    """A law with its coefficient, which the key of this `name` gives.

    Solvers rely on `symmetric`, so in doubt it is False.
    """

    name: str
    law: Law
    symmetric: bool
    coefficient: Expr = field(default_factory=lambda: ufl.as_ufl(1))

    def __call__(self, z: Jet) -> FluxAndSink:
        return self.law(self.coefficient, z)

    def with_coefficient(self, coefficient: Expr | float) -> "Term":
        return replace(self, coefficient=ufl.as_ufl(coefficient))

    def with_unit_coefficient(self) -> "Term":
        """The term with 1, a unit vector or the identity, as its coefficient's shape has it."""
        shape = self.coefficient.ufl_shape
        if len(shape) == 2:
            return self.with_coefficient(ufl.Identity(shape[0]))
        if len(shape) == 1:
            return self.with_coefficient(ufl.as_vector([shape[0] ** -0.5] * shape[0]))
        return self.with_coefficient(1)

    def transposed(self) -> "Term":
        """The term of the adjoint equation.

        In the weak form, its sink is what multiplies the state's value, and its flux is what
        multiplies the state's gradient.
        """

        def law(coefficient: Expr, p: Jet) -> FluxAndSink:
            basis = Jet.basis(len(p.gradient))
            sink, *flux = (self.law(coefficient, unit).weak(p) for unit in basis)
            return FluxAndSink(None if all(map(is_zero, flux)) else ufl.as_vector(flux), sink)

        return self if self.symmetric else replace(self, law=law)


@dataclass(frozen=True, eq=False)
class OfState:
    """A function of the state, given as its `expression` in a stand-in for the `state`."""

    key: str
    expression: Expr
    state: Expr

    def __call__(self, y: Expr, order: int = 0) -> Expr:
        """Its value at y, or its derivative of this order."""
        # The small summand moves a state of exactly 0 aside too.
        variable = ufl.variable(y * (1 + _ASIDE) + _ASIDE**6 if order else y)
        found = ufl.replace(self.expression, {self.state: variable})
        for _ in range(order):
            found = ufl.diff(found, variable)
        return strip_variables(expand_derivatives(found))


class Nonlinearity(OfState):
    """A sink d(y)."""

    def tangent(self, y: Expr) -> Term:
        """The term d′(y) z. A negative slope counts as 0, and a solution with one is refused."""
        return Term(
            name=self.key,
            law=lambda slope, z: FluxAndSink(sink=slope * z.value),
            symmetric=True,
            coefficient=ufl.max_value(self(y, 1), 0),
        )


class Conductivity(OfState):
    """The coefficient κ(y) of the term that its `key` names, whose flux is κ(y) ∇y."""

    def tangent(self, y: Expr) -> Term:
        """The flux κ′(y) ∇y z, which the derivative has beside κ(y) ∇z."""
        return Term(
            name=f"the slope of {self.key}",
            law=lambda slope, z: FluxAndSink(flux=slope * z.value),
            symmetric=False,
            coefficient=self(y, 1) * ufl.grad(y),
        )

    def curvature(self, y: Expr, p: Expr, z: Expr, v: Expr) -> Expr:
        """The second derivative of κ(y) ∇y · ∇p, in the directions z and v."""
        mixed = self(y, 1) * (z * ufl.grad(v) + v * ufl.grad(z))
        return ufl.inner(self(y, 2) * ufl.grad(y) * z * v + mixed, ufl.grad(p))


def is_zero(expression: Expr) -> bool:
    """Whether an expression is UFL's zero. A Constant that is 0 at present is not."""
    return isinstance(expression, Zero)
