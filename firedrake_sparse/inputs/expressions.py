"""Users' formulas, parsed from an allow-list. Their text is never executed."""

import ast
import keyword
import math
import operator
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from ..common.errors import InputError, unknown

MAX_LENGTH = 10_000
MAX_NESTING = 50

COORDINATES = ("x", "y", "z")
_CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_UNARY = (
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "exp",
    "sqrt",
    "erf",
    "log",
    "log10",
)
# None: two or more.
_ARGUMENT_COUNTS = dict.fromkeys((*_UNARY, "abs", "sign"), 1) | {
    "atan2": 2, "pow": 2, "min": None, "max": None, "where": 3,
}  # fmt: skip
_SYNONYMS = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}
COMPARISONS = {
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
    ast.Eq: "eq",
    ast.NotEq: "ne",
}
CONDITIONS = {*COMPARISONS.values(), "and", "or", "not"}
_DECIMAL_COMMA = "write numbers without a comma, as in 0.5 or 10000"

ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": operator.add, "mul": operator.mul, "div": operator.truediv, "neg": operator.neg,
}  # fmt: skip
_ON_NUMBERS: dict[str, Callable[..., float]] = {
    **ARITHMETIC,
    **{name: getattr(math, name) for name in (*_UNARY, "atan2", "pow")},
    **{name: getattr(operator, name) for name in COMPARISONS.values()},
    "abs": abs, "min": min, "max": max, "sign": lambda a: (a > 0) - (a < 0),
    "and": lambda a, b: bool(a and b), "or": lambda a, b: bool(a or b), "not": operator.not_,
}  # fmt: skip


STATE = "state"
# What no parameter and no field may be called.
RESERVED = {
    **dict.fromkeys(COORDINATES, "a coordinate"),
    **dict.fromkeys(_CONSTANTS, "a constant"),
    **dict.fromkeys([*_ARGUMENT_COUNTS, *_SYNONYMS], "a function"),
    **dict.fromkeys(["and", "or", "not"], "an operator"),
    "inf": "infinity",
    STATE: "the state",
}
WORD = re.compile(r"(?<![\w.])[^\W\d]\w*")


@dataclass(frozen=True)
class Name:
    """A parameter or a field, in a parsed formula."""

    name: str


@dataclass(frozen=True)
class Operation:
    """A node of a parsed formula. A coordinate is an operation without operands."""

    name: str
    operands: tuple["Operation | Name | float", ...] = ()


Formula = Operation | Name | float


