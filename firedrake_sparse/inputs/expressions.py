"""Users' formulas, parsed from an allow-list. Their text is never executed."""

import ast
import keyword
import math
import operator
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any

from ..common.errors import InputError, unknown

# These limits keep a formula within what Python's parser and the form compiler can take.
MAX_LENGTH = 10_000
MAX_NESTING = 50

COORDINATES = ("x", "y", "z")
_CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
# The functions of one argument that the `math` module has under the same name.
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
# How many arguments each function takes. None stands for two or more.
_ARGUMENT_COUNTS: dict[str, int | None] = {
    **dict.fromkeys(_UNARY, 1),
    "abs": 1,
    "sign": 1,
    "atan2": 2,
    "pow": 2,
    "min": None,
    "max": None,
    "where": 3,
}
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

# The operations that work alike on numbers, arrays and UFL.
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
}
_ON_NUMBERS: dict[str, Callable[..., float]] = {
    **ARITHMETIC,
    **{name: getattr(math, name) for name in (*_UNARY, "atan2", "pow")},
    **{name: getattr(operator, name) for name in COMPARISONS.values()},
    "abs": abs,
    "min": min,
    "max": max,
    "sign": lambda a: math.copysign(1, a) if a else 0,
    "and": lambda a, b: bool(a) and bool(b),
    "or": lambda a, b: bool(a) or bool(b),
    "not": operator.not_,
}

STATE = "state"
# What no parameter and no field may be called, each with what the name already means.
RESERVED = {
    **dict.fromkeys(COORDINATES, "a coordinate"),
    **dict.fromkeys(_CONSTANTS, "a constant"),
    **dict.fromkeys([*_ARGUMENT_COUNTS, *_SYNONYMS], "a function"),
    **dict.fromkeys(["and", "or", "not"], "an operator"),
    "inf": "infinity",
    STATE: "the state",
}
# A name in the text of a formula. The e of 1e3 or 1.e3 is not one.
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
# Converts a child of a node in Python's syntax tree.
_Convert = Callable[[ast.expr], Formula]


@lru_cache(maxsize=256)
def parse(text: str, key: str, names: tuple[str, ...] = ()) -> Formula:
    """Parse the value of `key`, which may use the coordinates and the `names`.

    A formula that uses none of them comes back as its number.
    """
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"{key}: the expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}."
        )
    source = _as_python(text, names)
    names_by_spelling = {_spelling(name): name for name in names}
    too_deep = f"it is nested more than {MAX_NESTING} deep"
    try:
        if "#" in source:
            raise SyntaxError("'#' is not allowed")
        tree = ast.parse(source, mode="eval")
        return _convert(tree.body, source, names_by_spelling, depth=0)
    except InputError as error:
        cause = str(error)
    except (RecursionError, MemoryError):
        cause = too_deep
    except (SyntaxError, ValueError) as error:
        cause = f"{getattr(error, 'msg', error)} (write products with *, as in 2*x)"
        if "nested" in cause:
            cause = too_deep
    shown = text if len(text) <= 60 else text[:57] + "..."
    raise InputError(f"{key}: cannot read {shown!r}: {cause.rstrip('.')}.")


def _as_python(text: str, names: tuple[str, ...]) -> str:
    """Rewrite a formula in Python's grammar, on one line."""
    source = " ".join(text.split())
    source = source.replace("^", "**")
    source = source.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    # Python's grammar has no leading zeros in whole numbers.
    source = re.sub(r"(?<![\w.])0+(?=\d)", "", source)
    return WORD.sub(lambda word: _spelling(word[0]) if word[0] in names else word[0], source)


def _spelling(name: str) -> str:
    """Spell a name for Python's parser, which takes µ for μ, and has keywords such as lambda."""
    normalised = unicodedata.normalize("NFKC", name)
    return f"{normalised}_keyword" if keyword.iskeyword(name) else normalised


def _convert(node: ast.expr, source: str, names: Mapping[str, str], depth: int) -> Formula:
    """Convert a node of Python's syntax tree, or refuse it. `names` are keyed by `_spelling`."""
    if depth > MAX_NESTING:
        raise RecursionError

    def convert(child: ast.expr) -> Formula:
        return _convert(child, source, names, depth + 1)

    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            if value == 0:
                _require_true_zero(ast.get_source_segment(source, node) or "")
            return _finite(float, value)
        case ast.Name(id=name):
            return _named(name, names)
        case ast.UnaryOp(op=ast.UAdd()):
            return convert(node.operand)
        case ast.UnaryOp(op=ast.USub()):
            return _apply("neg", convert(node.operand))
        case ast.UnaryOp(op=ast.Not()):
            return _apply("not", convert(node.operand))
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            return _sum(node, convert)
        case ast.BinOp(op=ast.Mult() | ast.Div()):
            return _product(node, convert)
        case ast.BinOp(op=ast.Pow()):
            return _apply("pow", convert(node.left), convert(node.right))
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            return _joined_comparisons(node, convert)
        case ast.BoolOp():
            connective = "and" if isinstance(node.op, ast.And) else "or"
            return _balanced(connective, [convert(value) for value in node.values])
        case ast.Compare() if all(type(op) in COMPARISONS for op in node.ops):
            return _comparison(node, convert)
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            may_have_decimal_comma = bool(re.search(r"\d,\d", source))
            return _call(_SYNONYMS.get(name, name), node.args, convert, may_have_decimal_comma)
        case ast.Tuple():
            raise InputError(_DECIMAL_COMMA)
    written = ast.get_source_segment(source, node) or source
    raise InputError(f"{written[:40]!r} is not allowed in an expression")


