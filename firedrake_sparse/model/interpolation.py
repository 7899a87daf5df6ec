"""A table of states as a UFL expression in the state."""

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..discretisation.formulas import ConstantPool
from ..inputs.state_tables import StateTable

# Each corner is rounded over this share of the shorter interval beside it, to either side. The
# adjoint equation has the table's slope, and might have no solution if that jumped.
_ROUNDED = 0.01


def interpolated(table: StateTable, state: Expr) -> Expr:
    """The first value, plus a ramp for each row at which the slope changes."""
    number = ConstantPool()
    widths = np.diff(table.state)
    slopes = np.pad(np.diff(table.value) / widths, 1)
    beside = np.pad(widths, 1, "edge")
    reaches = _ROUNDED * np.minimum(beside[:-1], beside[1:])
    found = number(table.value[0])
    for corner, bend, reach in zip(table.state, np.diff(slopes), reaches, strict=True):
        found += number(bend) * _ramp(state - number(corner), number(reach))
    return found


def _ramp(t: Expr, reach: Expr) -> Expr:
    """max(t, 0), with a parabola in its place where |t| < reach."""
    rounded = ufl.max_value(t + reach, 0) ** 2 / (4 * reach)
    return ufl.conditional(t < reach, rounded, t)
