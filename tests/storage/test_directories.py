"""Runs and sweeps replace only their own files, and continue only their own problem."""

import pytest
from running import call, contents, problem_file, solved
from support import history

SWEEP = 'problem = "input.toml"\ngrid = { "adapt.max_levels" = [1] }'
LEFT, TOP = "[boundary.left]\ndirichlet = 1\n", "[boundary.top]\ndirichlet = 5\n"


@pytest.fixture
def sweep(tmp_path):
    problem_file(tmp_path, 'shape = "unit-square"')
    (tmp_path / "sweep.toml").write_text(SWEEP)
    return tmp_path / "sweep.toml"


@pytest.mark.parametrize("summary", ['{"my": "data"}', '{"format_version": 1}', "[]", "not JSON"])
def test_another_programs_summary_is_no_run_to_overwrite(summary, tmp_path, capsys):
    (out := tmp_path / "out" / "solution").mkdir(parents=True)
    (out / "mine.txt").write_text("mine")
    (out.parent / "summary.json").write_text(summary)
    before = contents(out.parent)
    assert call("solve", problem_file(tmp_path), "--out", out.parent, "--overwrite") == 2
    assert "holds no run" in capsys.readouterr().err and contents(out.parent) == before


@pytest.mark.parametrize("mode", ["--jobs=1", "--index=0", "--collect", "--check"])
@pytest.mark.parametrize("name", ["summary.json", "sweep.json", "sweep.csv", "report.html", "tradeoff.png"])
def test_a_sweep_replaces_no_file_of_a_run_or_a_user(name, mode, sweep, tmp_path, capsys):
    (out := tmp_path / "out").mkdir()
    (out / name).write_text("{}")
    assert call("sweep", sweep, "--out", out, mode) == 2
    assert f"holds no sweep, but has {name}" in capsys.readouterr().err and contents(out) == {out / name: b"{}"}


def test_a_run_does_not_move_into_a_sweeps_directory(sweep, tmp_path, capsys):
    assert call("sweep", sweep, "--out", tmp_path / "out", "--collect") == 0
    assert call("solve", tmp_path / "input.toml", "--out", tmp_path / "out", "--overwrite") == 2
    assert "sweep.json" in capsys.readouterr().err


def test_the_order_of_dirichlet_sides_is_part_of_the_problem(sweep, tmp_path, capsys):
    problem, out = tmp_path / "input.toml", tmp_path / "out"
    text = problem.read_text()
    problem.write_text(text + LEFT + TOP)
    assert call("sweep", sweep, "--out", out, "--index=0") == 0
    problem.write_text(text + TOP + LEFT)
    for command in (["sweep", sweep, "--out", out], ["solve", problem, "--out", out / "max_levels=1", "--resume"]):
        assert call(*command) == 2
        assert "order of dirichlet sides was ['left', 'top']" in capsys.readouterr().err


def test_inf_lifts_a_stored_limit(tmp_path):
    out = tmp_path / "out"
    solved(problem_file(tmp_path), out, 1)
    assert call("solve", out / "problem.toml", "--out", out, "--resume", "--max-levels=inf", "--max-dofs=500") == 0
    assert len(history(out)) > 1
    assert call("solve", out / "problem.toml", "--out", out, "--resume") == 0
