"""A budget in place of β, the limit α = 0, and the list of actuators."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from support import SCHEMES, python, table

import firedrake_sparse as fs

# p = sin 2πx sin πy and y = 0. With β = ½, the control is ∓1 on two mirrored islands, where |p| > ½.
P = "sin(2*pi*x) * sin(pi*y)"
BANG = fs.Problem(
    alpha=0, beta=0.5, lower=-1, upper=1, source=f"sign({P}) * (abs({P}) > 0.5)", target=f"-5 * pi^2 * {P}"
)
ISLAND = quad(lambda y: 0.5 - np.arcsin(0.5 / np.sin(np.pi * y)) / np.pi, 1 / 6, 5 / 6)[0]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_bang_off_bang_control_and_its_actuators(scheme):
    *_, last = fs.adapt(BANG, "unit-square", scheme, marking="predictive", max_dofs=1e4)
    found = last.solution
    assert (found.objective, found.control_l1) == pytest.approx((25 * np.pi**4 / 8 + ISLAND, 2 * ISLAND), rel=0.01)
    assert found.cost_l2 == 0 <= found.optimality_gap < 1e-4 * found.objective
    rows = sorted(found.actuators, key=lambda row: row["x"])
    assert [[row[key] for key in ("x", "y", "total", "peak")] for row in rows] == [
        pytest.approx([0.25, 0.5, -ISLAND, -1], rel=0.02),
        pytest.approx([0.75, 0.5, ISLAND, 1], rel=0.02),
    ]


def test_the_gap_bounds_the_excess():
    problem, mesh = (
        fs.Problem(alpha=0, beta=1e-3, lower=-5, upper=9, target="x - y^2"),
        fs.make_mesh("unit-square", maxh=0.1),
    )
    found, closer = fs.solve(problem, mesh), fs.solve(replace(problem, alpha=1e-12), mesh)
    assert found.objective - (closer.cost_misfit + closer.cost_l1) <= found.optimality_gap + 1e-15


@pytest.mark.parametrize(
    ("scheme", "keys"),
    [("p0", {"alpha": 0}), ("p1", {"control_boundary": "top"}), ("variational", {"beta_weight": "1 + x"})],
)
def test_a_known_solutions_norm_gives_back_its_beta(scheme, keys):
    problem = fs.Problem(**{"alpha": 1e-3, "beta": 5e-3, "lower": -5, "upper": 9, "target": "x - y^2"} | keys)
    known = fs.solve(problem, mesh := fs.make_mesh("unit-square", maxh=0.1), scheme)
    found = fs.solve(replace(problem, beta=None, budget=known.cost_l1 / 5e-3), mesh, scheme)
    assert found.beta == pytest.approx(5e-3, rel=0.01) and found.cost_l1 == 0
    assert found.objective == pytest.approx(known.objective - known.cost_l1, rel=1e-4)
    assert fs.solve(replace(problem, beta=None, budget=1e3), mesh, scheme).beta == 0


@pytest.mark.parametrize(
    ("keys", "options", "cause"),
    [
        ({"alpha": 0, "beta": 1, "lower": 0}, {}, "unless lower and upper are both finite"),
        ({"alpha": 0, "beta": 1, "lower": 0, "upper": 1}, {"control_rtol": 0.1}, "control_rtol: cannot be used"),
        ({"alpha": 1, "beta": 1, "budget": 1}, {}, "give only one"),
        ({"alpha": 1, "budget": 1, "lower": 2}, {}, "the bounds alone force an L1 norm of 2"),
    ],
)
def test_faults_are_refused(keys, options, cause):
    with pytest.raises(fs.InputError, match=cause):
        list(fs.adapt(fs.Problem(target=1, **keys), "unit-square", **options))


def test_a_run_from_python_lists_the_same_actuators_on_other_ranks(tmp_path):
    keys = {"problem.alpha": 0, "problem.budget": 8, "adapt.max_levels": 3, "output.report": False}
    found = fs.run("stadler1", tmp_path / "one", set=keys).solution
    assert found.control_l1 == pytest.approx(8) and fs.load(tmp_path / "one").solution.actuators == found.actuators
    fs.run("stadler1", tmp_path / "two", set=keys | {"adapt.max_levels": 2})
    script = f"import firedrake_sparse as fs, sys; fs.run('stadler1', sys.argv[1], set={keys}, resume=True)"
    assert "The budget binds" in python("-c", script, tmp_path / "two", ranks=2).stdout
    one, two = (table(tmp_path / name / "actuators.csv") for name in ("one", "two"))
    assert len(one) == len(found.actuators) > 1 and two == [pytest.approx(row, rel=1e-5) for row in one]
