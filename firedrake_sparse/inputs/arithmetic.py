"""Parsed formulas on NumPy arrays."""

from collections.abc import Callable, Mapping

import numpy as np
import scipy.special

from .expressions import ARITHMETIC, Formula, Name, Operation

# The operations of formulas that are not simply NumPy's function of the same name.
_ARRAY_FUNCTIONS: dict[str, Callable[..., np.ndarray]] = ARITHMETIC | {
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "erf": scipy.special.erf,
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
}


def operate(name: str, *operands: np.ndarray) -> np.ndarray:
    """Apply one operation of a formula. Where it is undefined, it silently gives NaN or inf."""
    function = _ARRAY_FUNCTIONS[name] if name in _ARRAY_FUNCTIONS else getattr(np, name)
    with np.errstate(all="ignore"):
        return np.asarray(function(*operands), float)


def on_arrays(formula: Formula, values: Mapping[str, np.ndarray | float]) -> np.ndarray:
    """Evaluate a formula, given the `values` of the names and the coordinates in it."""
    if isinstance(formula, Operation) and formula.operands:
        operands = [on_arrays(operand, values) for operand in formula.operands]
        return operate(formula.name, *operands)
    if isinstance(formula, Operation | Name):
        return np.asarray(values[formula.name])
    return np.asarray(formula)
