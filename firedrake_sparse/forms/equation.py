"""An equation a(z, v) = ⟨load, v⟩ as a list of terms, and its adjoint."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import ufl
from ufl import Form
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.core.expr import Expr

from ..discretisation.measures import Region, Side
from .terms import Balance, Jet, Nonlinearity, Term, is_zero

Measure = TypeVar("Measure", Region, Side)


@dataclass(frozen=True, eq=False)
class Part(Generic[Measure]):
    """The terms and the load that one measure integrates. Calling it gives the linear terms' balance."""

    measure: Measure
    terms: tuple[Term, ...]
    load: Expr
    nonlinearity: Nonlinearity | None = None

    def __call__(self, z: Jet) -> Balance:
        return sum((term(z) for term in self.terms), Balance())

    def form(self, z: Expr, v: Expr) -> Form:
        jets, form = (Jet.of(z), Jet.of(v)), Form([])
        for term in self.terms:
            degree = estimate_total_polynomial_degree(
                term.with_unit_coefficient()(jets[0]).weak(jets[1])
            )
            form += self.measure.integral(term(jets[0]).weak(jets[1]), degree, [term.coefficient])
        return (
            form
            if self.nonlinearity is None
            else form + self.nonlinear_integral(self.nonlinearity(z) * v)
        )

    def nonlinear_sink(self, z: Expr) -> Expr:
        return ufl.zero() if self.nonlinearity is None else self.nonlinearity(z)

    def nonlinear_integral(self, integrand: Expr) -> Form:
        """By the rule that the tangent gets too."""
        return self.measure.integral(integrand, 2, [integrand])

    def linearised(self, y: Expr) -> "Part[Measure]":
        if self.nonlinearity is None:
            return self
        return Part(self.measure, (*self.terms, self.nonlinearity.tangent(y)), self.load)

    def energy(self, z: Expr) -> Expr:
        """The integrand of the energy norm's square, which the symmetric terms make up."""
        jet = Jet.of(z)
        return sum((term(jet).weak(jet) for term in self.terms if term.symmetric), ufl.zero())

    @property
    def conduction(self) -> Expr:
        """The matrix that takes a slope to its flux, or the number, if it is the same in all directions."""
        dim = len(fluxes := [self(slope).flux for slope in self._basis[1:]])
        rows = [
            [ufl.zero() if flux is None else flux[axis] for flux in fluxes] for axis in range(dim)
        ]
        if any(term.coefficient.ufl_shape for term in self.carriers):
            return ufl.as_matrix(rows)
        first, *others = along = [rows[axis][axis] for axis in range(dim)]
        return first if all(other is first for other in others) else sum(along) / dim

    @property
    def conductivity(self) -> Expr:
        """Its harmonic mean over all directions. Estimators weight their residuals by it."""
        kappa = self.conduction
        return kappa.ufl_shape[0] / ufl.tr(ufl.inv(kappa)) if kappa.ufl_shape else kappa

    @property
    def drift(self) -> Expr | None:
        """The sink for each unit of slope, if there is any."""
        sinks = [self(slope).sink for slope in self._basis[1:]]
        return None if all(map(is_zero, sinks)) else ufl.as_vector(sinks)

    @property
    def absorption(self) -> Expr:
        """The sink for each unit of a constant state. Where it is positive, it fixes the state's level."""
        return self(self._basis[0]).sink

    @property
    def carriers(self) -> list[Term]:
        """The terms that have a flux."""
        return [term for term in self.terms if term(self._basis[0]).flux is not None]

    def with_coefficients(self, coefficients: Mapping[str, Expr]) -> "Part[Measure]":
        changed = (
            term.with_coefficient(coefficients.get(term.name, term.coefficient))
            for term in self.terms
        )
        return replace(self, terms=tuple(changed))

    def adjoint(self) -> "Part[Measure]":
        return Part(self.measure, tuple(term.transposed() for term in self.terms), ufl.zero())

    @property
    def _basis(self) -> list[Jet]:
        return Jet.basis(self.measure.mesh.geometric_dimension)


