"""The estimate of the control's error, against the true one."""

import numpy as np
import pytest
from features import BASE, FEATURES, HALVES
from support import settings

import firedrake_sparse as fs


def ratio(level, solver="direct"):
    error = fs.estimate_control_error(level.solution, solver=solver)
    assert error.resolved and np.linalg.norm(error.indicator.dat.data_ro) == pytest.approx(error.total)
    return error.total / fs.true_error(level.solution).control


@pytest.mark.long
@pytest.mark.parametrize(
    ("example", "scheme", "alpha", "solver", "ndof"),
    [
        ("example1", "p0", 1, "direct", 8e3),
        ("example2", "p1", 1e-3, "iterative", 8e3),
        ("example2", "variational", 1e-5, "direct", 8e3),
        ("cube", "p0", 1e-2, "iterative", 3e4),
    ],
)
@pytest.mark.sampled(2)
def test_within_ten_per_cent(example, scheme, alpha, solver, ndof):
    case = settings(example, f"problem.alpha={alpha}")
    *_, last = fs.adapt(case.problem, case.domain, scheme, max_dofs=ndof, solver=solver, errors=False)
    assert 0.9 < ratio(last, solver) < 1.1


@pytest.mark.long
@pytest.mark.parametrize(
    "feature", ["neumann and robin", "dirichlet", "jump by region", "control region", "varying bounds"]
)
@pytest.mark.sampled
def test_with_other_operators_conditions_and_bounds(feature):
    domain = "unit-square" if feature == "neumann and robin" else HALVES
    *_, last = fs.adapt(fs.Problem(**BASE | FEATURES[feature]), domain, "variational", max_dofs=8e3, errors=False)
    assert 0.9 < ratio(last) < 1.1


@pytest.mark.parametrize(
    ("scheme", "goal"), [("p0", {"control_tol": 0.02, "marking": "maximum"}), ("variational", {"control_rtol": 0.02})]
)
def test_a_control_tolerance_is_met_and_not_overshot(scheme, goal):
    case = settings("example2")
    *earlier, last = fs.adapt(case.problem, case.domain, scheme, **goal)
    tolerance = goal.get("control_tol") or goal["control_rtol"] * last.solution.control_l2
    assert last.control_error_estimate <= tolerance and last.true_error.control < 1.1 * tolerance
    assert earlier[-2].true_error.control > tolerance
    assert any(level.control_error_estimate is None for level in earlier) == ("marking" in goal)


def test_a_control_that_the_first_meshes_cannot_see_does_not_end_the_run():
    # The adjoint's maximum is 1.25, so the control acts on a small disc only.
    case = settings("example1", "problem.beta=1.245", "domain.maxh=0.34")
    first, *_, last = fs.adapt(case.problem, case.domain, control_tol=0.05)
    assert first.solution.support == 0 < last.solution.support
    assert last.true_error.control < 0.055


def test_a_control_that_is_truly_zero_ends_the_run():
    case = settings("example1", "problem.beta=2")
    *_, last = fs.adapt(case.problem, case.domain, control_rtol=0.01, max_dofs=5e4)
    assert last.control_error_estimate == 0 and last.ndof < 1e4


def test_a_limit_that_comes_first_is_a_warning():
    case = settings("example2")
    with pytest.warns(UserWarning, match="tolerance was not reached"):
        list(fs.adapt(case.problem, case.domain, control_tol=1e-9, max_levels=2))


def test_the_step_in_p2_is_factorised_where_no_cycle_converges():
    """Sensors and a tiny alpha. The two solvers try their preconditioners in different orders."""
    case = settings("thermocouples")
    solution = fs.solve(case.problem, fs.make_mesh(case.domain), "variational")
    direct, iterative = (fs.estimate_control_error(solution, solver=solver) for solver in ("direct", "iterative"))
    assert direct.total == pytest.approx(iterative.total, rel=0.01)
