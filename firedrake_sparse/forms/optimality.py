"""What follows from the three forms: the optimality system's two equations, and data for a known solution."""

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
    return state.adjoint().form(p, v) - observation.derivative(y, v, degree)


def manufactured(state: Equation, control: Control, y: Expr, p: Expr) -> tuple[Expr, Expr]:
    """The source and the target for which y and p are optimal."""
    return state.strong(y) - control.of(p), y - state.adjoint().strong(p)
