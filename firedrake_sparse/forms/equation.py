"""An equation a(z, v) = ⟨load, v⟩ as a list of terms, and its adjoint."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import ufl
from ufl import Form
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.core.expr import Expr

from ..discretisation.measures import Region, Side
from .contact import ContactTerm
from .terms import Conductivity, FluxAndSink, Jet, Nonlinearity, Term, is_zero

Measure = TypeVar("Measure", Region, Side)


@dataclass(frozen=True, eq=False)
class EquationPart(Generic[Measure]):
    """The terms and the load that one measure integrates: inside the domain, or on one side.

    With a `varying` conductivity, that term's coefficient is the conductivity at one fixed state.
    """

    measure: Measure
    terms: tuple[Term, ...]
    load: Expr
    nonlinearity: Nonlinearity | None = None
    varying: Conductivity | None = None

    def __call__(self, z: Jet) -> FluxAndSink:
        """The sum of the linear terms."""
        return sum((term(z) for term in self.terms), FluxAndSink())

    def form(self, z: Expr, v: Expr) -> Form:
        """This part of a(z, v). Each term has the rule that its own degree needs."""
        field = Jet.of(z)
        test = Jet.of(v)
        form = Form([])
        for term in self.at(z).terms:
            plain = term.with_unit_coefficient()(field).weak(test)
            degree = estimate_total_polynomial_degree(plain)
            form += self.measure.integral(term(field).weak(test), degree, [term.coefficient])
        if self.nonlinearity is not None:
            form += self.nonlinear_integral(self.nonlinearity(z) * v)
        return form

    def at(self, y: Expr) -> "EquationPart[Measure]":
        """The part with the conductivity that it has at the state y."""
        if self.varying is None:
            return self
        return self.with_coefficients({self.varying.key: self.varying(y)})

    def nonlinear_sink(self, z: Expr) -> Expr:
        return ufl.zero() if self.nonlinearity is None else self.nonlinearity(z)

    def nonlinear_integral(self, integrand: Expr) -> Form:
        """Integrate by the rule that the nonlinearity's tangent gets, so that the two agree."""
        return self.measure.integral(integrand, 2, [integrand])

    def linearised(self, y: Expr) -> "EquationPart[Measure]":
        """The part with the tangents at y of its nonlinearity and its conductivity as terms."""
        laws = (self.nonlinearity, self.varying)
        tangents: list[Term] = [law.tangent(y) for law in laws if law is not None]
        if not tangents:
            return self
        return EquationPart(self.measure, (*self.at(y).terms, *tangents), self.load)

    def energy(self, z: Expr) -> Expr:
        """The integrand of the energy norm's square, which the symmetric terms make up."""
        jet = Jet.of(z)
        return sum((term(jet).weak(jet) for term in self.terms if term.symmetric), ufl.zero())

    @property
    def conduction(self) -> Expr:
        """The matrix that takes a gradient to its flux, or a number if it is isotropic."""
        fluxes = [self(slope).flux for slope in self._unit_slopes]
        dim = len(fluxes)
        rows = [
            [ufl.zero() if flux is None else flux[axis] for flux in fluxes] for axis in range(dim)
        ]
        if any(term.coefficient.ufl_shape for term in self.flux_terms):
            return ufl.as_matrix(rows)
        diagonal = [rows[axis][axis] for axis in range(dim)]
        if all(entry is diagonal[0] for entry in diagonal):
            return diagonal[0]
        return sum(diagonal) / dim

    @property
    def conductivity(self) -> Expr:
        """The harmonic mean of `conduction` over all directions."""
        kappa = self.conduction
        return kappa.ufl_shape[0] / ufl.tr(ufl.inv(kappa)) if kappa.ufl_shape else kappa

    @property
    def drift(self) -> Expr | None:
        """The vector that takes a gradient to its sink, or None if there is no such sink."""
        sinks = [self(slope).sink for slope in self._unit_slopes]
        return None if all(map(is_zero, sinks)) else ufl.as_vector(sinks)

    @property
    def absorption(self) -> Expr:
        """The sink for each unit of a constant state. If positive, it fixes the state's level."""
        return self(self._unit_value).sink

    @property
    def flux_terms(self) -> list[Term]:
        """The terms that have a flux."""
        return [term for term in self.terms if term(self._unit_value).flux is not None]

    def with_coefficients(self, coefficients: Mapping[str, Expr]) -> "EquationPart[Measure]":
        """The part with other coefficients for the terms of these names."""
        terms = tuple(
            term.with_coefficient(coefficients.get(term.name, term.coefficient))
            for term in self.terms
        )
        return replace(self, terms=terms)

    def adjoint(self) -> "EquationPart[Measure]":
        """The transposed terms, with no load."""
        terms = tuple(term.transposed() for term in self.terms)
        return EquationPart(self.measure, terms, ufl.zero())

    @property
    def _unit_value(self) -> Jet:
        return Jet.basis(self.measure.mesh.geometric_dimension)[0]

    @property
    def _unit_slopes(self) -> list[Jet]:
        return Jet.basis(self.measure.mesh.geometric_dimension)[1:]


@dataclass(frozen=True, eq=False)
class DirichletCondition:
    """A side on which the solution has a given value."""

    side: Side
    value: Expr


