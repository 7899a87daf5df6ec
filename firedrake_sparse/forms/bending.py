"""What an equation gains when the mesh is bent onto its geometry, by x → x + V.

V is of order h² on one layer of cells. So there it is enough to keep the terms of first order in ∇V, which no
thin cell can make singular. On the boundary, the data move with V, and the measure is exact.
"""

import ufl
from ufl import Form
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from .equation import Equation, outflow
from .terms import Jet, is_zero


def moved(datum: Expr, displacement: Expr) -> Expr:
    x = ufl.SpatialCoordinate(extract_unique_domain(displacement))
    return ufl.replace(expand_derivatives(datum), {x: x + displacement})


def bending_residual(
    equation: Equation, z: Expr, load: Expr, flux: Expr, v: Expr, displacement: Expr, degree: int
) -> Form:
    """The change in a(z, v) − ⟨load, v⟩. `load` stands for the equation's own inside, and `flux` adds to a side's."""
    inside, gradient, field, test = equation.inside, ufl.grad(displacement), Jet.of(z), Jet.of(v)

    def turn(jet: Jet) -> Jet:
        return Jet(ufl.zero(), -gradient.T * jet.gradient)

    change = ufl.tr(gradient) * (inside(field).weak(test) + (inside.nonlinear_sink(z) - load) * v)
    form = inside.measure.integral(
        change + inside(turn(field)).weak(test) + inside(field).weak(turn(test)), degree
    )
    cofactor = ufl.cofac(ufl.Identity(len(displacement)) + gradient)
    stretch = ufl.sqrt(ufl.dot(cofactor, ufl.FacetNormal(inside.measure.mesh)) ** 2)
    for side in equation.sides:
        if not is_zero(own := outflow(side, z) - flux):
            form += side.measure.integral((stretch * moved(own, displacement) - own) * v)
    return form