@dataclass(frozen=True, eq=False)
class Held:
    """A side on which the solution is given."""

    side: Side
    value: Expr


@dataclass(frozen=True, eq=False)
class Equation:
    """−div(flux) + sink = load inside, and flux · n + sink = load on each of the `sides`.

    A `penalty` on the jumps of the slope, by cell, steadies a strong drift. It is symmetric, and so suits the adjoint.
    """

    inside: Part[Region]
    sides: tuple[Part[Side], ...]
    held: tuple[Held, ...]
    penalty: Expr | None = None

    @property
    def parts(self) -> list[Part]:
        return [self.inside, *self.sides]

    @property
    def symmetric(self) -> bool:
        return all(term.symmetric for part in self.parts for term in part.terms)

    @property
    def nonlinearities(self) -> list[tuple[Part, Nonlinearity]]:
        return [(part, part.nonlinearity) for part in self.parts if part.nonlinearity is not None]

    @property
    def homogeneous(self) -> bool:
        """Whether the solution is zero wherever it is given."""
        return all(is_zero(held.value) for held in self.held)

    def form(self, z: Expr, v: Expr) -> Form:
        """a(z, v)."""
        form = sum((side.form(z, v) for side in self.sides), self.inside.form(z, v))
        if self.penalty is None:
            return form
        mesh, weight = self.inside.measure.mesh, ufl.min_value(self.penalty("+"), self.penalty("-"))
        jumps = [ufl.jump(ufl.grad(each), ufl.FacetNormal(mesh)) for each in (z, v)]
        degree = sum(map(estimate_total_polynomial_degree, jumps))
        return form + self.unless_held(weight * jumps[0] * jumps[1]) * ufl.dS(
            domain=mesh, degree=degree
        )

    def linearised(self, y: Expr) -> "Equation":
        """With each nonlinearity's tangent at y in its place."""
        return replace(
            self,
            inside=self.inside.linearised(y),
            sides=tuple(side.linearised(y) for side in self.sides),
        )

    def remainder(self, y: Expr, v: Expr) -> list[Form]:
        """With `linearised(y).form(z, v)`, these make up a(z, v), to first order in z − y."""
        return [
            part.nonlinear_integral((d(y) - d.tangent(y).coefficient * y) * v)
            for part, d in self.nonlinearities
        ]

    def side_loads(self, v: Expr) -> list[Form]:
        return [
            side.measure.integral(side.load * v) for side in self.sides if not is_zero(side.load)
        ]

    def residual(self, z: Expr, v: Expr, degree: int) -> Form:
        """a(z, v) − ⟨load, v⟩, with a rule of this degree for the load inside."""
        return self.form(z, v) - sum(
            self.side_loads(v), self.inside.measure.integral(self.inside.load * v, degree)
        )

    def strong(self, z: Expr) -> Expr:
        """The left side, inside cells."""
        return self.inside(Jet.of(z)).strong() + self.inside.nonlinear_sink(z)

    def flux(self, z: Expr) -> Expr:
        return self.inside(Jet.of(z)).flux

    def unless_held(self, integrand: Expr) -> Expr:
        """For inner facets: zero on those where the solution is given, since the flux may jump there."""
        for held in self.held:
            if held.side.is_inner:
                integrand = (1 - held.side.indicator("+")) * integrand
        return integrand

    def adjoint(self, y: Expr) -> "Equation":
        """a′(y)(v, z), with no load, and zero where this one's solution is given."""
        held, linear = tuple(Held(each.side, ufl.zero()) for each in self.held), self.linearised(y)
        return Equation(
            linear.inside.adjoint(),
            tuple(side.adjoint() for side in linear.sides),
            held,
            self.penalty,
        )


def outflow(side: Part[Side], z: Expr) -> Expr:
    """With flux · n, it is the residual of the side's condition."""
    return side(Jet.of(z)).sink + side.nonlinear_sink(z) - side.load
