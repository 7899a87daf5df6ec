"""Parsed formulas on NumPy arrays."""

from collections.abc import Callable, Mapping

import numpy as np
import scipy.special

from .expressions import ARITHMETIC, Formula, Name, Operation

_SPECIAL: dict[str, Callable[..., np.ndarray]] = ARITHMETIC | {
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2, "erf": scipy.special.erf,
    "pow": np.power, "min": np.minimum, "max": np.maximum,
    "and": np.logical_and, "or": np.logical_or, "not": np.logical_not,
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal, "eq": np.equal, "ne": np.not_equal,
}  # fmt: skip


def operate(name: str, *operands: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray((_SPECIAL.get(name) or getattr(np, name))(*operands), float)


def on_arrays(formula: Formula, values: Mapping[str, np.ndarray | float]) -> np.ndarray:
    """`values` has those of each name in it, the coordinates too."""
    if isinstance(formula, Operation) and formula.operands:
        return operate(formula.name, *(on_arrays(operand, values) for operand in formula.operands))
    return np.asarray(values[formula.name] if isinstance(formula, Operation | Name) else formula)