@dataclass(frozen=True, eq=False)
class Equation:
    """−div(flux) + sink = load inside, and flux · n + sink = load on each of the `sides`.

    A `penalty` on the jumps of the normal derivative, given by cell, stabilises a strong drift. It
    is symmetric, so the adjoint equation has the same. In a stage of a time step, `storage` is the
    capacity over g τ. Its term is lumped, so that short steps make no wiggles.
    """

    inside: EquationPart[Region]
    sides: tuple[EquationPart[Side], ...]
    dirichlet: tuple[DirichletCondition, ...]
    penalty: Expr | None = None
    contacts: tuple[ContactTerm, ...] = ()
    storage: Expr | None = None

    @property
    def parts(self) -> list[EquationPart]:
        return [self.inside, *self.sides]

    @property
    def symmetric(self) -> bool:
        """Whether its linearisations are symmetric."""
        terms = [term for part in self.parts for term in part.terms]
        return self.inside.varying is None and all(term.symmetric for term in terms)

    @property
    def is_nonlinear(self) -> bool:
        return bool(self.nonlinearities) or self.inside.varying is not None

    @property
    def is_monotone(self) -> bool:
        """Whether its derivative is positive definite wherever no nonlinearity falls."""
        return self.inside.varying is None

    @property
    def nonlinearities(self) -> list[tuple[EquationPart, Nonlinearity]]:
        return [(part, part.nonlinearity) for part in self.parts if part.nonlinearity is not None]

    @property
    def homogeneous(self) -> bool:
        """Whether all Dirichlet values are zero."""
        return all(is_zero(condition.value) for condition in self.dirichlet)

    def form(self, z: Expr, v: Expr) -> Form:
        """a(z, v). For a trial function z, it lacks the `contacts`, which have matrices."""
        form = self.inside.form(z, v)
        for side in self.sides:
            form += side.form(z, v)
        for contact in self.contacts:
            form += contact.form(z, v)
        if self.penalty is not None:
            form += self._stabilisation(self.penalty, z, v)
        if self.storage is not None:
            form += self.inside.measure.lumped(self.storage * z * v)
        return form

    def _stabilisation(self, penalty: Expr, z: Expr, v: Expr) -> Form:
        mesh = self.inside.measure.mesh
        weight = ufl.min_value(penalty("+"), penalty("-"))
        jumps = [ufl.jump(ufl.grad(each), ufl.FacetNormal(mesh)) for each in (z, v)]
        degree = sum(map(estimate_total_polynomial_degree, jumps))
        return self.off_dirichlet(weight * jumps[0] * jumps[1]) * ufl.dS(domain=mesh, degree=degree)

    def linearised(self, y: Expr) -> "Equation":
        """The equation with each nonlinearity replaced by its tangent at y."""
        sides = tuple(side.linearised(y) for side in self.sides)
        return replace(self, inside=self.inside.linearised(y), sides=sides)

    def remainder(self, y: Expr, v: Expr) -> list[Form]:
        """What a(z, v) has beyond `linearised(y).form(z, v)`, to first order in z − y."""
        forms = [
            part.nonlinear_integral((d(y) - d.tangent(y).coefficient * y) * v)
            for part, d in self.nonlinearities
        ]
        if self.inside.varying is not None:
            slope = EquationPart(self.inside.measure, (self.inside.varying.tangent(y),), ufl.zero())
            forms.append(-slope.form(y, v))
        return forms

    def side_loads(self, v: Expr) -> list[Form]:
        """⟨load, v⟩ on each side that has a load."""
        loaded = [side for side in self.sides if not is_zero(side.load)]
        return [side.measure.integral(side.load * v) for side in loaded]

    def residual(self, z: Expr, v: Expr, degree: int) -> Form:
        """a(z, v) − ⟨load, v⟩, with a rule of this degree for the load inside."""
        inside = self.inside.measure.integral(self.inside.load * v, degree)
        return self.form(z, v) - sum(self.side_loads(v), inside)

    def strong(self, z: Expr) -> Expr:
        """The equation's left-hand side, inside cells."""
        return self.inside.at(z)(Jet.of(z)).strong() + self.inside.nonlinear_sink(z)

    def flux(self, z: Expr) -> Expr:
        return self.inside.at(z)(Jet.of(z)).flux

    def off_dirichlet(self, integrand: Expr) -> Expr:
        """An integrand for inner facets, made zero on the Dirichlet ones, where a flux may jump."""
        for condition in self.dirichlet:
            if condition.side.is_inner:
                integrand = (1 - condition.side.indicator("+")) * integrand
        return integrand

    def adjoint(self, y: Expr) -> "Equation":
        """The equation of a′(y)(v, z), with no load and with zero Dirichlet values."""
        linear = self.linearised(y)
        return Equation(
            inside=linear.inside.adjoint(),
            sides=tuple(side.adjoint() for side in linear.sides),
            dirichlet=tuple(DirichletCondition(each.side, ufl.zero()) for each in self.dirichlet),
            penalty=self.penalty,
            contacts=self.contacts,
            storage=self.storage,
        )


def outflow(side: EquationPart[Side], z: Expr) -> Expr:
    """What leaves through a side. Adding flux · n gives the residual of the side's condition."""
    return side(Jet.of(z)).sink + side.nonlinear_sink(z) - side.load
