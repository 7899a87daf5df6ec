"""Time limits, signals and errors end all ranks, and leave a run that can be continued."""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from running import all_gone, call, children, ended, levels_in, problem_file, solved, started, wait_for
from support import ENVIRONMENT, assert_same_history, cli, history, python_command

# The run would go on for minutes, so it is still at work whenever the signal comes.
ENDLESS = ["--max-dofs", "1e7"]


@pytest.fixture
def problem(tmp_path):
    return problem_file(tmp_path)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "the run's results"


def ending(out):
    summary = json.loads((out / "summary.json").read_text())
    return summary["status"], summary["stop_reason"]


def resume_command(errors):
    return shlex.split(errors.partition("To go on:\n")[2].splitlines()[0])


def assert_like_uninterrupted(problem, out, levels):
    assert_same_history(history(out), solved(problem, out.with_name("whole"), levels))


def test_a_time_limit_stops_the_run_but_each_try_gets_further(problem, out, capsys):
    solve = ["solve", problem, "--out", out, "--max-levels", 3, "--resume", "--max-time", 1e-6]
    for levels in (1, 2):
        assert call(*solve) == 75
        assert (levels_in(out), ending(out)) == (levels, ("stopped", "max_time"))
        assert (out / "solution.pvd").exists()
        program, *arguments = resume_command(capsys.readouterr().err)
    assert program == "firedrake-sparse"
    assert call(*arguments) == 0
    assert_like_uninterrupted(problem, out, 3)


def test_a_run_without_checkpoints_does_not_promise_to_resume(problem, out, capsys):
    assert call("solve", problem, "--out", out, "--max-time", 1e-6, "--set", "output.checkpoint=false") == 75
    assert "cannot be resumed" in capsys.readouterr().err


def test_sigterm_stops_the_run_and_a_second_writer_is_refused(problem, out, capsys):
    with started("solve", problem, "--out", out, *ENDLESS) as process:
        wait_for(lambda: levels_in(out), process)
        for flag in ("--resume", "--overwrite"):
            assert call("solve", problem, "--out", out, flag, "--max-levels", 1) == 2
            assert "in use by another process" in capsys.readouterr().err
        process.terminate()
        _, *arguments = resume_command(ended(process, 75))
    assert ending(out) == ("stopped", "SIGTERM")
    levels = levels_in(out) + 1
    assert call(*arguments, "--max-levels", levels) == 0
    assert_like_uninterrupted(problem, out, levels)


@pytest.mark.long
def test_ctrl_c_stops_the_run_even_while_a_kernel_is_compiled(problem, out, tmp_path):
    def compiling():
        with suppress(OSError):
            return any(b".so" in Path(f"/proc/{pid}/cmdline").read_bytes() for pid in children(process.pid))

    with started("solve", problem, "--out", out, *ENDLESS, env={"PYOP2_CACHE_DIR": str(tmp_path / "cold")}) as process:
        wait_for(compiling, process)
        os.killpg(process.pid, signal.SIGINT)
        assert "--resume" in resume_command(ended(process, 75))
    assert ending(out) == ("stopped", "SIGINT")


@pytest.mark.long
@pytest.mark.parametrize(("name", "whom"), [("SIGUSR1", "mpiexec"), ("SIGTERM", "one rank")])
def test_a_signal_stops_all_ranks(problem, out, name, whom):
    with started("solve", problem, "--out", out, *ENDLESS, ranks=2) as process:
        wait_for(lambda: levels_in(out), process)
        os.kill(process.pid if whom == "mpiexec" else children(process.pid)[-1], signal.Signals[name])
        errors = ended(process, 75)
    assert ending(out) == ("stopped", name)
    assert errors.count("To go on") == 1
    command, levels = resume_command(errors), levels_in(out) + 1
    assert command[:4] == ["mpiexec", "-n", "2", "firedrake-sparse"]
    if whom == "mpiexec":
        subprocess.run([*command, f"--max-levels={levels}"], env=ENVIRONMENT, check=True, timeout=300)
        assert_like_uninterrupted(problem, out, levels)


@pytest.mark.long
def test_ctrl_c_on_mpiexec_leaves_a_run_that_resumes(problem, out):
    """mpiexec gives its ranks a second and has its own exit status, so neither a clean stop nor 75 is certain."""
    with started("solve", problem, "--out", out, *ENDLESS, ranks=2) as process:
        wait_for(lambda: levels_in(out), process)
        with all_gone(process):
            os.killpg(process.pid, signal.SIGINT)
    assert process.returncode != 0
    levels = levels_in(out) + 1
    solved(problem, out, levels, "--resume")
    assert_like_uninterrupted(problem, out, levels)


@pytest.mark.long
def test_a_write_that_fails_on_one_rank_stops_all(problem, out):
    solved(problem, out, 1)
    (out / "solution" / "level1" / "level1_0_1.vtu").mkdir(parents=True)
    done = cli("solve", problem, "--out", out, "--resume", "--max-levels", 2, ranks=2, status=75, timeout=300)
    assert re.search(r"level1_0_1.vtu.* \(on rank 1\)", done.stderr)
    assert (levels_in(out), ending(out)) == (2, ("stopped", "write_error"))


def test_a_problem_file_that_one_rank_cannot_see_ends_all(problem, tmp_path):
    (tmp_path / "other node").mkdir()
    solve = python_command("-m", "firedrake_sparse", "solve", problem.name)
    # Not mpiexec's own "A : B", on which Open MPI 5.0.7 crashes.
    elsewhere = '[ "${PMIX_RANK:-$PMI_RANK}" = 0 ] || cd "other node"; exec "$@"'
    command = ["mpiexec", "-n", "2", "sh", "-c", elsewhere, "sh", *solve]
    done = subprocess.run(command, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, timeout=300)
    assert done.returncode == 2
    assert b"there is no file" in done.stderr
    assert b"on rank 1" in done.stderr


def test_an_unforeseen_error_on_one_rank_ends_all(problem, out):
    # Rank 0 alone prints, and its output is closed.
    script = "import sys; from firedrake_sparse.cli import main; sys.stdout.close(); sys.exit(main())"
    command = ["mpiexec", "-n", "2", sys.executable, "-c", script, "solve", problem, "--out", out, *ENDLESS]
    done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, timeout=300)
    assert done.returncode not in (0, 75) and b"closed file" in done.stderr