def _require_true_zero(written: str) -> None:
    """Refuse a number such as 1e-400, which has been read as 0."""
    if re.match(r"[0._]*[1-9]", written):
        raise InputError(f"{written} is too small for a number, and would be taken for 0")


def _named(name: str, names: Mapping[str, str]) -> Formula:
    if name in names:
        return Name(names[name])
    if name in COORDINATES:
        return Operation(name)
    if name in _CONSTANTS:
        return _CONSTANTS[name]
    if name == STATE:
        raise InputError("only a nonlinearity can use state")
    raise InputError(unknown("name", name, (*COORDINATES, "pi", "e", *names.values())))


def _sum(node: ast.BinOp, convert: _Convert) -> Formula:
    terms = []
    for child, is_subtracted in _chain(node, ast.Add, ast.Sub):
        term = convert(child)
        terms.append(_apply("neg", term) if is_subtracted else term)
    return _balanced("add", terms)


def _product(node: ast.BinOp, convert: _Convert) -> Formula:
    chain = _chain(node, ast.Mult, ast.Div)
    factors = [convert(child) for child, divides in chain if not divides]
    product = _balanced("mul", factors)
    divisors = [convert(child) for child, divides in chain if divides]
    if not divisors:
        return product
    return _apply("div", product, _balanced("mul", divisors))


def _joined_comparisons(node: ast.BinOp, convert: _Convert) -> Formula:
    """Convert & and |. They bind more tightly than comparisons, so these need parentheses."""
    children = (node.left, node.right)
    if not all(isinstance(child, ast.Compare | ast.BinOp) for child in children):
        raise InputError("join comparisons with 'and' or 'or', or put each in parentheses")
    sides = [convert(child) for child in children]
    if any(isinstance(side, Operation) and side.name not in CONDITIONS for side in sides):
        raise InputError("& and | join comparisons in parentheses, and nothing else")
    connective = "and" if isinstance(node.op, ast.BitAnd) else "or"
    return _apply(connective, *sides)


def _comparison(node: ast.Compare, convert: _Convert) -> Formula:
    """Convert a comparison, or a chain of them such as 0 < x < 1."""
    values = [convert(child) for child in (node.left, *node.comparators)]
    tests = []
    for op, (left, right) in zip(node.ops, pairwise(values), strict=True):
        tests.append(_apply(COMPARISONS[type(op)], left, right))
    return _balanced("and", tests)


def _call(
    name: str, arguments: list[ast.expr], convert: _Convert, may_have_decimal_comma: bool
) -> Formula:
    if name not in _ARGUMENT_COUNTS:
        raise InputError(unknown("function", name, _ARGUMENT_COUNTS))
    count = _ARGUMENT_COUNTS[name]
    if count is None and len(arguments) >= 2:
        # Otherwise max(x, 0,5) would be taken for the largest of x, 0 and 5.
        if may_have_decimal_comma and len(arguments) > 2:
            raise InputError(f"put a space after each comma in {name}(...), and {_DECIMAL_COMMA}")
        return _balanced(name, [convert(argument) for argument in arguments])
    if len(arguments) != count:
        message = f"{name} takes {count or 'two or more'} argument(s), not {len(arguments)}"
        if may_have_decimal_comma:
            message += f"; {_DECIMAL_COMMA}"
        raise InputError(message)
    return _apply(name, *map(convert, arguments))


def _chain(node: ast.expr, plain: type, inverse: type) -> list[tuple[ast.expr, bool]]:
    """List the operands of a chain such as a + b - c, each with whether `inverse` precedes it."""
    operands = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, plain | inverse):
        operands.append((node.right, isinstance(node.op, inverse)))
        node = node.left
    return [(node, False), *reversed(operands)]


def _balanced(name: str, operands: Sequence[Formula]) -> Formula:
    """Combine operands in pairs, so that a long sum stays shallow enough for the form compiler."""
    if len(operands) == 1:
        return operands[0]
    half = (len(operands) + 1) // 2
    return _apply(name, _balanced(name, operands[:half]), _balanced(name, operands[half:]))


def _apply(name: str, *operands: Formula) -> Formula:
    """Make an operation, or compute it at once if its operands are numbers."""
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
    """Return the names and the coordinates that a formula uses."""
    if isinstance(formula, Operation) and formula.operands:
        return {name for operand in formula.operands for name in names_in(operand)}
    if isinstance(formula, Operation | Name):
        return {formula.name}
    return set()


def parts_without(formula: Formula, names: Collection[str]) -> list[Formula]:
    """Return the largest parts of a formula that use none of these names."""
    if names_in(formula).isdisjoint(names):
        return [formula]
    operands = formula.operands if isinstance(formula, Operation) else ()
    return [part for operand in operands for part in parts_without(operand, names)]


def value_of(formula: Formula, numbers: Mapping[str, float]) -> float:
    """Evaluate a formula that uses only the names of these `numbers`.

    The result is NaN if it is not a finite real number.
    """
    if isinstance(formula, Name):
        return numbers[formula.name]
    if not isinstance(formula, Operation):
        return formula
    operands = [value_of(operand, numbers) for operand in formula.operands]
    # The branch that is not taken may be NaN.
    if formula.name == "where" and not math.isnan(operands[0]):
        return operands[1] if operands[0] else operands[2]
    if any(map(math.isnan, operands)):
        return math.nan
    try:
        return _finite(_ON_NUMBERS[formula.name], *operands)
    except InputError:
        return math.nan
