"""What follows from the three forms: the optimality system's two equations, and data for a known solution."""

from dataclasses import replace

import ufl
from ufl import Form
from ufl.core.expr import Expr

from ..discretisation.measures import Side
from .control import Control
from .equation import Equation, Part, outflow
from .observation import Observation


def state_residual(
    state: Equation, control: Control, y: Expr, u: Expr, v: Expr, degree: int
) -> Form:
    """a(y, v) − (u + source, v)."""
    return state.residual(y, v, degree) - control.action(u, v, degree)


def adjoint_residual(
    state: Equation, observation: Observation, p: Expr, y: Expr, v: Expr, degree: int
) -> Form:
    """a(v, p) − m(y − target, v)."""
    return state.adjoint(y).form(p, v) - observation.derivative(y, v, degree)


def curvature(
    state: Equation, observation: Observation, y: Expr, p: Expr, z: Expr, v: Expr, convex: bool
) -> list[Form]:
    """(d″(y) p z, v), by which Newton's matrix has less than m(z, v). If `convex`, it never takes more than m has."""
    forms = []
    for part, d in state.nonlinearities:
        weight = d(y, 2) * p
        if convex:
            observed = observation.measure if part is state.inside else observation.side
            weight = ufl.min_value(weight, observed.restrict(ufl.as_ufl(1.0)) if observed else 0)
        forms.append(part.nonlinear_integral(weight * z * v))
    return forms


def manufactured(
    state: Equation, control: Control, observation: Observation, y: Expr, p: Expr
) -> tuple[Equation, Observation]:
    """With the source and the target for which y and p are optimal. The flux beside a boundary control follows too."""
    adjoint, u, normal = state.adjoint(y), control.of(p), ufl.FacetNormal(state.inside.measure.mesh)

    def excess(equation: Equation, side: Part[Side], z: Expr) -> Expr:
        return ufl.dot(equation.flux(z), normal) + outflow(side, z)

    inside = replace(state.inside, load=state.strong(y) - control.as_source(u))
    sides = tuple(
        replace(side, load=side.load + control.as_flux(excess(state, side, y) - u))
        for side in state.sides
    )
    misfit = sum(side.measure.restrict(excess(adjoint, side, p)) for side in adjoint.sides)
    return replace(state, inside=inside, sides=sides), replace(
        observation, target=y - adjoint.strong(p), side_target=y - misfit
    )
