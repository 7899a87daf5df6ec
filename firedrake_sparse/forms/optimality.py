"""The state and adjoint equations of the optimality system, and data for a known solution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import ufl
from ufl import Form
from ufl.core.expr import Expr

from ..discretisation.measures import Side
from .control import ControlForm
from .equation import Equation, EquationPart, outflow
from .observation import MisfitForm


def state_residual(
    state: Equation, control: ControlForm, y: Expr, u: Expr, v: Expr, degree: int
) -> Form:
    """a(y, v) − (u + source, v)."""
    return state.residual(y, v, degree) - control.action(u, v, degree)


def adjoint_residual(
    state: Equation, misfits: Sequence[MisfitForm], p: Expr, y: Expr, v: Expr, degree: int
) -> Form:
    """a′(y)(v, p) − m(y − target, v)."""
    form = state.adjoint(y).form(p, v)
    for misfit in misfits:
        form -= misfit.derivative(y, v, degree)
    return form


def curvature(
    state: Equation, misfits: Sequence[MisfitForm], y: Expr, p: Expr, z: Expr, v: Expr, convex: bool
) -> Form:
    """(d″(y) p z, v), which Newton's matrix subtracts from m(z, v) for the nonlinear sinks d.

    A conductivity κ(y) adds its own second derivative. If the problem is to stay `convex`, that is
    left out, and of the rest no more is subtracted at any point than m has there.
    """
    one = ufl.as_ufl(1.0)
    observed_inside = sum(misfit.as_source(one) for misfit in misfits)
    observed_on_sides = sum(misfit.as_flux(one) for misfit in misfits)
    form = Form([])
    for part, d in state.nonlinearities:
        weight = d(y, 2) * p
        if convex:
            observed = observed_inside if part is state.inside else observed_on_sides
            weight = ufl.min_value(weight, observed)
        form += part.nonlinear_integral(weight * z * v)
    if state.inside.varying is not None and not convex:
        form += state.inside.nonlinear_integral(state.inside.varying.curvature(y, p, z, v))
    return form


@dataclass(frozen=True, eq=False)
class Manufactured:
    """The state equation and the targets for which a given pair is optimal."""

    state: Equation
    target_inside: Expr
    target_on_sides: Expr


def manufactured(state: Equation, control: ControlForm, y: Expr, p: Expr) -> Manufactured:
    """Derive the data that make y and p optimal. Beside a boundary control, a flux is one."""
    adjoint = state.adjoint(y)
    u = control.of(p)
    normal = ufl.FacetNormal(state.inside.measure.mesh)

    def excess(equation: Equation, side: EquationPart[Side], z: Expr) -> Expr:
        return ufl.dot(equation.flux(z), normal) + outflow(side, z)

    inside = replace(state.inside, load=state.strong(y) - control.place.as_source(u))
    sides = tuple(
        replace(side, load=side.load + control.place.as_flux(excess(state, side, y) - u))
        for side in state.sides
    )
    on_sides = sum(side.measure.restrict(excess(adjoint, side, p)) for side in adjoint.sides)
    return Manufactured(
        state=replace(state, inside=inside, sides=sides),
        target_inside=y - adjoint.strong(p),
        target_on_sides=y - on_sides,
    )
