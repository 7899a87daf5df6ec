"""Checkpoints: whatever ends a run, resuming it gives what an uninterrupted run would."""

import fcntl
import json
import os
import random
import shutil
import signal
import time
import zipfile
from xml.etree import ElementTree

import numpy as np
import pytest
from running import call, contents, kill, levels_in, problem_file, room_for, solved, started, wait_for
from support import assert_same_history, history

import firedrake_sparse
from firedrake_sparse.storage.directory import CHECKPOINT
from firedrake_sparse.storage.snapshot import read_snapshot

SQUARE = """splinecurves2dv2
1
points
1 0 0
2 {width} 0
3 {width} 1
4 0 1
segments
1 0 2 1 2 -bc=1
1 0 2 2 3 -bc=1
1 0 2 3 4 -bc=1
1 0 2 4 1 -bc=1
materials
1 plate
"""


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A problem, a run of it with three levels, and the history of one with five."""
    directory = tmp_path_factory.mktemp("stored")
    problem = problem_file(directory)
    solved(problem, directory / "short", 3)
    return problem, directory / "short", solved(problem, directory / "long", 5)


@pytest.fixture
def problem(stored):
    return stored[0]


@pytest.fixture
def out(stored, tmp_path):
    return shutil.copytree(stored[1], tmp_path / "out")


@pytest.fixture
def expected(stored):
    return stored[2]


def summary(out):
    return json.loads((out / "summary.json").read_text())


def kill_at_next_write(process, directory):
    """Linux itself sends the SIGKILL, as the first bytes reach any file in the directory."""
    watch = os.open(directory, os.O_RDONLY)
    try:
        fcntl.fcntl(watch, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(watch, fcntl.F_SETOWN, process.pid)
        fcntl.fcntl(watch, fcntl.F_NOTIFY, fcntl.DN_MODIFY)
        process.communicate(timeout=300)
    finally:
        os.close(watch)


@pytest.mark.long
@pytest.mark.parametrize(
    ("shape", "scheme", "ranks", "seed"), [("l-shape", "p0", 3, 1), ("disc", "p1", 2, 2), ("ball", "p0", 2, 3)]
)
@pytest.mark.sampled
def test_a_killed_run_resumes_on_other_ranks(tmp_path, shape, scheme, ranks, seed):
    problem, out, chance = problem_file(tmp_path, f'shape = "{shape}"'), tmp_path / "out", random.Random(seed)
    # Small steps and no limit, so that the run is still at work whenever the kill comes.
    flags = ["--scheme", scheme, "--theta", 0.8]
    solve = ["solve", problem, "--out", out, "--resume", *flags]

    with started(*solve) as process:
        levels = chance.randint(1, 2)
        wait_for(lambda: levels_in(out) >= levels, process)
        kill_at_next_write(process, (out / CHECKPOINT).parent)
    assert process.returncode == -signal.SIGKILL
    (torn,) = set((out / CHECKPOINT).parent.iterdir()) - {out / CHECKPOINT}
    assert not zipfile.is_zipfile(torn)
    assert read_snapshot(out).history == history(out)

    levels = levels_in(out) + chance.randint(1, 2)
    with started(*solve, ranks=ranks) as process:
        wait_for(lambda: levels_in(out) >= levels, process)
        time.sleep(chance.random() * min(row["seconds"] for row in history(out)[1:]))
        kill(process)
    assert (summary(out)["status"], summary(out)["ranks"]) == ("running", ranks)

    levels = levels_in(out) + 2
    found = solved(problem, out, levels, "--resume", *flags)
    assert len(found) == levels
    assert_same_history(found, solved(problem, tmp_path / "whole", levels, *flags))
    assert not torn.exists()
    ours, theirs = read_snapshot(out), read_snapshot(tmp_path / "whole")
    assert np.array_equal(ours.mesh.cells, theirs.mesh.cells)
    assert np.array_equal(ours.mesh.points, theirs.mesh.points)
    for name in ("state", "adjoint", "control"):
        values = theirs.fields[name].values
        assert np.abs(ours.fields[name].values - values).max() <= 1e-8 * np.abs(values).max()


def test_a_row_that_a_kill_kept_from_the_history_is_restored(problem, out, expected):
    lines = (out / "history.csv").read_text().splitlines(keepends=True)
    (out / "history.csv").write_text("".join(lines[:-1]))
    assert_same_history(solved(problem, out, 3, "--resume"), expected[:3])


@pytest.mark.parametrize("share", [0, 1], ids=["no room at all", "no room for the next checkpoint"])
def test_a_full_disk_leaves_the_last_checkpoint_whole(problem, out, expected, capsys, share):
    before = (out / CHECKPOINT).read_bytes()
    with room_for(share * len(before)):
        status = call("solve", problem, "--out", out, "--resume", "--max-levels", 5)
    assert status == 75
    assert "cannot write" in capsys.readouterr().err
    assert (out / CHECKPOINT).read_bytes() == before
    assert levels_in(out) == 3
    assert not list(out.rglob("*.partial"))
    assert_same_history(solved(problem, out, 5, "--resume"), expected)


def test_a_disk_that_fills_under_the_paraview_files_stops_the_run(problem, out, capsys):
    with room_for(10_000):  # Enough for the summary.
        status = call("solve", problem, "--out", out, "--resume", "--max-levels", 3)
    assert (status, summary(out)["stop_reason"]) == (75, "write_error")
    assert "--resume" in capsys.readouterr().err

    solved(problem, out, 5, "--resume", "--set", "output.fields=all")
    entries = list(ElementTree.parse(out / "solution.pvd").iter("DataSet"))
    assert [entry.get("timestep") for entry in entries] == ["3", "4"]
    assert all((out / entry.get("file")).exists() for entry in entries)


def test_limits_can_be_raised_and_tolerances_tightened(problem, out, expected):
    solve = ["solve", problem, "--out", out, "--resume"]
    assert call(*solve, "--max-dofs", int(expected[3]["ndof"])) == 0
    assert_same_history(history(out), expected[:4])
    for level in (3, 4):
        assert call(*solve, "--tol", 1.001 * expected[level]["estimator"]) == 0
        assert_same_history(history(out), expected[: level + 1])
    assert (summary(out)["stop_reason"], summary(out)["levels"]) == ("tol", 5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("problem.alpha=0.5", "problem.alpha was 0.01 and is now 0.5"),
        ("problem.target=x", "problem.target was '1 + x - 2 * y' and is now 'x'"),
        ("problem.source=1", "problem.source was 'not set'"),
        ("adapt.scheme=p1", "adapt.scheme"),
        ("adapt.theta=0.3", "adapt.theta"),
        ("adapt.indicator=paper", "adapt.indicator was 'balanced' and is now 'paper'"),
        ("domain.maxh=0.3", "domain.maxh"),
    ],
)
def test_a_changed_problem_is_refused_by_name(problem, out, capsys, change, message):
    before = contents(out)
    assert call("solve", problem, "--out", out, "--resume", "--set", change) == 2
    assert message in capsys.readouterr().err
    assert contents(out) == before


def test_a_moved_run_needs_nothing_else_and_refuses_a_changed_mesh_file(tmp_path, capsys):
    (home := tmp_path / "home").mkdir()
    problem = problem_file(home, 'file = "plate.in2d"\nmaxh = 0.4')
    (home / "plate.in2d").write_text(SQUARE.format(width=1))
    expected = solved(problem, home / "whole", 4)
    solved(problem, home / "out", 2)

    (home / "plate.in2d").write_text(SQUARE.format(width=2))
    assert call("solve", problem, "--out", home / "out", "--resume") == 2
    assert "plate.in2d, is not the file that the run began with" in capsys.readouterr().err

    moved = (home / "out").rename(tmp_path / "another machine")
    shutil.rmtree(home)
    assert not [path for path, data in contents(moved).items() if bytes(home) in data]
    assert firedrake_sparse.load(moved).level.number == 1
    assert_same_history(solved(moved / "problem.toml", moved, 4, "--resume"), expected)


def test_a_run_is_replaced_only_when_asked(problem, out, capsys):
    before = contents(out)
    assert call("solve", problem, "--out", out) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert contents(out) == before
    assert len(solved(problem, out, 1, "--overwrite", "--alpha", 1)) == 1
    assert firedrake_sparse.load(out).problem.alpha == 1


def rewrite_checkpoint(out, change):
    with np.load(out / CHECKPOINT) as archive:
        arrays = dict(archive)
    np.savez(out / CHECKPOINT, **(arrays | change(arrays)))


def test_the_checkpoint_holds_no_pickle_and_none_is_read(out):
    with np.load(out / CHECKPOINT, allow_pickle=False) as archive:
        assert {archive[name].dtype.kind for name in archive} <= set("biuf")
    assert {path.suffix for path in contents(out)} == {".csv", ".json", ".toml", ".pvd", ".vtu", ".npz"}
    rewrite_checkpoint(out, lambda arrays: {"field_state": arrays["field_state"].astype(object)})
    with pytest.raises(firedrake_sparse.InputError, match="damaged"):
        firedrake_sparse.load(out)


def test_a_newer_format_is_refused(problem, out, capsys):
    def newer(arrays):
        record = json.loads(arrays["record"].tobytes())
        assert record["format_version"] == summary(out)["format_version"]
        return {"record": np.frombuffer(json.dumps(record | {"format_version": 99}).encode(), np.uint8)}

    rewrite_checkpoint(out, newer)
    with pytest.raises(firedrake_sparse.InputError, match="format_version 99.*Upgrade"):
        firedrake_sparse.load(out)
    before = contents(out)
    assert call("solve", problem, "--out", out, "--resume") == 2
    assert "format_version 99" in capsys.readouterr().err
    assert contents(out) == before


def test_a_missing_or_damaged_checkpoint_is_reported(problem, out, capsys):
    os.truncate(out / CHECKPOINT, 1000)
    assert call("solve", problem, "--out", out, "--resume") == 2
    assert "damaged" in capsys.readouterr().err
    (out / CHECKPOINT).unlink()
    assert call("solve", problem, "--out", out, "--resume") == 2
    assert "holds no checkpoint" in capsys.readouterr().err
    assert levels_in(out) == 3


@pytest.mark.parametrize("scheme", ["p0", "p1", "variational"])
def test_load_returns_the_mesh_the_fields_and_the_history(problem, tmp_path, scheme):
    rows = solved(problem, tmp_path / "out", 3, "--scheme", scheme)
    run = firedrake_sparse.load(tmp_path / "out")
    assert run.history == rows
    assert run.mesh.num_cells() == rows[-1]["cells"]
    assert run.solution.objective == rows[-1]["objective"]

    fresh = firedrake_sparse.solve(run.problem, run.mesh, scheme=scheme)
    expected = {name: getattr(fresh, name) for name in ("state", "adjoint", "control", "subgradient")}
    expected["indicator"] = firedrake_sparse.estimate(fresh).indicator
    assert run.fields.keys() == expected.keys()
    for name, field in expected.items():
        values = field.dat.data_ro
        assert np.abs(run.fields[name].dat.data_ro - values).max() <= 1e-8 * np.abs(values).max(), name
