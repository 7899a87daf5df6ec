"""What several test files need."""

import csv
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
DATA = Path(__file__).parent / "data"
SCHEMES = ["p0", "p1", "variational"]
# With these, Chromium asks no other host for anything.
QUIET = ["--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update"]
QUIET += ["--disable-sync"]

# Taken before MPI starts in this process, whose variables would confuse an mpiexec that it starts.
# Ranks yield when idle and are not bound, since tests run side by side and with more ranks than cores.
ENVIRONMENT = os.environ | {
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}


def unavailable(reason):
    """Skip a test that lacks a tool, except in CI, which installs them all."""
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def long(*values):
    """A case that only `scripts/test -m long` runs."""
    return pytest.param(*values, marks=pytest.mark.long)


def chromium():
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    return found or unavailable("Chromium is not on PATH")


def python_command(*arguments, ranks=1):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def python(*arguments, ranks=1, status=0, cwd=None, env=None, timeout=900):
    """Run Python, and require this exit status."""
    command = python_command(*arguments, ranks=ranks)
    done = subprocess.run(
        command, capture_output=True, text=True, cwd=cwd, env=ENVIRONMENT | (env or {}), timeout=timeout
    )
    assert done.returncode == status, f"{command}\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    return done


def cli(*arguments, **keywords):
    return python("-m", "firedrake_sparse", *arguments, **keywords)


def table(path):
    """A CSV file's rows, with numbers as numbers and empty cells as None."""

    def value(text):
        try:
            return float(text)
        except ValueError:
            return text or None

    with Path(path).open(encoding="utf-8", newline="") as file:
        return [{name: value(text) for name, text in row.items()} for row in csv.DictReader(file)]


def history(directory):
    return table(Path(directory, "history.csv"))


def assert_same_history(found, expected, rel=1e-8):
    """The same meshes and figures. Times and iteration counts may differ."""
    assert [(row["level"], row["cells"], row["ndof"]) for row in found] == [
        (row["level"], row["cells"], row["ndof"]) for row in expected
    ]
    for ours, theirs in zip(found, expected, strict=True):
        for name in ours.keys() - {"seconds", "newton_iterations", "krylov_iterations"}:
            wanted = None if theirs[name] is None else pytest.approx(theirs[name], rel=rel, abs=1e-14)
            assert ours[name] == wanted, (ours["level"], name)


def slope(ndofs, values):
    return np.polyfit(np.log(ndofs), np.log(values), 1)[0]


def settings(problem, *assignments):
    from firedrake_sparse.inputs.settings import locate, parse_assignment, read_settings

    return read_settings(locate(problem), map(parse_assignment, assignments))


def program(name, *arguments, **keywords):
    """What a file in programs/ prints as JSON on its last line."""
    return json.loads(python(ROOT / "tests" / "programs" / name, *arguments, **keywords).stdout.splitlines()[-1])


def figures(levels):
    """The rows that history.csv would have."""
    from firedrake_sparse.runs.capture import history_row

    return [history_row(level) for level in levels]


def column(rows, name):
    return np.array([row[name] for row in rows])


def rate(rows, name, above):
    """The slope against Ndof, over the levels above this many."""
    fine = [row for row in rows if row["ndof"] > above]
    assert len(fine) >= 2
    return slope(column(fine, "ndof"), column(fine, name))


def with_new_columns(rows):
    """Rows of format 1, as a resumed run writes them again."""
    return [row | dict.fromkeys(["beta", "optimality_gap", "actuators"]) for row in rows]
