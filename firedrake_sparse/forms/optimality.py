"""What follows from the three forms: the optimality system's two equations, and data for a known solution."""

import ufl
from ufl import Form
from ufl.core.expr import Expr

from .control import Control
from .equation import Equation
from .observation import Observation


def state_residual(state: Equation, control: Control, y: Expr, u: Expr, v: Expr, degree: int) -> Form:
    """a(y, v) − (u + source, v)."""
    return state.residual(y, v, degree) - control.action(u, v, degree)


def adjoint_residual(state: Equation, observation: Observation, p: Expr, y: Expr, v: Expr, degree: int) -> Form:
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
            weight = ufl.min_value(weight, observation.measure.restrict(ufl.as_ufl(1.0)) if part is state.inside else 0)
        forms.append(part.nonlinear_integral(weight * z * v))
    return forms


def manufactured(state: Equation, control: Control, y: Expr, p: Expr) -> tuple[Expr, Expr]:
    """The source and the target for which y and p are optimal."""
    return state.strong(y) - control.of(p), y - state.adjoint(y).strong(p)
