"""Store, resume, open and draw a run whose finest meshes are subdivided."""

import json
import os
import re
import shutil
import signal

import firedrake as fd
import meshio
import numpy as np
import pytest
from running import call, kill, levels_in, problem_file, room_for, solved, started, wait_for
from support import assert_same_history, cli, history, long, python

import firedrake_sparse as fs
from firedrake_sparse.storage.directory import CHECKPOINT
from firedrake_sparse.storage.snapshot import read_snapshot

FLAGS = "--subdivisions=2", "--theta=0.8"
ON_SIDE = ["problem.control_boundary=2", "boundary.default.robin=1"]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("subdivided")
    problem = problem_file(folder)
    solved(problem, folder / "out", 4, *FLAGS)
    return problem, folder / "out", solved(problem, folder / "whole", 6, *FLAGS)


@pytest.fixture
def out(stored, tmp_path):
    return shutil.copytree(stored[1], tmp_path / "out")


def checkpoint_files(out):
    return sorted(path.name for path in (out / CHECKPOINT).parent.iterdir())


def test_a_resumed_run_gives_the_same_history_and_keeps_one_level(stored, out):
    problem, _, expected = stored
    assert_same_history(solved(problem, out, 6, "--resume", *FLAGS), expected)
    assert checkpoint_files(out) == ["level.npz", "level5.h5"]
    assert json.loads((out / "summary.json").read_text())["subdivisions"] == 2
    assert 16 * len(read_snapshot(out).mesh.cells) == expected[-1]["cells"]


def test_other_subdivisions_cannot_resume_it(stored, out, capsys):
    assert call("solve", stored[0], "--out", out, "--resume", "--subdivisions=1", "--theta=0.8") == 2
    assert "adapt.subdivisions was 2" in capsys.readouterr().err


@pytest.mark.long
@pytest.mark.parametrize(
    ("shape", "flags", "ranks"),
    [
        ("l-shape", ["--subdivisions=2"], (2, 3)),
        ("disc", ["--subdivisions=2", "--scheme=p1"], (3, 1)),
        ("ball", ["--subdivisions=1", "--scheme=variational"], (1, 2)),
    ],
)
@pytest.mark.sampled
def test_a_killed_run_resumes_on_other_ranks(tmp_path, shape, flags, ranks):
    problem, out = problem_file(tmp_path, f'shape = "{shape}"'), tmp_path / "out"
    flags = [*flags, "--theta=0.9"]
    with started("solve", problem, "--out", out, *flags, "--max-dofs=1e6", ranks=ranks[0]) as process:
        wait_for(lambda: levels_in(out) >= 3 and any(out.glob("checkpoint/.level*.h5.partial")), process, pause=0)
        kill(process)
    assert process.returncode == -signal.SIGKILL
    levels = levels_in(out) + 2
    cli("solve", problem, "--out", out, "--resume", *flags, f"--max-levels={levels}", ranks=ranks[1])
    assert_same_history(history(out), solved(problem, tmp_path / "whole", levels, *flags))
    assert checkpoint_files(out) == ["level.npz", f"level{levels - 1}.h5"]


@pytest.mark.parametrize(
    ("shape", "scheme", "sets"),
    [
        ("l-shape", "p0", []),
        long("disc", "p1", []),
        long("unit-square", "p0", ON_SIDE),
        long("unit-cube", "p1", ON_SIDE),
    ],
)
@pytest.mark.sampled
def test_all_fields_come_back_and_the_pictures_keep_their_integrals(tmp_path, shape, scheme, sets):
    problem = problem_file(tmp_path, f'shape = "{shape}"')
    out = tmp_path / "out"
    flags = ["--subdivisions=1", f"--scheme={scheme}", *(f"--set={each}" for each in sets)]
    *_, row = solved(problem, out, 3, *flags, "--set=output.report=true")
    assert "drawn on the graded mesh" in (out / "report.html").read_text()

    run = fs.load(out)
    assert (run.level.subdivisions, run.mesh.num_cells()) == (1, row["cells"])
    again = fs.solve(run.problem, run.mesh, scheme)
    for name in ("state", "adjoint", "control", "subgradient"):
        assert run.fields[name].dat.data_ro == pytest.approx(getattr(again, name).dat.data_ro, abs=1e-7)
    drawn = read_snapshot(out).fields
    assert np.linalg.norm(drawn["indicator"].values) == pytest.approx(row["estimator"])

    if sets:
        surface = meshio.read(out / "solution" / "surface.vtu")
        corners = surface.points[surface.cells[0].data]
        edges = corners[:, 1:] - corners[:, :1]
        sizes = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))) / edges.shape[1]
        total = sizes @ surface.point_data["control"][surface.cells[0].data].mean(axis=1)
        assert total == pytest.approx(fd.assemble(run.solution.control * fd.ds(2)))
        assert len(corners) == 2 ** edges.shape[1] * drawn["control_boundary"].values.sum()


