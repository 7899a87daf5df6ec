"""Warnings, where they show, and the verdict."""

import json

import pytest
from model_cases import EVERY_WAY, case, codes, inflows, solved
from running import call
from support import settings

import firedrake_sparse as fs
from firedrake_sparse.storage.identity import same_settings
from firedrake_sparse.storage.settling import Negligible, against_coarser


@EVERY_WAY
@pytest.mark.sampled
def test_unlisted_sides_are_held_at_0_with_a_warning(dim, ranks, tmp_path):
    """The heater then runs at its limit. Insulated, the body would lose 10 * 100 through its top alone."""
    area = 0.1 ** (dim - 1)
    summary = solved(case("no-default", dim), tmp_path, "--max-levels=2", ranks=ranks)
    assert codes(summary) == {"unlisted_sides"}
    assert inflows(summary["balance"])["control"] == pytest.approx(5e4 * area)
    meant = solved(case("no-default", dim), tmp_path, "--max-levels=2", "--set=boundary.default.neumann=0", ranks=ranks)
    assert not codes(meant) and inflows(meant["balance"])["control"] == pytest.approx(1000 * area, rel=1e-3)


@pytest.mark.long
@EVERY_WAY
@pytest.mark.sampled
def test_a_default_skips_the_controlled_side_with_a_warning(dim, ranks, tmp_path):
    """Each unit of the surface that loses heat loses 10 * 100."""
    side, others, own = (1, 0.12, 0.1) if dim == 2 else ("bottom", 0.05, 0.01)
    summary = solved(case("default-skipped", dim), tmp_path, "--max-levels=2", ranks=ranks)
    assert codes(summary) == {"default_skipped"}
    assert inflows(summary["balance"])["control"] == pytest.approx(1000 * others, rel=2e-3)
    remedy = f"--set=boundary.{side}.robin=10", f"--set=boundary.{side}.neumann=200"
    meant = solved(case("default-skipped", dim), tmp_path, "--max-levels=2", *remedy, ranks=ranks)
    assert not codes(meant) and inflows(meant["balance"])["control"] == pytest.approx(1000 * (others + own), rel=2e-3)


@pytest.mark.long
@pytest.mark.parametrize(("dim", "ranks"), [(2, 1), (2, 2), (3, 1), (3, 2)])
@pytest.mark.sampled
def test_an_inlet_with_no_condition(dim, ranks, tmp_path):
    """From an inlet at 20, the budget warms the flow by 5 of the 10 that it lacks."""
    assert codes(solved(case("inflow", dim), tmp_path, "--max-levels=1", ranks=ranks)) == {"inflow"}
    inlet = f"--set=boundary.{4 if dim == 2 else 'left'}.dirichlet=20"
    meant = solved(case("inflow", dim), tmp_path, "--max-dofs=2000", inlet, ranks=ranks)
    assert not codes(meant) and meant["last_level"]["beta"] > 0
    assert meant["misfits"][0]["rms"] == pytest.approx(5.01, rel=0.02)


@pytest.mark.long
@EVERY_WAY
@pytest.mark.sampled
def test_an_optimum_that_is_not_unique(dim, ranks, tmp_path):
    """A budget that is all spent does not bind if it meets the target."""
    free = solved(case("not-unique", dim), tmp_path, ranks=ranks)
    budget = 0.9 * free["last_level"]["control_l1"]
    tight = solved(case("not-unique", dim), tmp_path, f"--budget={budget}", ranks=ranks)
    for summary in (free, tight):
        assert "not_unique" in codes(summary) and summary["last_level"]["beta"] == 0
        assert summary["misfits"][0]["worst"] < 1e-3
    assert tight["last_level"]["control_l1"] == pytest.approx(budget, rel=1e-4)


def test_a_warning_shows_in_check_on_the_terminal_in_python_and_on_the_pages(tmp_path, capsys):
    problem = case("no-default", 2)
    assert call("check", problem) == 0
    assert "[unlisted_sides]" in capsys.readouterr().err
    (sweep := tmp_path / "sweep.toml").write_text(
        f'problem = {json.dumps(str(problem))}\n[set]\n"adapt.max_levels" = 1\n"output.report" = true\n'
        '[grid]\n"problem.target" = [120]'
    )
    assert call("sweep", sweep, "--out", tmp_path, "--index=0") == 0
    printed = capsys.readouterr()
    assert "[unlisted_sides]" in printed.err and "The answer has not settled" in printed.out
    assert call("sweep", sweep, "--out", tmp_path) == 0
    (directory,) = (path.parent for path in tmp_path.glob("*/summary.json"))
    for page in (tmp_path, directory):
        assert "<code>unlisted_sides</code>" in (page / "report.html").read_text()
    first_line = (directory / "report.html").read_text().partition("</h1>")[2].partition("</p>")[0]
    assert "The answer has not settled" in first_line and "Raise max_levels" in first_line
    run = fs.load(directory)
    assert [each["code"] for each in run.warnings] == ["unlisted_sides", "unsettled"] and not run.verdict["settled"]
    with pytest.warns(UserWarning, match="held at 0") as caught:
        fs.solve(run.problem, run.mesh)
    assert caught[0].message.code == "unlisted_sides"


def test_the_solvers_warning_outlasts_a_resumed_run(tmp_path):
    keys = {"adapt.max_levels": 1, "problem.sensors": [[0.05, 0.005, 1]], "boundary.default.neumann": 0}
    fs.run(case("no-default", 2), tmp_path, set=keys | {"solver.options.ksp_rtoll": 1})
    resumed = fs.run(case("no-default", 2), tmp_path, set=keys | {"adapt.max_levels": 2}, resume=True)
    assert "solver" in [each["code"] for each in resumed.warnings]


def test_a_misfit_at_rounding_level_has_settled(tmp_path):
    """The target is the state with no control."""
    keys = "--set=problem.target=20", "--set=problem.source=400", "--marking=uniform", "--max-levels=3"
    assert solved(case("reachable", 2), tmp_path, "--alpha=1e-6", *keys)["verdict"]["settled"]


def test_only_changes_above_the_negligible_count():
    coarse = {"ndof": 100, "cost_misfit": 4e-20, "control_l1": 1e-13, "support": 0.1, "actuators": 5}
    fine = {"ndof": 400, "cost_misfit": 1e-20, "control_l1": 3e-13, "support": 0.7, "actuators": 2}
    assert len(against_coarser([coarse, fine]).moving) == 4
    assert against_coarser([coarse, fine], Negligible(misfit=1e-9, power=1e-9)).moving == []


def test_listing_a_controlled_side_as_insulated_changes_no_stored_problem():
    problem = case("default-skipped", 2)
    assert same_settings(settings(problem), settings(problem, "boundary.1.neumann=0"))
    assert not same_settings(settings(problem), settings(problem, "boundary.2.neumann=0"))
