"""Parsed formulas as UFL, and back."""

import math
import operator
from collections.abc import Callable
from functools import cache

import firedrake as fd
import ufl
from ufl import classes as uc
from ufl.algorithms import expand_derivatives, expand_indices, extract_coefficients
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..common.errors import InputError
from ..inputs.expressions import (
    ARITHMETIC,
    COMPARISONS,
    CONDITIONS,
    COORDINATES,
    STATE,
    Formula,
    Name,
    Operation,
)

# The name in a formula of each UFL operator that formulas have.
OPERATION_NAMES = {
    uc.Sum: "add",
    uc.Product: "mul",
    uc.Division: "div",
    uc.Power: "pow",
    uc.Abs: "abs",
    uc.Sqrt: "sqrt",
    uc.Exp: "exp",
    uc.Ln: "log",
    uc.Erf: "erf",
    uc.Sin: "sin",
    uc.Cos: "cos",
    uc.Tan: "tan",
    uc.Sinh: "sinh",
    uc.Cosh: "cosh",
    uc.Tanh: "tanh",
    uc.Asin: "asin",
    uc.Acos: "acos",
    uc.Atan: "atan",
    uc.Atan2: "atan2",
    uc.MinValue: "min",
    uc.MaxValue: "max",
    uc.Conditional: "where",
    uc.LT: "lt",
    uc.LE: "le",
    uc.GT: "gt",
    uc.GE: "ge",
    uc.EQ: "eq",
    uc.NE: "ne",
    uc.AndCondition: "and",
    uc.OrCondition: "or",
    uc.NotCondition: "not",
}


def _magnitude(value: Expr) -> Expr:
    # UFL makes abs(abs(x)) its own operand.
    return value if isinstance(value, uc.Abs) else abs(value)


def _log10(value: Expr) -> Expr:
    return ufl.ln(value) / math.log(10)


# The operations of formulas that are not simply UFL's function of the same name.
_UFL_FUNCTIONS: dict[str, Callable[..., Expr]] = ARITHMETIC | {
    "abs": _magnitude,
    "pow": operator.pow,
    "log": ufl.ln,
    "log10": _log10,
    "min": ufl.min_value,
    "max": ufl.max_value,
    "and": ufl.And,
    "or": ufl.Or,
    "not": ufl.Not,
}


def _ufl_function(name: str) -> Callable[..., Expr]:
    return _UFL_FUNCTIONS[name] if name in _UFL_FUNCTIONS else getattr(ufl, name)


class ConstantPool:
    """Turns numbers into entries of Constants, so that other values need no other kernel.

    Each Constant is an argument of the kernel, so one holds many numbers.
    """

    _SIZE = 32

    def __init__(self) -> None:
        self._used = 0

    def __call__(self, value: float) -> Expr:
        index = self._used % self._SIZE
        if index == 0:
            self._constant = fd.Constant([0.0] * self._SIZE)
        self._used += 1
        self._constant.dat.data[index] = value
        return self._constant[index]


def to_ufl(
    formula: Formula,
    x: Expr,
    key: str,
    known: Callable[[Formula], Expr | None] = lambda _: None,
    as_number: Callable[[float], Expr] = float,
) -> Expr:
    """Convert a formula to a UFL expression in the coordinates `x`.

    `known` returns the UFL for a part of the formula that uses names, and None for any other.
    `as_number` converts each number, except for exponents that are whole.
    """

    def condition(node: Formula) -> Expr:
        if not isinstance(node, Operation) or node.name not in CONDITIONS:
            return ufl.ne(number(node), 0)
        if node.name in COMPARISONS.values():
            return _ufl_function(node.name)(*map(number, node.operands))
        return _ufl_function(node.name)(*map(condition, node.operands))

    def number(node: Formula) -> Expr:
        if isinstance(node, float):
            return as_number(node)
        return converted(node)

    # A part that is repeated becomes one expression, which a kernel then computes once.
    @cache
    def converted(node: Operation | Name) -> Expr:
        given = known(node)
        if given is not None:
            return given
        if not isinstance(node, Operation):
            return node
        if node.name in COORDINATES:
            axis = COORDINATES.index(node.name)
            if axis >= len(x):
                raise InputError(f"{key}: uses z, but the domain is 2D.")
            return x[axis]
        if node.name in CONDITIONS:
            return ufl.conditional(condition(node), 1.0, 0.0)
        if node.name == "where":
            test, if_true, if_false = node.operands
            return ufl.conditional(condition(test), number(if_true), number(if_false))
        if node.name == "pow":
            base, exponent = node.operands
            # With an int as its exponent, UFL knows the power to be a polynomial.
            if isinstance(exponent, float) and exponent.is_integer():
                return number(base) ** int(exponent)
        return _ufl_function(node.name)(*map(number, node.operands))

    try:
        return ufl.as_ufl(number(formula))
    except InputError:
        raise
    except (ArithmeticError, ValueError) as error:
        raise InputError(f"{key}: the expression is not finite ({error}).") from None


def formula_of(expression: Expr, state: Expr | None = None) -> Formula | None:
    """Convert a scalar UFL expression to a formula.

    Returns None if it has a Function other than the `state`, or an operator that formulas lack.
    """
    if any(each is not state for each in extract_coefficients(expression)):
        return None
    expanded = expand_indices(expand_derivatives(expression))
    found: dict[Expr, Formula | None] = {}
    for node in unique_post_traversal(expanded):
        operands = [found[each] for each in node.ufl_operands]
        found[node] = Name(STATE) if node is state else _node_as_formula(node, operands)
    return found[expanded]


def _node_as_formula(node: Expr, operands: list[Formula | None]) -> Formula | None:
    if isinstance(node, uc.Indexed):
        vector, indices = node.ufl_operands
        index = tuple(map(int, indices))
        if isinstance(vector, uc.SpatialCoordinate):
            return Operation(COORDINATES[index[0]])
        if isinstance(vector, fd.Constant):
            return float(vector.values().reshape(vector.ufl_shape)[index])
        return None
    if isinstance(node, uc.ScalarValue | uc.Zero | fd.Constant):
        return None if node.ufl_shape else float(node)
    if isinstance(node, uc.Variable | uc.Conj | uc.Real):
        return operands[0]
    known = tuple(each for each in operands if each is not None)
    if type(node) in OPERATION_NAMES and len(known) == len(operands):
        return Operation(OPERATION_NAMES[type(node)], known)
    return None
