"""What the benchmarks share."""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path

from firedrake_sparse.inputs.settings import locate, parse_assignment, read_settings

# An installed package has its bytecode, and so must this checkout.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


def settings(problem, *assignments):
    return read_settings(locate(problem), map(parse_assignment, assignments))


def markdown(header, rows):
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows])


def span(values, digits):
    if not values:
        return "none"
    low, high = (f"{value:{digits}}" for value in (min(values), max(values)))
    return low if low == high else f"{low}–{high}"


@dataclass
class Process:
    seconds: float
    megabytes: float
    output: str
    finished: bool


def timed(*command, limit=None, one_core=False, env=None):
    """The wall time and peak memory of a whole process, which is killed after `limit` seconds."""
    pin = ["taskset", "-c", str(min(os.sched_getaffinity(0)))] if one_core else []
    with tempfile.TemporaryFile("w+") as output:
        began = time.perf_counter()
        process = subprocess.Popen([*pin, *map(str, command)], stdout=output, env=env or os.environ)
        timer = threading.Timer(limit or 1e6, process.kill)
        timer.start()
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        timer.cancel()
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode and not (limit and seconds >= limit):
            raise RuntimeError(f"{command} ended with status {process.returncode}")
        output.seek(0)
        return Process(seconds, usage.ru_maxrss / 1024, output.read(), status == 0)


def solve(problem, *flags, ranks=1, program=("-m", "firedrake_sparse"), command="solve", **keywords):
    """Time `firedrake-sparse solve` without true errors or fields. Returns the process and its summary."""
    quiet = [f"--set=output.{key}" for key in ("errors=false", "fields=none", "report=false", "checkpoint=false")]
    launcher = ["mpiexec", "-n", ranks] if ranks > 1 else []
    with tempfile.TemporaryDirectory() as out:
        process = timed(*launcher, sys.executable, *program, command, problem, "--out", out, *quiet, *flags, **keywords)
        return process, json.loads(Path(out, "summary.json").read_text())


def warm(problem, *flags, ranks=1):
    """Compile the kernels."""
    solve(problem, *flags, "--max-levels=3", ranks=ranks)
