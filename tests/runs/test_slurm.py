"""The scripts in slurm/, on a real one-node SLURM that listens on loopback only."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from running import call, levels_in, problem_file, solved, wait_for
from support import ENVIRONMENT, ROOT, assert_same_history, history, table, unavailable

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/none
CredType=cred/none
# A requeued job waits until its credential has expired, by default for two minutes.
AuthInfo=cred_expire=5
SchedulerParameters=sched_interval=1,batch_sched_delay=0,bf_interval=1
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=5
MailProg=/bin/true
StateSaveLocation={directory}/state
SlurmdSpoolDir={directory}/spool
SlurmctldPidFile={directory}/slurmctld.pid
SlurmdPidFile={directory}/slurmd.pid
NodeName={host} NodeAddr=127.0.0.1 CPUs=2
PartitionName=main Nodes={host} Default=YES State=UP
"""
SWEEP = """
problem = "input.toml"
set = { "adapt.max_levels" = 11 }
grid = { "solver.options.snes_max_it" = [0, 50] }
"""


class Slurm:
    def __init__(self, directory):
        self.directory = directory
        inherited = {name: value for name, value in ENVIRONMENT.items() if not name.startswith(("SLURM", "SBATCH"))}
        self.environment = inherited | {
            "SLURM_CONF": str(directory / "slurm.conf"),
            "PATH": f"{inherited['PATH']}:/usr/sbin",
        }

    def __call__(self, *command, status=0):
        done = subprocess.run(
            list(map(str, command)), env=self.environment, cwd=self.directory, capture_output=True, text=True
        )
        assert status in (None, done.returncode), f"{command}\n{done.stdout}\n{done.stderr}"
        return done.stdout.strip()

    def job(self, number):
        return dict(re.findall(r"(\w+)=(\S*)", self("scontrol", "show", "job", number)))

    def warn(self, number, out):
        """Once the job has a level, send what SLURM sends ahead of the time limit."""
        wait_for(lambda: levels_in(out) or self.job(number)["JobState"] == "FAILED", pause=0.05)
        self("scancel", "--batch", "--signal=USR1", number)

    def wait_until_idle(self):
        wait_for(lambda: not self("squeue", "--noheader"), pause=0.2)


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        return first.getsockname()[1], second.getsockname()[1]


def on_loopback():
    """A host name, and a prefix for the daemons. They trust anyone, and listen where the host's name points."""
    try:
        if socket.gethostbyname(socket.gethostname()) == "127.0.0.1":
            return socket.gethostname().partition(".")[0], []
    except OSError:
        pass
    prefix = ["unshare", "--uts", "sh", "-c", 'hostname localhost && exec "$@"', "sh"]
    if subprocess.run([*prefix, "true"]).returncode:
        unavailable("the host's name does not point to 127.0.0.1, and the daemons cannot be given another")
    return "localhost", prefix


@pytest.fixture
def slurm(tmp_path_factory):
    cluster = Slurm(directory := tmp_path_factory.mktemp("slurm"))
    if not all(shutil.which(name, path=cluster.environment["PATH"]) for name in ("slurmctld", "slurmd", "sbatch")):
        unavailable("SLURM is not installed")
    if os.geteuid() != 0:
        unavailable("only root can start SLURM")
    host, prefix = on_loopback()
    (directory / "slurm.conf").write_text(CONFIGURATION.format(host=host, ports=free_ports(), directory=directory))
    for name in ("state", "spool"):
        (directory / name).mkdir()
    with ExitStack() as stack:
        for name in ("slurmctld", "slurmd"):
            log = stack.enter_context((directory / f"{name}.log").open("w"))
            daemon = subprocess.Popen([*prefix, name, "-D"], env=cluster.environment, stdout=log, stderr=log)
            stack.callback(daemon.wait)
            stack.callback(daemon.terminate)
        wait_for(lambda: cluster("sinfo", "--noheader", "--format=%t", status=None) == "idle", daemon, pause=0.2)
        stack.callback(cluster.wait_until_idle)
        stack.callback(cluster, "scancel", "--partition=main")
        yield cluster


def site_copy(directory, **lines):
    """slurm/ with the lines at its top edited. The kernels of the other tests are reused."""
    import firedrake  # noqa: F401

    lines.setdefault("cache", f"'{Path(os.environ['PYOP2_CACHE_DIR']).parent}'")
    scripts = shutil.copytree(ROOT / "slurm", directory / "site scripts")
    text = (scripts / "job.sbatch").read_text()
    for name, value in lines.items():
        text, count = re.subn(rf"(?m)^{name}=.*", f"{name}={value}", text)
        assert count == 1
    (scripts / "job.sbatch").write_text(text)
    return scripts


def test_a_run_requeues_itself_and_a_sweep_is_collected(slurm, tmp_path):
    problem, out, cases = problem_file(tmp_path), tmp_path / "one run", tmp_path / "all cases"
    (tmp_path / "sweep.toml").write_text(SWEEP)
    expected = solved(problem, tmp_path / "local", 11)
    scripts = site_copy(tmp_path)

    solve = ["solve", problem, "--out", out, "--max-levels=11"]
    run = slurm("sbatch", "--parsable", "--ntasks=2", scripts / "job.sbatch", *solve)
    # These wait for the two cores, and use them while the run is back in the queue.
    array, collect = re.findall(r"job (\d+)", slurm(scripts / "submit-sweep", tmp_path / "sweep.toml", cases, "--hold"))
    assert slurm.job(collect)["Dependency"].startswith(f"afterany:{array}")
    slurm.warn(run, out)
    slurm("scontrol", "release", array)
    slurm.warn(f"{array}_1", cases / "options.snes_max_it=50")
    slurm.wait_until_idle()

    log, job = (slurm.directory / f"slurm-{run}.out").read_text(), slurm.job(run)
    assert (job["JobState"], job["Restarts"]) == ("COMPLETED", "1"), log
    assert re.search(r"SIGUSR1.*requeueing.*Resuming after level.*Finished", log, re.DOTALL), log
    assert json.loads((out / "summary.json").read_text())["ranks"] == 2
    assert_same_history(history(out), expected)

    assert "requeueing" in (cases / "logs" / "case-1.txt").read_text()
    failed, finished = table(cases / "sweep.csv")
    assert (finished["status"], failed["status"]) == ("finished", "failed")
    assert_same_history(history(cases / finished["directory"]), expected)
    assert slurm.job(collect)["ExitCode"] == "3:0"
    assert "1 of 2 case(s) have finished" in (cases / "logs" / "collect.txt").read_text()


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
