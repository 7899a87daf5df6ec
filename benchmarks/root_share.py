"""Runs the command with these arguments, and prints what rank 0 did alone and each rank's peak memory, as JSON.

The seconds count on one rank, where no step waits for another.
"""

import json
import resource
import sys
import time
from collections import Counter
from importlib import import_module

from mpi4py import MPI

from firedrake_sparse.cli import main
from firedrake_sparse.common import parallel
from firedrake_sparse.meshes import morton

# PETSc would take the arguments for its own.
arguments, sys.argv[1:] = sys.argv[1:], []
import_module("firedrake_sparse.runs.run")

# Everything that rank 0 does alone goes through one of these.
ALONE = parallel.on_root, parallel.collect_rows, parallel.fetch_rows, morton.morton_order
seconds = Counter()
running = []


def timed(step):
    def wrapper(*arguments):
        caller = sys._getframe(1)
        name = (caller.f_back if caller.f_code.co_name == "from_root" else caller).f_code.co_name
        running.append(time.perf_counter())
        try:
            return step(*arguments)
        finally:
            spent = time.perf_counter() - running.pop()
            seconds[name] += 0 if running else spent

    return wrapper


for module in [module for name, module in sys.modules.items() if name.startswith("firedrake_sparse.")]:
    for name, value in list(vars(module).items()):
        if any(value is step for step in ALONE):
            setattr(module, name, timed(value))

began = time.perf_counter()
status = main(arguments)
whole = time.perf_counter() - began
megabytes = MPI.COMM_WORLD.gather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
if megabytes:
    print(json.dumps({"whole": whole, "alone": dict(seconds.most_common()), "megabytes": megabytes}))
sys.exit(status)
