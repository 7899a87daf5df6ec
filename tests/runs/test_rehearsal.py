"""Kernels are compiled side by side."""

import os
import subprocess

import pytest
from running import problem_file
from support import ENVIRONMENT, assert_same_history, history, python_command

# Runs the command, and prints how many kernels its own process compiled.
COUNTING = """
import os, sys
os.sched_setaffinity(0, {cores})
from pyop2 import compilation
from firedrake_sparse.cli import main
run, commands = compilation._run, []
compilation._run = lambda command, *rest, **more: (commands.append(command), run(command, *rest, **more))
assert main(sys.argv[1:]) == 0
print(len(commands))
"""


@pytest.mark.long
def test_a_spare_core_takes_over_kernels_and_changes_no_result(tmp_path):
    # A worker keeps to one core, but the process that started it does not.
    cores = sorted(os.sched_getaffinity(os.getppid()))
    if len(cores) < 2:
        pytest.skip("there is only one core")
    counts = []
    for count in (1, 2):
        own = tmp_path / str(count)
        caches = {"PYOP2_CACHE_DIR": f"{own}/pyop2", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": f"{own}/tsfc"}
        arguments = "solve", problem_file(tmp_path), "--out", own / "out", "--max-levels=3"
        command = python_command("-c", COUNTING.format(cores=cores[:count]), *arguments)
        counts.append(int(subprocess.check_output(command, env=ENVIRONMENT | caches, text=True).splitlines()[-1]))
    assert counts[1] < counts[0]
    assert_same_history(history(tmp_path / "2" / "out"), history(tmp_path / "1" / "out"))
