"""Parsed formulas as UFL."""

import math
from collections.abc import Callable

import ufl
from ufl.core.expr import Expr

from ..common.errors import InputError
from ..inputs.expressions import ARITHMETIC, COMPARISONS, CONDITIONS, COORDINATES, Formula, Operation


def to_ufl(formula: Formula, x: Expr, key: str, known: Callable[[Formula], Expr | None] = lambda _: None) -> Expr:
    """The formula as a UFL expression in the coordinates `x`. `known` gives the parts that have names in them."""

    def power(base: Expr, exponent: Expr) -> Expr:
        return base ** (int(exponent) if isinstance(exponent, float) and exponent.is_integer() else exponent)

    def magnitude(value: Expr) -> Expr:
        # UFL makes abs(abs(x)) its own operand.
        return value if isinstance(value, ufl.classes.Abs) else abs(value)

    special: dict[str, Callable[..., Expr]] = ARITHMETIC | {
        "abs": magnitude,
        "pow": power, "log": ufl.ln, "log10": lambda a: ufl.ln(a) / math.log(10),
        "min": ufl.min_value, "max": ufl.max_value, "and": ufl.And, "or": ufl.Or, "not": ufl.Not,
    }  # fmt: skip

    def condition(node: Formula) -> Expr:
        if not isinstance(node, Operation) or node.name not in CONDITIONS:
            return ufl.ne(number(node), 0)
        if node.name in COMPARISONS.values():
            return getattr(ufl, node.name)(*map(number, node.operands))
        return special[node.name](*map(condition, node.operands))

    def number(node: Formula) -> Expr:
        if not isinstance(node, float) and (given := known(node)) is not None:
            return given
        if not isinstance(node, Operation):
            return node
        if node.name in COORDINATES:
            if COORDINATES.index(node.name) >= len(x):
                raise InputError(f"{key}: uses z, but the domain is 2D.")
            return x[COORDINATES.index(node.name)]
        if node.name in CONDITIONS:
            return ufl.conditional(condition(node), 1.0, 0.0)
        if node.name == "where":
            return ufl.conditional(condition(node.operands[0]), *map(number, node.operands[1:]))
        return (special.get(node.name) or getattr(ufl, node.name))(*map(number, node.operands))

    try:
        return ufl.as_ufl(number(formula))
    except InputError:
        raise
    except (ArithmeticError, ValueError) as error:
        raise InputError(f"{key}: the expression is not finite ({error}).") from None
