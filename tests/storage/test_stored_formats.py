"""What released versions stored. These directories are never regenerated."""

import json
import shutil

import firedrake as fd
import pytest
from layout_cases import drawn
from running import contents
from support import DATA, assert_same_history, history, table, with_new_columns

import firedrake_sparse as fs
from firedrake_sparse.cli import main


def test_a_run_of_format_1_opens_and_resumes(tmp_path):
    stored = shutil.copytree(DATA / "stored-run-1", tmp_path / "stored")
    rows, run = history(stored), fs.load(stored)
    assert run.history == rows
    # The stored fields give the stored figures, by Firedrake's own integration.
    assert fd.norm(run.fields["control"]) == pytest.approx(rows[-1]["control_l2"])
    assert fs.estimate(run.solution).total == pytest.approx(rows[-1]["estimator"])
    for out, flags in ((stored, ["--resume"]), (tmp_path / "fresh", ["--indicator=paper"])):
        assert main(["solve", str(stored / "problem.toml"), f"--out={out}", "--max-levels=3", *flags]) == 0
    assert history(stored)[:2] == with_new_columns(rows)
    fresh = history(tmp_path / "fresh")
    assert_same_history(history(stored), with_new_columns(fresh[:2]) + fresh[2:])
    assert len(run.solution.actuators) == fresh[1]["actuators"]


def test_a_control_tolerance_of_format_1_is_proved_anew(tmp_path):
    """0.1.0 called this disc's tolerance reached, with a true error above it."""
    stored = shutil.copytree(DATA / "stored-tolerance-1", tmp_path / "stored")
    before = history(stored)
    assert main(["solve", str(stored / "problem.toml"), f"--out={stored}", "--resume"]) == 0
    rows, summary = history(stored), json.loads((stored / "summary.json").read_text())
    assert rows[: len(before)] == with_new_columns(before)
    assert (summary["indicator"], summary["began_in_format"]) == ("control", 1)
    assert rows[-1]["error_control"] < 0.025 * rows[-1]["control_l2"] < before[-1]["error_control"]


def test_a_sweep_of_format_1_is_finished_opens_and_is_drawn(tmp_path):
    stored = shutil.copytree(DATA / "stored-sweep-1", tmp_path / "stored")
    out, before = stored / "study", contents(stored / "study")
    rows = fs.sweep(stored / "sweep.toml", out)
    assert contents(out) == before
    assert [row["adapt.scheme"] for row in rows] == ["p1", "variational"]
    for row in rows:
        solution = fs.load(out / row["directory"]).solution
        assert fd.norm(solution.state - 1) ** 2 / 2 == pytest.approx(row["cost_misfit"])
        assert fs.estimate(solution).total == pytest.approx(row["estimator"])
    assert main(["report", str(out)]) == 0
    assert (out / "report.html").read_text().count("<img") == 3


def test_a_run_of_format_2_opens_and_resumes(tmp_path):
    """It has a CAD part, a table, a budget, α = 0, and both the control and the misfit on faces."""
    stored = shutil.copytree(DATA / "stored-run-2", tmp_path / "stored")
    rows, run = history(stored), fs.load(stored)
    assert run.history == rows and run.solution.actuators == table(stored / "actuators.csv")
    assert sum(row["total"] for row in run.solution.actuators) == pytest.approx(100, rel=0.01)
    assert fs.estimate(run.solution).total == pytest.approx(rows[-1]["estimator"])
    resumed = fs.run(stored / "problem.toml", stored, set={"adapt.max_levels": 3}, resume=True)
    assert resumed.history[:2] == rows and resumed.history[2]["cells"] > rows[1]["cells"]


def test_a_sweep_of_format_2_is_finished_opens_and_is_drawn(tmp_path):
    """It has parameters, sensors from a file, a velocity, a nonlinear term and a control on facets."""
    stored = shutil.copytree(DATA / "stored-sweep-2", tmp_path / "stored")
    out, before = stored / "study", contents(stored / "study")
    rows = fs.sweep(stored / "sweep.toml", out)
    assert contents(out) == before and len(rows) == 2
    for row in rows:
        solution = fs.load(out / row["directory"]).solution
        assert fd.assemble(abs(solution.control_expression) * fd.ds(1)) == pytest.approx(1)
    assert main(["report", str(out)]) == 0


def test_a_run_in_time_of_format_3_opens_and_resumes(tmp_path):
    """A free control warms an insulated square, so the state gains what the schedule brings."""
    stored = shutil.copytree(DATA / "stored-run-3", tmp_path / "stored")
    rows, solution = history(stored), fs.load(stored).solution
    brought = sum(fd.assemble(control * fd.dx) for control in solution.controls) / 3
    assert fd.assemble(solution.states[-1] * fd.dx) == pytest.approx(brought)
    assert fd.assemble(solution.control * fd.dx) == pytest.approx(0.6)
    resumed = fs.run(stored / "problem.toml", stored, set={"adapt.max_levels": 3}, resume=True)
    assert resumed.history[:2] == rows and resumed.history[2]["cells"] > rows[1]["cells"]


@pytest.mark.long
def test_a_layout_of_format_3_opens_and_resumes(tmp_path):
    """It has units, a table of times, a limit and a probe."""
    stored = shutil.copytree(DATA / "stored-layout-3", tmp_path / "stored")
    run, drawing = fs.load(stored), drawn(stored)
    for name, totals in run.solution.schedule.items():
        assert list(totals) == [row[name] for row in table(stored / "schedule.csv")]
    resumed = fs.run(stored / "problem.toml", stored, set={"adapt.max_levels": 2}, resume=True)
    assert resumed.history[:1] == run.history and len(resumed.history) == 2 and drawn(stored) == drawing
    assert main(["report", str(stored)]) == 0


def test_a_subdivided_simulation_of_format_3_opens(tmp_path):
    """Its square radiates 3000 W/m."""
    stored = shutil.copytree(DATA / "stored-simulation-3", tmp_path / "stored")
    run = fs.load(stored)
    assert run.history == history(stored) and list((stored / "checkpoint").glob("*.h5"))
    radiated = 0.8 * 5.670374419e-8 * ((run.solution.state + 273.15) ** 4 - 293.15**4)
    assert fd.assemble(radiated * fd.ds) == pytest.approx(3000, rel=1e-5)


def test_a_sweep_of_format_3_is_finished_and_opens(tmp_path):
    """It has cases, a limit, a budget and a contact."""
    stored = shutil.copytree(DATA / "stored-sweep-3", tmp_path / "stored")
    out, before = stored / "study", contents(stored / "study")
    rows = fs.sweep(stored / "sweep.toml", out)
    assert contents(out) == before and len(rows) == 2
    for row in rows:
        solution = fs.load(out / row["directory"]).solution
        assert fd.assemble(solution.control * fd.dx) == pytest.approx(4)
        for case, air in zip(solution.cases.values(), (-1, 0.5), strict=True):
            lost = sum(flow["inflow"] for flow in case.balance if flow["name"] == "outer")
            assert fd.assemble(case.control * fd.dx) == pytest.approx(-lost) and case.state.dat.data_ro.min() > air
