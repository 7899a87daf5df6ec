import os
import sys
from collections import Counter

import pytest

os.environ.setdefault("OMP_NUM_THREADS", "1")
# PETSc would take pytest's arguments for its own.
del sys.argv[1:]
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # The tests start Python hundreds of times.

# Each worker keeps to one core, with the ranks that it starts. Ranks that wait for each other then take turns on
# it. Among another worker's processes they would wait whole time slices, and run several times slower.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2 * int(os.environ["PYTEST_XDIST_WORKER_COUNT"]):
        os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = Counter()
    for item in items:
        sampled = item.get_closest_marker("sampled")
        if sampled and item.get_closest_marker("long"):
            (step,) = sampled.args or [len(items)]
            if seen[item.function] % step:
                item.add_marker("study")
            seen[item.function] += 1


@pytest.fixture
def vtk_in_this_process(monkeypatch):
    """For tests that read many files: starting VTK's own process for each would take most of their time."""
    from firedrake_sparse.geometry.formats import vtk_contents, vtk_process

    monkeypatch.setattr(vtk_contents, "_converted", vtk_process.convert)
