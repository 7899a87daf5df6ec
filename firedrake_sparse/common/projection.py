"""The paper's projection formulas, which give the control and the subgradient from the adjoint.

They take NumPy arrays or UFL. A bound of None is no bound.
"""

from typing import TYPE_CHECKING, TypeVar

import numpy as np

if TYPE_CHECKING:
    from ufl.core.expr import Expr

Operand = TypeVar("Operand", np.ndarray, "Expr")

_TINY = 1e-300


def clip(value: Operand, lower: Operand | float | None, upper: Operand | float | None) -> Operand:
    """Π_[lower, upper](value)."""
    if isinstance(value, np.ndarray):
        larger, smaller = np.maximum, np.minimum
    else:
        import ufl  # Here, so that reports can be drawn without Firedrake.

        larger, smaller = ufl.max_value, ufl.min_value
    value = value if lower is None else larger(value, lower)
    return value if upper is None else smaller(value, upper)


def subgradient(adjoint: Operand, beta: Operand | float) -> Operand:
    """λ = Π_[−1, 1](−p / β), for β > 0. Where a weight makes β zero, it is the sign of −p."""
    return -clip(adjoint, -beta - _TINY, beta + _TINY) / (beta + _TINY)


def control(
    adjoint: Operand,
    alpha: Operand | float,
    beta: Operand | float,
    lower: Operand | float | None,
    upper: Operand | float | None,
) -> Operand:
    """u = Π_[a, b](−(p + β λ) / α), with β λ written so that u is exactly 0 where |p| ≤ β."""
    return clip((clip(adjoint, -beta, beta) - adjoint) / alpha, lower, upper)
