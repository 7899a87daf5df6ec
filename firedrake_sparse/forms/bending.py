"""What an equation gains when the mesh is bent onto its geometry, by x → x + V.

V is of order h² on one layer of cells. There it is enough to keep the terms of first order in ∇V,
which no thin cell can make singular. On the boundary the data move with V, and the measure is
exact.
"""

import ufl
from ufl import Form
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from .equation import Equation, outflow
from .terms import Jet, is_zero


def moved(datum: Expr, displacement: Expr) -> Expr:
    """A datum's value at the displaced point."""
    x = ufl.SpatialCoordinate(extract_unique_domain(displacement))
    return ufl.replace(expand_derivatives(datum), {x: x + displacement})


def bending_residual(
    equation: Equation, z: Expr, source: Expr, flux: Expr, v: Expr, displacement: Expr, degree: int
) -> Form:
    """The change in a(z, v) − ⟨load, v⟩.

    `source` is the whole load inside the cells, and `flux` adds to the load of each side.
    """
    inside = equation.inside
    gradient = ufl.grad(displacement)
    field = Jet.of(z)
    test = Jet.of(v)

    def turned(jet: Jet) -> Jet:
        return Jet(ufl.zero(), -gradient.T * jet.gradient)

    integrand = inside(field).weak(test) + (inside.nonlinear_sink(z) - source) * v
    change = ufl.tr(gradient) * integrand
    change += inside(turned(field)).weak(test)
    change += inside(field).weak(turned(test))
    form = inside.measure.integral(change, degree)

    cofactor = ufl.cofac(ufl.Identity(len(displacement)) + gradient)
    stretch = ufl.sqrt(ufl.dot(cofactor, ufl.FacetNormal(inside.measure.mesh)) ** 2)
    for side in equation.sides:
        loss = outflow(side, z) - flux
        if not is_zero(loss):
            form += side.measure.integral((stretch * moved(loss, displacement) - loss) * v)
    for contact in equation.contacts:
        loss = contact.outflow(z)
        form += contact.side.integral((stretch * moved(loss, displacement) - loss) * v)
    return form