def test_a_report_needs_no_firedrake_and_no_mpi(out):
    blocked = "import sys; sys.modules.update(dict.fromkeys(['firedrake', 'netgen', 'mpi4py', 'h5py']))"
    python("-c", f"{blocked}; from firedrake_sparse.cli import main; sys.exit(main(['report', {str(out)!r}]))")
    assert "Each was subdivided into 16" in (out / "report.html").read_text()


def test_as_data_a_run_gives_its_fine_field(out, tmp_path):
    """The state for the stored control as a source is the stored state. On the graded mesh it would not be."""
    run = fs.load(out)
    problem = fs.Problem(alpha=1, beta=1, lower=0, upper=0, source=fs.Field(out, value="control"), target=0)
    state = fs.solve(problem, run.mesh).state.dat.data_ro
    assert state == pytest.approx(run.solution.state.dat.data_ro, abs=1e-9)

    file = tmp_path / "next.toml"
    text = problem_file(tmp_path).read_text().replace('"1 + x - 2 * y"', '"earlier"')
    file.write_text(f'{text}\n[data.earlier]\nfile = "out"\nvalue = "state"\n')
    solved(file, tmp_path / "next", 1)
    shutil.rmtree(out)
    assert len(solved(tmp_path / "next" / "problem.toml", tmp_path / "next", 2, "--resume")) == 2


def test_a_full_disk_leaves_the_last_level_whole(stored, out, capsys):
    problem, _, expected = stored
    size = (out / "checkpoint" / "level3.h5").stat().st_size
    with room_for(size):
        assert call("solve", problem, "--out", out, "--resume", "--max-levels=6", *FLAGS) == 75
    assert "cannot write" in capsys.readouterr().err
    assert checkpoint_files(out) == ["level.npz", "level3.h5"]
    assert_same_history(solved(problem, out, 6, "--resume", *FLAGS), expected)


@pytest.mark.long
def test_a_disk_that_fills_under_one_of_two_ranks_stops_both(stored, out):
    size = (out / "checkpoint" / "level3.h5").stat().st_size
    arguments = ["solve", str(stored[0]), "--out", str(out), "--resume", "--max-levels=6", *FLAGS]
    code = f"""
import resource, sys
from mpi4py import MPI
from firedrake_sparse.cli import main
if MPI.COMM_WORLD.rank == 1:
    resource.setrlimit(resource.RLIMIT_FSIZE, ({size // 2}, resource.RLIM_INFINITY))
sys.exit(main({[*arguments, "--set=output.fields=none"]!r}))
"""
    assert "cannot write" in python("-c", code, ranks=2, status=75, timeout=200).stderr
    assert checkpoint_files(out) == ["level.npz", "level3.h5"]
    assert_same_history(solved(stored[0], out, 6, "--resume", *FLAGS), stored[2])


@pytest.mark.parametrize("fault", ["cut short", "missing", "of another level"])
def test_damaged_fine_fields_are_refused(stored, out, fault):
    file = out / "checkpoint" / "level3.h5"
    if fault == "cut short":
        os.truncate(file, file.stat().st_size - 100)
    elif fault == "missing":
        file.unlink()
    else:
        shutil.copy(stored[1].parent / "whole" / "checkpoint" / "level5.h5", file)
    with pytest.raises(fs.InputError, match="level3.h5: (the checkpoint is damaged|belongs to another mesh)"):
        fs.load(out)


def test_a_run_says_when_its_limit_left_no_room_to_subdivide(tmp_path, capsys):
    solved(problem_file(tmp_path), tmp_path / "out", 9, "--subdivisions=3", "--max-dofs=1500")
    assert re.search("the last mesh has [12] of 3 subdivisions", capsys.readouterr().out)


@pytest.mark.long
@pytest.mark.study
def test_ranks_that_get_no_graded_cell_take_part(tmp_path):
    problem = problem_file(tmp_path, "polygon = [[0, 0], [1, 0], [0, 1]]\nmaxh = 9")
    # One cell, and then four at most, for five ranks.
    flags = "--subdivisions=3", "--solver=iterative", "--set=boundary.default.robin=1"
    out = tmp_path / "out"
    cli("solve", problem, "--out", out, "--max-levels=2", *flags, ranks=5)
    assert len(read_snapshot(out).mesh.cells) < 5
    cli("solve", problem, "--out", out, "--max-levels=4", "--resume", *flags, ranks=5)
    assert_same_history(history(out), solved(problem, tmp_path / "whole", 4, *flags), rel=1e-6)


@pytest.mark.long
def test_a_sweep_may_vary_the_subdivisions(tmp_path):
    problem_file(tmp_path)
    sweep = tmp_path / "sweep.toml"
    sweep.write_text(
        'problem = "input.toml"\nset = { "adapt.max_levels" = 3 }\ngrid = { "adapt.subdivisions" = [0, 2] }'
    )
    assert call("sweep", sweep, "--out", tmp_path / "out") == 0
    summaries = sorted(tmp_path.glob("out/*/summary.json"))
    assert [json.loads(each.read_text())["subdivisions"] for each in summaries] == [0, 2]
