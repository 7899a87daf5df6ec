"""Small runs, in this process and in the background, for the tests that stop and continue them."""

import os
import resource
import signal
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from support import ENVIRONMENT, history, python_command

from firedrake_sparse.cli import main

# The tests share this problem, so that its kernels are compiled once.
PROBLEM = """
[domain]
{domain}

[problem]
alpha = 1e-2
beta = 1e-2
lower = -2
upper = 3
target = "1 + x - 2 * y"

[output]
report = false
"""


def problem_file(directory, domain='shape = "l-shape"'):
    path = directory / "input.toml"
    path.write_text(PROBLEM.format(domain=domain))
    return path


def call(*arguments):
    """The command's exit status, without the seconds that a new process costs."""
    return main(list(map(str, arguments)))


def solved(problem, out, levels, *flags):
    assert call("solve", problem, "--out", out, "--max-levels", levels, *flags) == 0
    return history(out)


def levels_in(out):
    return len(history(out)) if (out / "history.csv").exists() else 0


def contents(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file() and path.name != ".lock"}


def wait_for(condition, process=None, pause=0.005):
    """The deadline only keeps a fault from hanging the tests."""
    deadline = time.monotonic() + 300
    while not condition():
        assert process is None or process.poll() is None, f"it ended early: {process.communicate()}"
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(pause)


def children(pid):
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            if int(stat.read_text().rpartition(")")[2].split()[1]) == pid:
                found.append(int(stat.parent.name))
    return sorted(found)


def is_alive(pid):
    """Whether any of its threads runs. The first may be a zombie while the others still hold its files."""
    with suppress(OSError):
        tasks = Path(f"/proc/{pid}/task").glob("*/stat")
        return any(stat.read_text().rpartition(")")[2].split()[0] != "Z" for stat in tasks)
    return Path(f"/proc/{pid}").exists()


@contextmanager
def all_gone(process):
    """The ids of a command and its ranks. Afterwards it waits for them all, since ranks can outlive mpiexec."""
    pids = [*children(process.pid), process.pid]
    yield pids
    process.communicate(timeout=300)
    wait_for(lambda: not any(map(is_alive, pids)))


def kill(process):
    """SIGKILL for a command and its ranks, as when their node dies."""
    with all_gone(process) as pids:
        for pid in pids:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)


@contextmanager
def started(*arguments, ranks=1, env=None):
    """The command, in a process group of its own, like a terminal's foreground job."""
    with subprocess.Popen(
        python_command("-m", "firedrake_sparse", *arguments, ranks=ranks),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=ENVIRONMENT | (env or {}),
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                kill(process)


def ended(process, status):
    """Its standard error."""
    output, errors = process.communicate(timeout=300)
    assert process.returncode == status, f"{output}\n{errors}"
    return errors


@contextmanager
def room_for(size):
    """Writes beyond this size fail, as on a full disk. Unlike a small file system, it needs no privileges."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
