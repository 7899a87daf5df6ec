"""Sweeps: every case is checked, run, recorded and continued."""

import json
import os
import signal
import subprocess
from pathlib import Path

import pytest
from running import call, children, contents, ended, levels_in, problem_file, solved, started, wait_for
from support import ENVIRONMENT, assert_same_history, cli, history, python_command, table

import firedrake_sparse

BETAS = '"problem.beta" = [0.01, 0.02]'


class Study:
    def __init__(self, directory):
        self.problem, self.file, self.out = problem_file(directory), directory / "sweep.toml", directory / "out"
        self.command = ["sweep", self.file, "--out", self.out]

    def write(self, grid, fixed='"adapt.max_levels" = 2'):
        self.file.write_text(f'problem = "{self.problem.name}"\n[set]\n{fixed}\n[grid]\n{grid}\n')

    def __call__(self, *flags):
        return call(*self.command, *flags)

    def column(self, name):
        return [row[name] for row in table(self.out / "sweep.csv")]


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path)


def test_indices_count_the_combinations_and_collect_tabulates_them(study, tmp_path, capsys):
    study.write(f'"problem.alpha" = [1, 1e-1, 1e-2]\n{BETAS}')
    assert study("--count") == 0
    assert capsys.readouterr().out == "6\n"
    assert study("--check") == 0
    assert not study.out.exists()
    for index in (-1, 6):
        assert study("--index", index) == 2
        assert "from 0 to 5" in capsys.readouterr().err

    assert (study("--index", 3), study("--collect")) == (0, 0)
    assert study.column("problem.alpha") == [1, 1, 0.1, 0.1, 0.01, 0.01]
    assert study.column("problem.beta") == [0.01, 0.02] * 3
    assert study.column("status") == ["pending"] * 3 + ["finished"] + ["pending"] * 2
    rows, alone = table(study.out / "sweep.csv"), solved(study.problem, tmp_path / "a", 2, "--alpha=0.1", "--beta=0.02")
    assert_same_history([{name: rows[3][name] for name in alone[-1]}], alone[-1:])
    assert rows[0]["objective"] is None


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ('"problem.alpha" = [1, -1]', "case alpha=-1"),
        ('"problem.lower" = [-1, "10 * x"]', "case lower=10 * x"),  # Only the mesh shows that it exceeds `upper`.
        ('"problem.alfa" = [1]', "Did you mean 'alpha'"),
        ('"problem.alpha" = [1e-3, "0.001"]', "comes twice"),
        ('"problem.alpha" = 1', "must be a list"),
        ('"adapt.max_levels" = [1]', "is in [set] too"),
        ("", "grid: is empty"),
    ],
)
def test_every_case_is_validated_before_the_first_starts(study, capsys, grid, message):
    study.write(grid)
    for flags in ([], ["--check"]):
        assert study(*flags) == 2
        assert message in capsys.readouterr().err
    assert not study.out.exists()


def test_a_failed_case_is_recorded_and_the_others_go_on(study, capsys):
    study.write('"solver.options.snes_max_it" = [0, 50]')
    assert study() == 3
    output, errors = capsys.readouterr()
    assert "[1/2] options.snes_max_it=0: failed" in output
    assert "[2/2] options.snes_max_it=50: finished" in output
    assert "1 of 2 case(s) failed" in errors
    assert study.column("status") == ["failed", "finished"]
    assert "snes_max_it" in study.column("message")[0]
    assert study("--collect") == 3


