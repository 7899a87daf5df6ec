"""An equation a(z, v) = ⟨load, v⟩ as a list of terms, and its adjoint."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import ufl
from ufl import Form
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.core.expr import Expr

from ..discretisation.measures import Region, Side
from .terms import Balance, Jet, Term, is_zero

Measure = TypeVar("Measure", Region, Side)


@dataclass(frozen=True, eq=False)
class Part(Generic[Measure]):
    """The terms and the load that one measure integrates."""

    measure: Measure
    terms: tuple[Term, ...]
    load: Expr

    def __call__(self, z: Jet) -> Balance:
        return sum((term(z) for term in self.terms), Balance())

    def form(self, z: Expr, v: Expr) -> Form:
        jets, form = (Jet.of(z), Jet.of(v)), Form([])
        for term in self.terms:
            degree = estimate_total_polynomial_degree(term.with_coefficient(1)(jets[0]).weak(jets[1]))
            form += self.measure.integral(term(jets[0]).weak(jets[1]), degree, [term.coefficient])
        return form

    def energy(self, z: Expr) -> Expr:
        """The integrand of the energy norm's square, which the symmetric terms make up."""
        jet = Jet.of(z)
        return sum((term(jet).weak(jet) for term in self.terms if term.symmetric), ufl.zero())

    @property
    def conductivity(self) -> Expr:
        """The flux for each unit of slope, averaged over the axes. Estimators weight their residuals by it."""
        fluxes = [self(slope).flux for slope in self._basis[1:]]
        first, *others = along = [ufl.zero() if flux is None else flux[axis] for axis, flux in enumerate(fluxes)]
        return first if all(other is first for other in others) else sum(along) / len(along)

    @property
    def absorption(self) -> Expr:
        """The sink for each unit of a constant state. Where it is positive, it fixes the state's level."""
        return self(self._basis[0]).sink

    @property
    def carriers(self) -> list[Term]:
        """The terms that have a flux."""
        return [term for term in self.terms if term(self._basis[0]).flux is not None]

    def with_coefficients(self, coefficients: Mapping[str, Expr]) -> "Part[Measure]":
        changed = (term.with_coefficient(coefficients.get(term.name, term.coefficient)) for term in self.terms)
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
    """−div(flux) + sink = load inside, and flux · n + sink = load on each of the `sides`."""

    inside: Part[Region]
    sides: tuple[Part[Side], ...]
    held: tuple[Held, ...]

    @property
    def symmetric(self) -> bool:
        parts: list[Part] = [self.inside, *self.sides]
        return all(term.symmetric for part in parts for term in part.terms)

    @property
    def homogeneous(self) -> bool:
        """Whether the solution is zero wherever it is given."""
        return all(is_zero(held.value) for held in self.held)

    def form(self, z: Expr, v: Expr) -> Form:
        """a(z, v)."""
        return sum((side.form(z, v) for side in self.sides), self.inside.form(z, v))

    def side_loads(self, v: Expr) -> list[Form]:
        return [side.measure.integral(side.load * v) for side in self.sides if not is_zero(side.load)]

    def residual(self, z: Expr, v: Expr, degree: int) -> Form:
        """a(z, v) − ⟨load, v⟩, with a rule of this degree for the load inside."""
        return self.form(z, v) - sum(self.side_loads(v), self.inside.measure.integral(self.inside.load * v, degree))

    def strong(self, z: Expr) -> Expr:
        """The left side, inside cells."""
        return self.inside(Jet.of(z)).strong()

    def flux(self, z: Expr) -> Expr:
        return self.inside(Jet.of(z)).flux

    def unless_held(self, integrand: Expr) -> Expr:
        """For inner facets: zero on those where the solution is given, since the flux may jump there."""
        for held in self.held:
            if held.side.is_inner:
                integrand = (1 - held.side.indicator("+")) * integrand
        return integrand

    def adjoint(self) -> "Equation":
        """a(v, z), with no load, and zero where this one's solution is given."""
        held = tuple(Held(each.side, ufl.zero()) for each in self.held)
        return Equation(self.inside.adjoint(), tuple(side.adjoint() for side in self.sides), held)


def outflow(side: Part[Side], z: Expr) -> Expr:
    """With flux · n, it is the residual of the side's condition."""
    return side(Jet.of(z)).sink - side.load
