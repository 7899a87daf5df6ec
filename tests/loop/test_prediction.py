"""Predictive marking: few levels, a last one that does not overshoot, and meshes that are as good."""

import numpy as np
import pytest
from exact_cases import slit
from running import call, problem_file, solved
from support import assert_same_history, cli, history, settings

import firedrake_sparse as fs


@pytest.mark.parametrize(
    ("name", "scheme", "indicator"),
    [
        ("example2", "p0", "balanced"),
        ("example2", "p1", "control"),
        ("example2", "variational", "paper"),
        ("fichera", "p0", "paper"),
        ("fichera", "variational", "balanced"),
    ],
)
def test_the_last_level_is_just_within_max_dofs(name, scheme, indicator):
    case, options = settings(name), {"indicator": indicator, "marking": "predictive", "errors": False}
    ndofs = [level.ndof for level in fs.adapt(case.problem, case.domain, scheme, max_dofs=8000, **options)]
    assert 0.8 * 8000 <= ndofs[-1] <= 8000 and len(ndofs) <= 6


def test_the_last_level_is_just_within_the_tolerance():
    case = settings("example2")
    levels = list(fs.adapt(case.problem, case.domain, tol=0.15, marking="predictive", errors=False))
    assert 0.85 * 0.15 <= levels[-1].estimator <= 0.15 and len(levels) <= 7


def test_a_singular_point_is_graded_for_the_optimal_rate():
    # Uniform refinement gives Ndof^(−1/4) at a slit, and a fully graded mesh Ndof^(−1/2).
    levels = fs.adapt(*slit(), indicator="balanced", marking="predictive", max_dofs=3e4)
    *_, before, last = np.log([(level.ndof, level.true_error.state) for level in levels])
    assert (last[1] - before[1]) / (last[0] - before[0]) < -0.45


def test_p1_is_refined_along_its_kinks_as_well_as_by_one_step_at_a_time():
    case = settings("example1")
    ours, theirs = (
        np.log([(v.ndof, v.error) for v in fs.adapt(case.problem, case.domain, "p1", indicator="paper", **options)])
        for options in ({"marking": "predictive", "max_dofs": 2.5e4}, {"marking": "maximum", "max_dofs": 4e4})
    )
    assert ours[-1, 0] - np.interp(-ours[-1, 1], -theirs[:, 1], theirs[:, 0]) < np.log(1.15)


KINKED = """
parameters = {{ L = {0}, U = {1} }}
adapt = {{ marking = "predictive", indicator = "control", max_dofs = 8000 }}
output.report = false

[domain]
polygon = [[0, 0], [{0}, 0], [{0}, {0}], [0, {0}]]
regions.corner = [[0, 0], [{0}, 0], [0, {0}]]

[problem]
alpha = "1e-4 * L^4"
beta = "2e-3 * U * L^4"
upper = "U * (8 + 5 * y / L)"
target = "U * L * (L + x - 2 * y)"
control_region = "corner"
"""


@pytest.mark.long
def test_the_forecast_at_kinks_depends_on_neither_ranks_nor_units(tmp_path):
    ndofs = []
    for ranks, scales in ((1, (1, 1)), (2, (1e-3, 1e5))):
        (tmp_path / "a.toml").write_text(KINKED.format(*scales))
        cli("solve", "a.toml", "--scheme=p1", f"--out={ranks}", ranks=ranks, cwd=tmp_path)
        ndofs.append([row["ndof"] for row in history(tmp_path / str(ranks))])
    assert ndofs[0] == ndofs[1] and len(ndofs[0]) > 2


@pytest.mark.parametrize(
    ("flags", "marking"),
    [
        (["--control-rtol=0.5"], "predictive"),
        (["--control-rtol=0.5", "--theta=0.5"], "maximum"),
        (["--control-tol=0.5", "--marking=doerfler"], "doerfler"),
        (["--tol=0.5"], "maximum"),
    ],
)
def test_it_is_the_default_under_a_control_tolerance(flags, marking, tmp_path):
    solved(problem_file(tmp_path), tmp_path / "out", 1, *flags)
    assert settings(tmp_path / "out" / "problem.toml").options.marking == marking


@pytest.mark.long
@pytest.mark.parametrize("shape", ["l-shape", "ball"])
@pytest.mark.sampled
def test_a_run_resumed_on_other_ranks_makes_the_same_meshes(shape, tmp_path):
    problem, goal = problem_file(tmp_path, f'shape = "{shape}"'), ("--control-rtol=1e-3", "--max-dofs=1.2e4")
    expected = solved(problem, tmp_path / "whole", 3, *goal)
    solved(problem, tmp_path / "parts", 2, *goal)
    cli("solve", problem, "--out", tmp_path / "parts", "--resume", "--max-levels=3", *goal, ranks=2)
    assert len(expected) == 3
    assert_same_history(history(tmp_path / "parts"), expected, rel=1e-3)


def test_a_run_keeps_its_marking_under_a_new_tolerance(tmp_path):
    problem = problem_file(tmp_path)
    expected = solved(problem, tmp_path / "whole", 4)
    solved(problem, tmp_path / "parts", 2)
    found = solved(problem, tmp_path / "parts", 4, "--resume", "--control-rtol=1e-6")
    assert [row["ndof"] for row in found] == [row["ndof"] for row in expected]
    assert call("solve", problem, "--out", tmp_path / "parts", "--resume", "--marking=predictive") == 2


def test_it_makes_no_marks_for_a_loop_of_ones_own():
    solution = fs.solve(fs.Problem(alpha=1, beta=0, target=1), fs.make_mesh("unit-square"))
    with pytest.raises(fs.InputError, match="Give it to adapt"):
        fs.mark(fs.marking_indicator(solution), "predictive")
