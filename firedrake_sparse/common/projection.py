"""The paper's projection formulas, which give the control and the subgradient from the adjoint.

They take NumPy arrays or UFL. A bound of None is no bound.
"""

from typing import TYPE_CHECKING, TypeVar

import numpy as np

if TYPE_CHECKING:
    from ufl.core.expr import Expr

Operand = TypeVar("Operand", np.ndarray, "Expr")

# Added to β, so that the subgradient is defined where a weight makes β zero.
_TINY = 1e-300


def clip(value: Operand, lower: Operand | float | None, upper: Operand | float | None) -> Operand:
    """Return Π_[lower, upper](value)."""
    if isinstance(value, np.ndarray):
        larger = np.maximum
        smaller = np.minimum
    else:
        import ufl  # Here, so that reports can be drawn without Firedrake.

        larger = ufl.max_value
        smaller = ufl.min_value
    if lower is not None:
        value = larger(value, lower)
    if upper is not None:
        value = smaller(value, upper)
    return value


def subgradient(adjoint: Operand, beta: Operand | float) -> Operand:
    """Return λ = Π_[−1, 1](−p / β). Where a weight makes β zero, this is the sign of −p."""
    return -clip(adjoint, -beta - _TINY, beta + _TINY) / (beta + _TINY)


def control(
    adjoint: Operand,
    alpha: Operand | float,
    beta: Operand | float,
    lower: Operand | float | None,
    upper: Operand | float | None,
) -> Operand:
    """Return u = Π_[a, b](−(p + β λ) / α), written so that u is exactly 0 where |p| ≤ β."""
    return clip((clip(adjoint, -beta, beta) - adjoint) / alpha, lower, upper)
