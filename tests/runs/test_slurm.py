"""The scripts in slurm/, on a real SLURM of two nodes."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from cluster import two_nodes
from running import call, levels_in, problem_file, solved, wait_for
from support import ENVIRONMENT, ROOT, assert_same_history, history, table

SWEEP = """
problem = "input.toml"
set = { "adapt.max_levels" = 11 }
grid = { "solver.options.snes_max_it" = [0, 50] }
"""


@pytest.fixture
def slurm(tmp_path_factory):
    with two_nodes(tmp_path_factory.mktemp("slurm")) as cluster:
        yield cluster


def kernels():
    """Those of the other tests."""
    import firedrake  # noqa: F401

    return Path(os.environ["PYOP2_CACHE_DIR"]).parent


def site_copy(directory, **lines):
    """slurm/ with the lines at its top edited."""
    lines.setdefault("cache", f"'{kernels()}'")
    scripts = shutil.copytree(ROOT / "slurm", directory / "site scripts")
    text = (scripts / "job.sbatch").read_text()
    for name, value in lines.items():
        text, count = re.subn(rf"(?m)^{name}=.*", f"{name}={value}", text)
        assert count == 1
    (scripts / "job.sbatch").write_text(text)
    return scripts


@pytest.mark.long
def test_a_run_requeues_itself_and_a_sweep_is_collected(slurm, tmp_path):
    problem, out, cases = problem_file(tmp_path), tmp_path / "one run", tmp_path / "all cases"
    (tmp_path / "sweep.toml").write_text(SWEEP)
    expected = solved(problem, tmp_path / "local", 11)
    # One node has every kernel, and the other none.
    scripts = site_copy(tmp_path, cache=(cache := slurm.disk / "cache"))
    (slurm.directory / "first" / cache.name).symlink_to(kernels())
    spread = "--nodes=2", "--ntasks-per-node=1"

    solve = ["solve", problem, "--out", out, "--max-levels=11"]
    run = slurm("sbatch", "--parsable", *spread, scripts / "job.sbatch", *solve)
    # These start while the run is back in the queue.
    submitted = slurm(scripts / "submit-sweep", tmp_path / "sweep.toml", cases, "--hold", *spread)
    array, collect = re.findall(r"job (\d+)", submitted)
    assert slurm.job(collect)["Dependency"].startswith(f"afterany:{array}")
    slurm.warn(run, out)
    slurm("scontrol", "release", array)
    slurm.warn(f"{array}_1", cases / "options.snes_max_it=50")
    slurm.wait_until_idle()

    log, job = (slurm.directory / f"slurm-{run}.out").read_text(), slurm.job(run)
    assert (job["JobState"], job["Restarts"], job["NodeList"]) == ("COMPLETED", "1", "first,second"), log
    assert any((slurm.directory / "second" / cache.name).rglob("*.so"))
    assert re.search(r"SIGUSR1.*requeueing.*Resuming after level.*Finished", log, re.DOTALL), log
    assert json.loads((out / "summary.json").read_text())["ranks"] == 2
    assert_same_history(history(out), expected)

    assert "requeueing" in (cases / "logs" / "case-1.txt").read_text()
    failed, finished = table(cases / "sweep.csv")
    assert (finished["status"], failed["status"]) == ("finished", "failed")
    assert_same_history(history(cases / finished["directory"]), expected)
    assert json.loads((cases / finished["directory"] / "summary.json").read_text())["ranks"] == 2
    assert slurm.job(collect)["ExitCode"] == "3:0"
    assert "1 of 2 case(s) have finished" in (cases / "logs" / "collect.txt").read_text()


@pytest.mark.long
def test_a_subdivided_run_is_killed_on_two_nodes_and_resumes_on_other_ranks(slurm, tmp_path):
    problem, out, scripts = problem_file(tmp_path), tmp_path / "out", site_copy(tmp_path)
    flags = "--subdivisions=2", "--theta=0.9"
    solve = [scripts / "job.sbatch", "solve", problem, "--out", out, *flags]

    first = slurm("sbatch", "--parsable", "--nodes=2", "--ntasks-per-node=1", *solve, "--max-dofs=1e6")
    wait_for(lambda: levels_in(out) >= 4 or slurm.job(first)["JobState"] == "FAILED", pause=0.1)
    # scancel would warn the ranks first. The nodes share this machine's processes.
    for command in Path("/proc").glob("[0-9]*/cmdline"):
        with suppress(OSError):
            if str(out).encode() in command.read_bytes():
                os.kill(int(command.parent.name), signal.SIGKILL)
    slurm.wait_until_idle()
    assert json.loads((out / "summary.json").read_text())["status"] == "running"

    levels = levels_in(out) + 2
    second = slurm("sbatch", "--parsable", "--nodes=2", "--ntasks=3", *solve, f"--max-levels={levels}")
    slurm.wait_until_idle()
    log = (slurm.directory / f"slurm-{second}.out").read_text()
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["status"], summary["ranks"], summary["subdivisions"]) == ("finished", 3, 2), log
    assert "Resuming after level" in log and slurm.job(second)["NodeList"] == "first,second"
    assert_same_history(history(out), solved(problem, tmp_path / "local", levels, *flags))


def test_nodes_and_tasks_for_each_decide_the_number_of_ranks(slurm, tmp_path):
    # In the container's place stands a command that says where it runs.
    scripts = site_copy(tmp_path, container="(sh -c hostname)", launcher="(srun)")
    wishes = {(): 1, ("--nodes=2",): 2, ("--ntasks=3",): 3, ("--nodes=2", "--ntasks-per-node=2"): 4}
    jobs = [slurm("sbatch", "--parsable", *flags, scripts / "job.sbatch", "solve", "cube") for flags in wishes]
    slurm.wait_until_idle()
    hosts = [(slurm.directory / f"slurm-{job}.out").read_text().split() for job in jobs]
    assert list(map(len, hosts)) == list(wishes.values()) and set(hosts[-1]) == {"first", "second"}


@pytest.mark.long
def test_the_papers_cases_are_submitted_until_they_are_large_enough(slurm, tmp_path):
    problem_file(tmp_path)
    (tmp_path / "sweep.toml").write_text('problem = "input.toml"\ngrid = { "adapt.max_dofs" = [100] }')
    step = (
        "import sys; sys.path.insert(0, sys.argv[1]); import reproduce; from pathlib import Path\n"
        "reproduce.SLURM = Path(sys.argv[2]); print(reproduce.solve_all([Path(sys.argv[3])], 101, 1, slurm=True))"
    )
    command = sys.executable, "-c", step, ROOT / "scripts" / "paper", site_copy(tmp_path), tmp_path / "sweep.toml"
    # The sweep stays within its limit, so exactly one more level is needed.
    for beyond in (0, 1):
        assert slurm(*command).endswith("False")
        slurm.wait_until_idle()
        assert sum(row["ndof"] > 100 for row in history(tmp_path / "sweep" / "max_dofs=100")) == beyond
    assert slurm(*command) == "True"


def test_a_faulty_sweep_is_refused_before_anything_is_submitted(tmp_path):
    problem_file(tmp_path)
    (tmp_path / "sweep.toml").write_text('problem = "input.toml"\ngrid = { "problem.alpha" = [1, -1] }')
    command = [site_copy(tmp_path) / "submit-sweep", "sweep.toml", "out"]
    done = subprocess.run(command, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert "alpha=-1" in done.stderr
    assert not (tmp_path / "out").exists()


def test_the_site_lines_choose_the_venv_the_container_and_the_cache(tmp_path):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv"], check=True)
    # In the container's place stands a command that shows what it would be given.
    scripts = site_copy(
        tmp_path, venv=tmp_path / "venv", container="""(sh -c 'env; echo "$@"' sh)""", cache=tmp_path / "cache"
    )
    shown = subprocess.check_output(["bash", scripts / "job.sbatch", "solve", "cube"], env=ENVIRONMENT, text=True)
    assert {
        f"VIRTUAL_ENV={tmp_path}/venv",
        f"FIREDRAKE_CACHE_DIR={tmp_path}/cache",
        f"XDG_CACHE_HOME={tmp_path}/cache",
        "firedrake-sparse solve cube --resume",
    } <= set(shown.splitlines())
    assert (tmp_path / "cache").stat().st_mode & 0o077 == 0


def test_the_example_sweep_script_is_valid(tmp_path):
    script = [ROOT / "scripts" / "sweep-example", tmp_path, "--count"]
    assert subprocess.check_output(script, env=ENVIRONMENT, text=True) == "6\n"
    assert call("sweep", tmp_path / "sweep.toml", "--out", tmp_path, "--check") == 0