@lru_cache(maxsize=256)
def parse(text: str, key: str, names: tuple[str, ...] = ()) -> Formula:
    """Parse the value of `key`. A formula without coordinates and `names` comes back as its number."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"{key}: the expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}."
        )
    source = (
        " ".join(text.split())
        .replace("^", "**")
        .replace("\N{MINUS SIGN}", "-")
        .replace("\N{EN DASH}", "-")
    )
    # Python's grammar has no leading zeros in whole numbers.
    source = re.sub(r"(?<![\w.])0+(?=\d)", "", source)
    # Python's grammar also has keywords, such as lambda, and takes µ for μ.
    spelled = {_spelling(name): name for name in names}
    source = WORD.sub(lambda word: _spelling(word[0]) if word[0] in names else word[0], source)
    try:
        if "#" in source:
            raise SyntaxError("'#' is not allowed")
        return _convert(ast.parse(source, mode="eval").body, source, spelled, depth=0)
    except InputError as error:
        cause = str(error)
    except (RecursionError, MemoryError):
        cause = f"it is nested more than {MAX_NESTING} deep"
    except (SyntaxError, ValueError) as error:
        cause = f"{getattr(error, 'msg', error)} (write products with *, as in 2*x)"
        if "nested" in cause:
            cause = f"it is nested more than {MAX_NESTING} deep"
    shown = text if len(text) <= 60 else text[:57] + "..."
    raise InputError(f"{key}: cannot read {shown!r}: {cause.rstrip('.')}.")


def _spelling(name: str) -> str:
    return unicodedata.normalize("NFKC", name) + "_keyword" * keyword.iskeyword(name)


def _convert(node: ast.expr, source: str, names: Mapping[str, str], depth: int) -> Formula:
    if depth > MAX_NESTING:
        raise RecursionError

    def inner(child: ast.expr) -> Formula:
        return _convert(child, source, names, depth + 1)

    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            if value == 0 and re.match(
                r"[0._]*[1-9]", written := ast.get_source_segment(source, node) or ""
            ):
                raise InputError(f"{written} is too small for a number, and would be taken for 0")
            return _finite(float, value)
        case ast.Name(id=name) if name in names:
            return Name(names[name])
        case ast.Name(id=name):
            if name == STATE:
                raise InputError("only a nonlinearity can use state")
            if name not in (*COORDINATES, *_CONSTANTS):
                raise InputError(unknown("name", name, (*COORDINATES, "pi", "e", *names.values())))
            return _CONSTANTS[name] if name in _CONSTANTS else Operation(name)
        case ast.UnaryOp(op=ast.UAdd()):
            return inner(node.operand)
        case ast.UnaryOp(op=ast.USub() | ast.Not()):
            return _apply("neg" if isinstance(node.op, ast.USub) else "not", inner(node.operand))
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            terms = _chain(node, ast.Add, ast.Sub)
            return _balanced(
                "add",
                [_apply("neg", inner(term)) if minus else inner(term) for term, minus in terms],
            )
        case ast.BinOp(op=ast.Mult() | ast.Div()):
            factors = _chain(node, ast.Mult, ast.Div)
            product = _balanced(
                "mul", [inner(factor) for factor, divides in factors if not divides]
            )
            divisors = [inner(factor) for factor, divides in factors if divides]
            return _apply("div", product, _balanced("mul", divisors)) if divisors else product
        case ast.BinOp(op=ast.Pow()):
            return _apply("pow", inner(node.left), inner(node.right))
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            if not all(
                isinstance(side, ast.Compare | ast.BinOp) for side in (node.left, node.right)
            ):
                raise InputError("join comparisons with 'and' or 'or', or put each in parentheses")
            sides = inner(node.left), inner(node.right)
            if any(isinstance(side, Operation) and side.name not in CONDITIONS for side in sides):
                raise InputError("& and | join comparisons in parentheses, and nothing else")
            return _apply("and" if isinstance(node.op, ast.BitAnd) else "or", *sides)
        case ast.BoolOp():
            return _balanced(
                "and" if isinstance(node.op, ast.And) else "or",
                [inner(value) for value in node.values],
            )
        case ast.Compare() if all(type(op) in COMPARISONS for op in node.ops):
            values = [inner(value) for value in (node.left, *node.comparators)]
            tests = [
                _apply(COMPARISONS[type(op)], *values[i : i + 2]) for i, op in enumerate(node.ops)
            ]
            return _balanced("and", tests)
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            has_comma = bool(re.search(r"\d,\d", source))
            return _call(_SYNONYMS.get(name, name), node.args, inner, has_comma)
        case ast.Tuple():
            raise InputError(_DECIMAL_COMMA)
    raise InputError(
        f"{(ast.get_source_segment(source, node) or source)[:40]!r} is not allowed in an expression"
    )


def _call(
    name: str, arguments: list[ast.expr], convert: Callable[[ast.expr], Formula], has_comma: bool
) -> Formula:
    if name not in _ARGUMENT_COUNTS:
        raise InputError(unknown("function", name, _ARGUMENT_COUNTS))
    count = _ARGUMENT_COUNTS[name]
    if count is None and len(arguments) >= 2:
        if has_comma and len(arguments) > 2:
            raise InputError(f"put a space after each comma in {name}(...), and {_DECIMAL_COMMA}")
        return _balanced(name, [convert(argument) for argument in arguments])
    if len(arguments) != count:
        hint = f"; {_DECIMAL_COMMA}" if has_comma else ""
        raise InputError(
            f"{name} takes {count or 'two or more'} argument(s), not {len(arguments)}{hint}"
        )
    return _apply(name, *map(convert, arguments))


def _chain(node: ast.expr, plain: type, inverse: type) -> list[tuple[ast.expr, bool]]:
    """The operands of a run such as a + b - c, each with whether `inverse` precedes it."""
    operands = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, plain | inverse):
        operands.append((node.right, isinstance(node.op, inverse)))
        node = node.left
    return [(node, False), *reversed(operands)]


def _balanced(name: str, operands: Sequence[Formula]) -> Formula:
    """Combine in pairs, so that a long sum stays shallow enough for the form compiler."""
    if len(operands) == 1:
        return operands[0]
    half = (len(operands) + 1) // 2
    return _apply(name, _balanced(name, operands[:half]), _balanced(name, operands[half:]))


def _apply(name: str, *operands: Formula) -> Formula:
    if name == "where" and isinstance(operands[0], float):
        return operands[1] if operands[0] else operands[2]
    if name == "div" and operands[1] == 0:
        raise InputError("it divides by zero, so it is not finite")
    if not all(isinstance(operand, float) for operand in operands):
        return Operation(name, operands)
    return _finite(_ON_NUMBERS[name], *operands)


def _finite(function: Callable[..., float], *operands: Formula) -> float:
    try:
        value = float(function(*operands))
    except (ArithmeticError, ValueError):
        value = math.nan
    if not math.isfinite(value):
        raise InputError("a part of it is not a finite real number")
    return value


def names_in(formula: Formula) -> set[str]:
    """The coordinates too."""
    if isinstance(formula, Operation) and formula.operands:
        return set().union(*map(names_in, formula.operands))
    return {formula.name} if isinstance(formula, Operation | Name) else set()


def value_of(formula: Formula, numbers: Mapping[str, float]) -> float:
    """Of a formula that uses only these names. It is NaN where it is not a finite real number."""
    if not isinstance(formula, Operation):
        return numbers[formula.name] if isinstance(formula, Name) else formula
    operands = [value_of(operand, numbers) for operand in formula.operands]
    if formula.name == "where" and not math.isnan(operands[0]):
        return operands[1] if operands[0] else operands[2]
    try:
        return (
            math.nan
            if any(map(math.isnan, operands))
            else _finite(_ON_NUMBERS[formula.name], *operands)
        )
    except InputError:
        return math.nan
