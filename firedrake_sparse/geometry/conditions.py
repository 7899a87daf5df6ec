"""Where a condition on the coordinates holds.

Points that rounding alone puts off a plane count as on it.
"""

import numpy as np

from ..common.errors import InputError
from ..inputs.arithmetic import operate
from ..inputs.expressions import COMPARISONS, COORDINATES, Formula, Operation

_ON_SIGNS = {"lt": (-1,), "le": (-1, 0), "gt": (1,), "ge": (0, 1), "eq": (0,), "ne": (-1, 1)}


def holds(condition: Formula, points: np.ndarray, blur: np.ndarray | float) -> np.ndarray:
    """Two sides of a comparison are equal if moving the point by `blur` could make them so.

    `blur` is a length, or a column of them.
    """
    shifted = points + blur * np.eye(points.shape[1] + 1, points.shape[1], -1)[:, None]

    def value(node: Formula) -> np.ndarray:
        """At the points, and then at their shifted copies."""
        if not isinstance(node, Operation):
            return np.full(shifted.shape[:2], node)
        if node.name in COORDINATES:
            if COORDINATES.index(node.name) >= points.shape[1]:
                raise InputError("uses z, but the domain is 2D.")
            return shifted[:, :, COORDINATES.index(node.name)]
        operands = [value(operand) for operand in node.operands]
        if node.name in COMPARISONS.values():
            gap = operands[0] - operands[1]
            sign = np.sign(gap[0]) * (np.abs(gap[0]) > np.abs(gap[1:] - gap[0]).sum(axis=0))
            return np.broadcast_to(np.isin(sign, _ON_SIGNS[node.name]), gap.shape).astype(float)
        return operate(node.name, *operands)

    with np.errstate(all="ignore"):
        return value(condition)[0] != 0