@pytest.mark.long
def test_side_by_side_a_crash_costs_one_case_and_a_signal_stops_the_rest(study):
    study.write('"problem.beta" = [0.01, 0.02, 0.03]', '"adapt.max_dofs" = 1e7')
    first, second = study.out / "beta=0.01", study.out / "beta=0.02"
    with started(*study.command, "--jobs", 2) as process:
        # Neither would end for minutes, so both have levels only if they run side by side.
        wait_for(lambda: levels_in(first) and levels_in(second), process)
        assert not (study.out / "beta=0.03").exists()
        (victim,) = (pid for pid in children(process.pid) if "--index=0" in Path(f"/proc/{pid}/cmdline").read_text())
        os.kill(victim, signal.SIGKILL)
        wait_for((study.out / "beta=0.03").exists, process)
        process.terminate()
        assert "Run the same command again" in ended(process, 75)
    assert study.column("status") == ["failed", "pending", "pending"]
    assert "killed" in study.column("message")[0]
    for name in ("beta=0.02", "beta=0.03"):  # The last was signalled while it was still starting.
        assert json.loads((study.out / name / "summary.json").read_text())["stop_reason"] == "SIGUSR1"


@pytest.mark.long
def test_the_python_sweep_stops_in_time_and_continues_what_is_unfinished(study, tmp_path):
    study.write(BETAS)
    assert study("--index", 0) == 0
    finished = contents(study.out / "beta=0.01")

    with pytest.raises(firedrake_sparse.StoppedError, match="max_time"):
        firedrake_sparse.sweep(study.file, study.out, max_time=1e-6)
    assert (study.column("status"), study.column("level")) == (["finished", "pending"], [1, 0])

    rows = firedrake_sparse.sweep(study.file, study.out, jobs=2)
    assert rows == table(study.out / "sweep.csv")
    assert [row["status"] for row in rows] == ["finished", "finished"]
    assert contents(study.out / "beta=0.01") == finished
    assert "Resuming after level 0" in (study.out / "beta=0.02" / "log.txt").read_text()
    assert_same_history(history(study.out / "beta=0.02"), solved(study.problem, tmp_path / "a", 2, "--beta=0.02"))


def test_a_sweep_can_grow_and_go_deeper_but_not_change_its_problem(study, capsys):
    study.write('"problem.beta" = [0.02]')
    assert study("--index", 0) == 0
    study.write(BETAS)
    assert study("--collect") == 0
    assert study.column("status") == ["pending", "finished"]

    study.write(BETAS, '"adapt.max_levels" = 3')
    assert study("--collect") == 0
    assert study.column("status") == ["pending", "pending"]
    assert study("--index", 1) == 0
    assert "Resuming after level 1" in capsys.readouterr().out

    study.write(BETAS, '"problem.alpha" = 1')
    before = contents(study.out)
    assert study() == 2
    assert "problem.alpha was 0.01 and is now 1.0" in capsys.readouterr().err
    assert contents(study.out) == before


@pytest.mark.long
def test_under_mpi_the_cases_run_in_turn_on_all_ranks(study, tmp_path):
    study.write('"solver.options.snes_max_it" = [0, 50]')
    cli(*study.command, ranks=2, status=3)
    assert study.column("status") == ["failed", "finished"]
    finished = study.out / study.column("directory")[1]
    assert json.loads((finished / "summary.json").read_text())["ranks"] == 2
    assert_same_history(history(finished), solved(study.problem, tmp_path / "a", 2))


@pytest.mark.long
def test_a_launcher_with_one_rank_runs_a_sweep(study):
    study.write(BETAS)
    command = ["mpiexec", "-n", "1", *python_command("-m", "firedrake_sparse", *study.command)]
    assert subprocess.run([*command, "--jobs=2"], env=ENVIRONMENT, timeout=300).returncode == 2
    subprocess.run(command, env=ENVIRONMENT, check=True, timeout=300)
    assert study.column("status") == ["finished", "finished"]


def test_text_stays_text_in_the_table_and_out_of_paths(study):
    study.write('"problem.target" = ["-x / 2", "+x / 2", "max(x, y)"]\n"problem.lower" = [-1]')
    assert study("--collect") == 0
    assert study.column("problem.target") == ["'-x / 2", "'+x / 2", "max(x, y)"]
    assert study.column("problem.lower") == [-1] * 3
    names = study.column("directory")
    assert len(set(names)) == 3
    assert not set("".join(names)) & set("/ ()")
