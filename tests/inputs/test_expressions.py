"""The parser against NumPy, and what it refuses."""

import firedrake as fd
import numpy as np
import pytest

from firedrake_sparse import InputError
from firedrake_sparse.discretisation.formulas import to_ufl
from firedrake_sparse.inputs.expressions import MAX_LENGTH, MAX_NESTING, parse

# Each operation as text with the fewest parentheses that the usual rules allow, its precedence, and in NumPy.
OPERATIONS = [
    ("{1} + {1}", 1, np.add), ("{1} - {2}", 1, np.subtract), ("{2} * {2}", 2, np.multiply), ("-{3}", 3, np.negative),
    ("{2} / (2 + {5}^2)", 2, lambda a, b: a / (2 + b**2)), ("{5}**3", 4, lambda a: a**3),
    ("2^-tanh({0})", 4, lambda a: 2 ** -np.tanh(a)), ("sin({0})", 5, np.sin), ("cos({0})", 5, np.cos),
    ("atan({0})", 5, np.arctan), ("abs({0})", 5, np.abs), ("sqrt(abs({0}))", 5, lambda a: np.sqrt(abs(a))),
    ("log(1 + abs({0}))", 5, lambda a: np.log1p(abs(a))), ("log10(1 + abs({0}))", 5, lambda a: np.log10(1 + abs(a))),
    ("exp(sin({0}))", 5, lambda a: np.exp(np.sin(a))),
    ("atan2({0}, 1 + abs({0}))", 5, lambda a, b: np.arctan2(a, 1 + abs(b))),
    ("min({0}, {0})", 5, np.minimum), ("max({0}, {0}, {0})", 5, lambda *a: np.max(np.broadcast_arrays(*a), axis=0)),
    ("where({1} < 0.37, {0}, {0})", 5, lambda a, b, c: np.where(a < 0.37, b, c)),
    ("(-0.31 <= {1} < 0.57 or not {1} > 0.11)", 5, lambda a, b: 1.0 * ((a >= -0.31) & (a < 0.57) | (b <= 0.11))),
]  # fmt: skip


def random_formula(random, points, depth):
    if depth == 0:
        leaves = [("x", points[0]), ("y", points[1]), ("z", points[2]), ("pi", np.pi), (".5", 0.5), ("2e0", 2.0)]
        return *leaves[random.integers(len(leaves))], 5
    pattern, precedence, function = OPERATIONS[random.integers(len(OPERATIONS))]
    text, *slots = pattern.split("{")
    values = []
    for slot in slots:
        inner, value, binds = random_formula(random, points, random.integers(depth))
        text += (inner if binds >= int(slot[0]) else f"({inner})") + slot[2:]
        values.append(value)
    return text, function(*map(np.float64, values)), precedence


def test_random_formulas_agree_with_numpy():
    random, mesh = np.random.default_rng(5), fd.UnitCubeMesh(1, 1, 1)
    points = random.uniform(-1, 1, (3, 4))
    for _ in range(400):
        text, expected, _ = random_formula(random, points, 5)
        expression = to_ufl(parse(text, "key"), fd.SpatialCoordinate(mesh), "key")
        assert [expression(tuple(point)) for point in points.T] == pytest.approx(expected + np.zeros(4), abs=1e-11), (
            text
        )


@pytest.mark.parametrize(
    ("text", "value"), [("-2^2", -4), ("2^3^2", 512), ("1/2/4*3", 0.375), ("1-2-3", -4), ("−007 – 1", -8)]
)
def test_constants(text, value):
    assert parse(text, "key") == value


def test_a_long_sum_is_not_deep():
    expression = to_ufl(parse(" + ".join(["x*y"] * 1500), "key"), fd.SpatialCoordinate(fd.UnitSquareMesh(1, 1)), "key")
    assert expression((2.0, 1.0)) == 3000


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').mkdir('made')", "not allowed"),
        ("open('made', 'w')", "unknown function 'open'"),
        ("x.real", "not allowed"),
        ("[x for x in (1, 2)]", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("'text'", "not allowed"),
        ("1j", "not allowed"),
        ("x # + y", "'#'"),
        ("sine(x)", "Did you mean 'sin'"),
        ("t", "unknown name 't'"),
        ("2x", r"2\*x"),
        ("", "cannot read"),
        ("0,5*x", "comma"),
        ("sin(0,5*x)", "comma"),
        ("max(x, 0,5)", "comma"),
        ("x < 0.5 & y < 0.5", "parentheses"),
        ("9^9^9^9", "not a finite"),
        ("1e999", "not a finite"),
        ("5e-435 * exp(1000 * x)", "5e-435 is too small"),
        ("(-1)^0.5", "not a finite"),
        ("x / 0", "divides by zero"),
        pytest.param("x" * (MAX_LENGTH + 1), "limit is 10,000", id="long"),
        pytest.param("sin(" * (MAX_NESTING + 1) + "x" + ")" * (MAX_NESTING + 1), "nested", id="calls"),
        pytest.param("(" * 4000 + "x" + ")" * 4000, "nested", id="parentheses"),
        pytest.param("-" * 9000 + "x", "nested", id="signs"),
    ],
)
def test_refusals(text, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=f"^target: .*{cause}"):
        parse(text, "target")
    assert not any(tmp_path.iterdir())
