"""The search for a formula's features, on simplices alone."""

from itertools import permutations
from math import pi

import numpy as np
import pytest

from firedrake_sparse.discretisation.quadrature import DATA_DEGREE, barycentric_rule
from firedrake_sparse.features.enclosures import enclose
from firedrake_sparse.features.program import Program
from firedrake_sparse.features.search import features_on, means_of, rough_simplices
from firedrake_sparse.features.survey import Surveyor
from firedrake_sparse.inputs.arithmetic import on_arrays
from firedrake_sparse.inputs.expressions import parse


def grid(dim, count):
    """The unit square or cube, in shape (dim, corners, simplices)."""
    origins = np.indices([count] * dim).reshape(dim, -1).T
    paths = [np.vstack([np.zeros(dim), np.eye(dim)[list(order)].cumsum(axis=0)]) for order in permutations(range(dim))]
    return np.stack([origins[:, None] + path for path in paths], axis=1).reshape(-1, dim + 1, dim).T / count


def searched(text, dim, count):
    """The formula's integral, and its features."""
    program = Program(parse(text, "source"), {})
    surveyor = Surveyor(program, np.array([[0.0] * dim, [1.0] * dim]))
    corners = grid(dim, count)
    rough = rough_simplices(surveyor, corners)
    features = features_on(surveyor, rough, corners[..., rough], np.ones(len(rough)), float)
    points, weights = barycentric_rule(dim, DATA_DEGREE[dim])
    means = weights @ program(points @ corners)
    means[rough] = means_of(features.moments, dim)
    return means.mean(), features


def ball(dim, radius):
    return pi * radius**2 if dim == 2 else 4 / 3 * pi * radius**3


def shapes(dim):
    """Formulas with their integrals."""
    offsets = [f"({axis} - {middle})" for axis, middle in zip("xyz"[:dim], (0.31, 0.5, 0.62), strict=False)]
    square = " + ".join(f"{each}^2" for each in offsets)
    return [
        (f"{square} < 1e-12", ball(dim, 1e-6)),
        (" and ".join(f"abs{each} <= 1e-6" for each in offsets), 2e-6**dim),
        (f"exp(-({square}) / 1e-12)", (pi * 1e-12) ** (dim / 2)),
        (f"exp(-({' + '.join(f'{each} * {each}' for each in offsets)}) / 1e-6)", (pi * 1e-6) ** (dim / 2)),
        (f"max(0, 1 - sqrt({square}) / 1e-3)", ball(dim, 1e-3) / (dim + 1)),
        (f"abs(sqrt({square}) - 0.2) < 1e-5", ball(dim, 0.2 + 1e-5) - ball(dim, 0.2 - 1e-5)),
        (f"1 / (1 + ({square}) / 1e-8)^3", pi * 1e-8 / 2 if dim == 2 else pi**2 * 1e-12 / 4),
        ("where(abs(x + y - 0.7) > 1e-6, 0, 5)", 5 * 1.4e-6),
    ]


@pytest.mark.parametrize(("dim", "text", "integral"), [(dim, *shape) for dim in (2, 3) for shape in shapes(dim)])
def test_a_small_feature_is_found_integrated_and_flagged(dim, text, integral):
    found, features = searched(text, dim, 4)
    assert found == pytest.approx(integral, rel=5e-3)
    assert features.hides.any()


@pytest.mark.parametrize(
    ("text", "integral"),
    [
        ("(x - 0.3) * (y - 0.6) > 0", 0.3 * 0.6 + 0.7 * 0.4),
        ("sign(x - 0.3)", 0.4),
        ("abs(x - 0.4) < 0.21 and abs(y - 0.5) < 0.33", 0.42 * 0.66),
        ("atan2(y - 0.45, x - 0.55) > 0.5 and (x - 0.55)^2 + (y - 0.45)^2 < 0.16", 0.08 * (pi - 0.5)),
        ("tanh((x - 0.3) / 1e-3) - tanh((x - 0.6) / 1e-3)", 0.6),
    ],
)
def test_a_jump_that_the_mesh_resolves_is_integrated_and_not_flagged(text, integral):
    found, features = searched(text, 2, 32)
    assert found == pytest.approx(integral, rel=1e-3)
    assert features.jumps.any() and not features.hides.any()


@pytest.mark.parametrize(
    "text", ["x < 0.5", "x^2 * y", "where(x == 0, 1, sin(x) / x)", "(x^2 + y^2)^(1/3)", "x / sqrt(x^2 + y^2)"]
)
def test_smooth_formulas_and_jumps_along_facets_are_left_to_quadrature(text):
    assert not len(searched(text, 2, 4)[1].simplices)


def random_formula(random, depth):
    if depth == 0:
        return f"({random.normal():.3f} * {random.choice(['x', 'y'])} + {random.normal():.3f})"
    a, b, c = (random_formula(random, random.integers(depth)) for _ in range(3))
    unary = ["sin", "cos", "tan", "exp", "tanh", "erf", "atan", "sinh", "cosh", "abs", "sign", "sqrt", "log", "asin"]
    others = [f"({a} {operator} {b})" for operator in ("+", "-", "*", "/", "<", ">=")]
    others += [f"{name}({a}, {b})" for name in ("min", "max", "atan2")]
    others += [f"{a}^{power}" for power in (2, 3, -1, 0.7, 12)] + [f"where({a} > 0 or {c} < 1, {b}, {c})"]
    return f"({random.choice([*(f'{name}({a})' for name in unary), *others])})"


def test_every_value_of_a_random_formula_lies_in_its_enclosure():
    random = np.random.default_rng(23)
    for _ in range(400):
        formula = parse(text := random_formula(random, 3), "source")
        corners = random.normal(size=(2, 1, 30)) + 10 ** random.uniform(-3, 0, 30) * random.normal(size=(2, 3, 30))
        weights = random.dirichlet([0.5] * 3, 40)
        points = weights @ corners
        program = Program(formula, {})
        enclosure = enclose(program, corners)[program.result]
        values = on_arrays(formula, {"x": points[0], "y": points[1]})
        with np.errstate(invalid="ignore"):
            # A step that is undefined may still be compared, and the enclosure covers only where it is defined.
            is_defined = np.all([np.isfinite(np.broadcast_to(z, values.shape)) for z in program.values(points)], axis=0)
            margin = 1e-7 * (1 + np.abs(values))
            inside = (enclosure.range.low - margin <= values) & (values <= enclosure.range.high + margin)
            off = np.abs(values - weights @ np.broadcast_to(enclosure.affine, (3, 30)))
            inside &= off <= (1 + 1e-12) * enclosure.slack + margin
        assert inside[is_defined].all(), text
        assert program(points)[is_defined] == pytest.approx(values[is_defined], rel=1e-6, abs=1e-9), text
