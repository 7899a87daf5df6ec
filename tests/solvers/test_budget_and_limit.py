"""A budget in place of β, the limit α = 0, and the list of actuators."""

from dataclasses import replace

import pytest
import tomli_w
from manufactured import bang_off_bang
from support import SCHEMES, cli, history, python, table

import firedrake_sparse as fs


def assert_two_islands(rows, dim, island, rel=0.02):
    rows, middle = sorted(rows, key=lambda row: row["x"]), [0.5] * (dim - 1)
    assert [[row[key] for key in (*"xyz"[:dim], "total", "peak")] for row in rows] == [
        pytest.approx([0.25, *middle, -island, -1], rel=rel),
        pytest.approx([0.75, *middle, island, 1], rel=rel),
    ]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_bang_off_bang_control_and_its_actuators(scheme):
    problem, objective, island = bang_off_bang(2)
    *_, last = fs.adapt(problem, "unit-square", scheme, marking="predictive", max_dofs=1e4)
    found = last.solution
    assert (found.objective, found.control_l1) == pytest.approx((objective, 2 * island), rel=0.01)
    assert found.cost_l2 == 0 <= found.optimality_gap < 1e-4 * found.objective
    assert_two_islands(found.actuators, 2, island)


@pytest.mark.long
@pytest.mark.study
def test_the_actuators_of_a_bang_off_bang_control_in_3d_on_three_ranks(tmp_path):
    problem, objective, island = bang_off_bang(3)
    keys = {key: getattr(problem, key) for key in ("alpha", "beta", "lower", "upper", "source", "target")}
    tables = {"domain": {"shape": "unit-cube"}, "problem": keys, "output": {"report": False, "fields": "none"}}
    (tmp_path / "bang.toml").write_text(tomli_w.dumps(tables))
    flags = "--scheme=variational", "--marking=predictive", "--max-dofs=1.4e5", "--solver=iterative"
    cli("solve", "bang.toml", *flags, ranks=3, cwd=tmp_path)
    assert history(tmp_path / "bang-results")[-1]["objective"] == pytest.approx(objective, rel=0.01)
    assert_two_islands(table(tmp_path / "bang-results" / "actuators.csv"), 3, island)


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


@pytest.mark.long
def test_a_run_from_python_lists_the_same_actuators_on_other_ranks(tmp_path):
    keys = {"problem.alpha": 0, "problem.budget": 8, "adapt.max_levels": 3, "output.report": False}
    found = fs.run("stadler1", tmp_path / "one", set=keys).solution
    assert found.control_l1 == pytest.approx(8) and fs.load(tmp_path / "one").solution.actuators == found.actuators
    fs.run("stadler1", tmp_path / "two", set=keys | {"adapt.max_levels": 2})
    script = f"import firedrake_sparse as fs, sys; fs.run('stadler1', sys.argv[1], set={keys}, resume=True)"
    assert "The budget binds" in python("-c", script, tmp_path / "two", ranks=2).stdout
    one, two = (table(tmp_path / name / "actuators.csv") for name in ("one", "two"))
    assert len(one) == len(found.actuators) > 1
    for ours, theirs in zip(one, two, strict=True):
        for column in ("z", "point_z", "extent_z", "region", "name"):
            assert ours.pop(column) == theirs.pop(column)
        assert ours == pytest.approx(theirs, rel=1e-5)
