import firedrake as fd
import numpy as np
import pytest

import firedrake_sparse as fs


def marked(values, *how):
    indicator = fd.Function(fd.FunctionSpace(fd.UnitIntervalMesh(len(values)), "DG", 0))
    indicator.dat.data_wo[:] = values
    return np.flatnonzero(fs.mark(indicator, *how).dat.data_ro).tolist()


@pytest.mark.parametrize(
    ("values", "how", "expected"),
    [
        ([1, 4, 2.1, 2, 0], ("maximum", 0.5), [1, 2]),
        ([1, 4, 4, 3], ("maximum", 1), [1, 2]),
        ([1, 4, 3, 2], ("doerfler", 0.5), [1]),
        ([1, 4, 3, 2], ("doerfler", 0.6), [1, 2]),
        ([3, 4, 3, 1], ("doerfler", 0.6), [0, 1, 2]),
        ([1, 1, 1, 1, 2], ("doerfler", 0.5), [4]),
        ([1, 0, 2], ("doerfler", 1), [0, 2]),
        ([1, 0, 2], ("uniform",), [0, 1, 2]),
        ([0, 0], ("maximum",), []),
        ([0, 0], ("doerfler",), []),
    ],
)
def test_marks_do_not_depend_on_rounding_or_scale(values, how, expected):
    random = np.random.default_rng(0)
    for scale in (1, 1e-170, 1e170, 3, 7):
        assert marked(scale * np.array(values) * (1 + 1e-10 * random.normal(size=len(values))), *how) == expected


@pytest.mark.parametrize("marking", ["maximum", "doerfler"])
def test_a_symmetric_problem_gets_symmetric_marks(marking):
    mesh = fd.UnitSquareMesh(6, 6, diagonal="crossed")
    marks = fs.mark(fs.estimate(fs.solve(fs.Problem(alpha=1e-3, beta=1e-2, target=1), mesh)).indicator, marking)
    centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro
    chosen = {tuple(point) for point in np.rint(36 * centres[marks.dat.data_ro > 0])}
    assert 0 < len(chosen) < 144
    assert chosen == {(y, x) for x, y in chosen} == {(36 - x, y) for x, y in chosen}


def test_an_estimator_of_zero_ends_the_loop():
    (level,) = fs.adapt(fs.Problem(alpha=1, beta=1, target=0), "unit-square")
    assert level.estimator == 0


def test_weights_scale_the_squares_of_the_parts():
    solution = fs.solve(fs.Problem(alpha=1e-3, beta=1e-2, target=1), fd.UnitSquareMesh(6, 6))
    found = fs.estimate(solution, weights={"state": 4, "subgradient": 0})
    assert found.total**2 == pytest.approx(4 * found.state**2 + found.adjoint**2 + found.control**2)
    assert np.linalg.norm(found.indicator.dat.data_ro) == pytest.approx(found.total)
    assert np.linalg.norm(found.indicators["subgradient"].dat.data_ro) == pytest.approx(found.subgradient)


@pytest.mark.parametrize(
    ("options", "indicator"),
    [
        ({}, "balanced"),
        ({"tol": 1e-9}, "paper"),
        ({"weights": {"state": 1}}, "paper"),
        ({"control_rtol": 1e-9, "marking": "maximum"}, "control"),
        ({"control_tol": 1e-9, "indicator": "paper"}, "paper"),
        ({"tol": 1e-9, "indicator": "balanced"}, "balanced"),
    ],
)
@pytest.mark.filterwarnings("ignore:the tolerance")
def test_the_indicator_suits_the_tolerance_unless_one_is_named(options, indicator):
    problem = fs.Problem(alpha=1e-3, beta=1e-3, target=1)
    (level,) = fs.adapt(problem, fd.UnitSquareMesh(12, 12), max_levels=1, **options)
    for name in ("balanced", "control", "paper"):
        field = fs.marking_indicator(level.solution, name)
        assert np.allclose(level.marking_indicator.dat.data_ro, field.dat.data_ro, atol=0) == (name == indicator)
