"""The paper's projection formulas, which give the control and the subgradient from the adjoint.

They take NumPy arrays or UFL. A bound of None is no bound.
"""

from typing import Any

import numpy as np


def clip(value: Any, lower: Any, upper: Any) -> Any:
    """Π_[lower, upper](value)."""
    if isinstance(value, np.ndarray):
        larger, smaller = np.maximum, np.minimum
    else:
        import ufl  # Here, so that reports can be drawn without Firedrake.

        larger, smaller = ufl.max_value, ufl.min_value
    value = value if lower is None else larger(value, lower)
    return value if upper is None else smaller(value, upper)


def subgradient(adjoint: Any, beta: Any) -> Any:
    """λ = Π_[−1, 1](−p / β), for β > 0."""
    return clip(-adjoint / beta, -1.0, 1.0)


def control(adjoint: Any, alpha: Any, beta: Any, lower: Any, upper: Any) -> Any:
    """u = Π_[a, b](−(p + β λ) / α), with β λ written so that u is exactly 0 where |p| ≤ β."""
    return clip((clip(adjoint, -beta, beta) - adjoint) / alpha, lower, upper)
