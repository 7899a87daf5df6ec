"""What released versions stored. These directories are never regenerated."""

import json
import shutil

import firedrake as fd
import pytest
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
