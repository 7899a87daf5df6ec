"""Where we meet PETSc, Firedrake, pyadjoint, the compiler and the file system."""

import errno
import fcntl
import json
import os
import shlex
import socket
import subprocess
from types import SimpleNamespace

import firedrake as fd
import pytest
from running import call, problem_file, solved
from support import ENVIRONMENT, ROOT, cli, program, python, python_command

import firedrake_sparse as fs
from firedrake_sparse.common import stack, warning
from firedrake_sparse.common.errors import StackError
from firedrake_sparse.common.warning import SparseWarning
from firedrake_sparse.meshes import internals
from firedrake_sparse.runs import recording
from firedrake_sparse.storage.locking import locked

PROBLEM = fs.Problem(alpha=1e-4, beta=1e-3, lower=-2, upper=3, target="1 + x - 2 * y")


@pytest.fixture(autouse=True)
def own_stack_warnings(monkeypatch):
    """A warning about the stack lasts as long as its process, and must not reach other tests' runs."""
    monkeypatch.setattr(warning, "_about_stack", [])


def summary(directory):
    return json.loads((directory / "summary.json").read_text())


@pytest.mark.long
@pytest.mark.parametrize(("value", "shown"), [("=true", True), ("", True), ("=", True), ("=false", False)])
def test_a_petsc_flag_needs_no_value(value, shown, tmp_path, capfd, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = [f"--set=solver.options.{name}{value}" for name in ("snes_monitor", "ksp_converged_reason")]
    solved(problem_file(tmp_path), tmp_path / "out", 1, *flags)
    printed = capfd.readouterr()
    assert ("SNES Function norm" in printed.out, "Linear solve converged" in printed.out) == (shown, shown)
    assert not printed.err and {path.name for path in tmp_path.iterdir()} == {"input.toml", "out"}


@pytest.mark.parametrize("option", ["snes_atol", "snes_stol"])
def test_petscs_other_tolerances_act(option):
    mesh = fd.UnitSquareMesh(8, 8)
    tight, loose = (fs.solve(PROBLEM, mesh, solver_options={option: value}) for value in (1e-30, 1e6))
    assert loose.newton_iterations == (option == "snes_stol") and tight.newton_iterations > 1


def test_an_error_that_is_not_ours_is_recorded(tmp_path, monkeypatch):
    monkeypatch.setattr(recording, "history_row", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        call("solve", problem_file(tmp_path), "--out", tmp_path / "out")
    found = summary(tmp_path / "out")
    assert (found["status"], found["stop_reason"]) == ("failed", "crashed") and "ZeroDivisionError" in found["message"]


@pytest.mark.long
def test_an_error_on_another_rank_is_recorded(tmp_path):
    script = (
        "import sys; from firedrake_sparse import cli; from firedrake_sparse.runs import recording, startup\n"
        "if startup.world().rank: recording.history_row = lambda _: 1 / 0\n"
        f"cli.main(['solve', {str(problem_file(tmp_path))!r}, '--out', {str(tmp_path / 'out')!r}])"
    )
    assert subprocess.run(python_command("-c", script, ranks=2), env=ENVIRONMENT, timeout=600).returncode
    assert summary(tmp_path / "out")["stop_reason"] == "crashed"


def test_a_closed_pipe_is_quiet(tmp_path):
    arguments = "solve", problem_file(tmp_path), "--out", tmp_path / "out", "--max-levels=4"
    command = shlex.join(python_command("-m", "firedrake_sparse", *arguments)) + " | head -1"
    done = subprocess.run(["bash", "-o", "pipefail", "-c", command], env=ENVIRONMENT, capture_output=True, text=True)
    assert (done.returncode, done.stderr, summary(tmp_path / "out")["levels"]) == (0, "", 4)


def with_firedrake(version, directory):
    """The environment in which the installed Firedrake seems to have this version."""
    record = directory / f"firedrake-{version}.dist-info"
    record.mkdir()
    (record / "METADATA").write_text(f"Name: firedrake\nVersion: {version}\n")
    return {"PYTHONPATH": os.pathsep.join([str(directory), ENVIRONMENT.get("PYTHONPATH", "")])}


def test_an_old_firedrake_is_named(tmp_path):
    environment = with_firedrake("2025.10.2", tmp_path)
    assert "Firedrake 2025.10.2 is too old" in cli("check", "example1", env=environment, status=1).stderr


@pytest.mark.parametrize("version", ["2026.4.1", "2027.4.0", None])
def test_an_untested_firedrake_gives_a_warning(version, monkeypatch):
    monkeypatch.setattr(stack, "firedrake_version", lambda: version)
    stack.require_supported.cache_clear()
    with pytest.warns(SparseWarning, match=f"this is {version or 'of an unknown version'}") as caught:
        fs.make_mesh("unit-square")
    assert [each.message.code for each in caught] == ["stack"]


def stack_warnings(directory):
    return [each["message"] for each in summary(directory)["warnings"] if each["code"] == "stack"]


def test_every_run_of_a_process_stores_the_stack_warning_that_is_printed_once(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(stack, "firedrake_version", lambda: "2027.4.0")
    stack.require_supported.cache_clear()
    file = problem_file(tmp_path)
    first = tmp_path / "first"
    second = tmp_path / "second"
    solved(file, first, 1)
    solved(file, first, 2, "--resume")
    solved(file, second, 1, "--set=output.report=true")

    assert capsys.readouterr().err.count("this is 2027.4.0") == 1
    for out in (first, second):
        (message,) = stack_warnings(out)
        assert "this is 2027.4.0" in message
    assert (second / "report.html").read_text().count("this is 2027.4.0") == 1


@pytest.mark.long
def test_only_one_rank_prints_the_stack_warning(tmp_path):
    arguments = "solve", problem_file(tmp_path), "--out", tmp_path / "out", "--max-levels=1"
    said = cli(*arguments, env=with_firedrake("2027.4.0", tmp_path), ranks=2).stderr
    assert said.count("this is 2027.4.0") == 1
    assert len(stack_warnings(tmp_path / "out")) == 1


def test_the_pinned_firedrake_is_the_tested_one(monkeypatch, recwarn):
    pins = dict(
        line.split("==") for line in (ROOT / "scripts/stack/constraints.txt").read_text().split() if "==" in line
    )
    monkeypatch.setattr(stack, "firedrake_version", lambda: pins["firedrake"])
    stack.warn_if_untested()
    assert not recwarn


def test_no_patch_of_firedrake_is_skipped_silently(monkeypatch):
    """Firedrake keeps its own functions, and we see those of a release that has changed."""
    steps = vars(internals.dmcommon)
    monkeypatch.setattr(internals, "dmcommon", SimpleNamespace(**steps))
    with pytest.raises(StackError, match="does not use dmcommon.get_entity_classes"):
        fs.make_mesh("unit-square")
    del internals.dmcommon.plex_renumbering
    with pytest.raises(StackError, match="does not use dmcommon.plex_renumbering"):
        fs.make_mesh("unit-square")
    del internals.dmcommon.get_facet_nodes
    v = fd.TestFunction(fd.FunctionSpace(fd.UnitSquareMesh(1, 1), "CG", 1))
    with pytest.warns(SparseWarning, match="has no dmcommon.get_facet_nodes"):
        assert internals.assemble_vector(v * fd.dx).sum() == pytest.approx(1)


@pytest.mark.long
def test_a_mesh_hierarchy_on_our_mesh_has_halos():
    # The finest mesh has 8 by 8 squares, each with a diagonal.
    expected = {"jumps": 0, "inner": 14 + 8 * 2**0.5, "outer": 4, "error": 0}
    assert program("hierarchy.py", ranks=2) == pytest.approx(expected)


def test_a_complex_firedrake_is_named():
    script = (
        "import firedrake, numpy, firedrake_sparse as fs; firedrake.PETSc.ScalarType = numpy.complex128\n"
        "fs.make_mesh('disc')"
    )
    assert "computes in complex128" in python("-c", script, status=1).stderr


@pytest.mark.long
def test_a_script_that_tapes_can_call_us(tmp_path):
    found = program("taping.py", problem_file(tmp_path), tmp_path / "out")
    assert found == {"ours": 0, "gradient": pytest.approx(6)}


@pytest.fixture
def without_flock(monkeypatch):
    def missing(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(fcntl, "flock", missing)


def test_without_flock_a_writer_blocks_only_while_it_lives(without_flock, tmp_path):
    script = (
        "import errno, fcntl, pathlib, time\n"
        "from firedrake_sparse.storage.locking import locked\n"
        "def missing(*_): raise OSError(errno.ENOSYS, '')\n"
        "fcntl.flock = missing\n"
        f"with locked(pathlib.Path({str(tmp_path)!r})): print(flush=True); time.sleep(600)"
    )
    with subprocess.Popen(python_command("-c", script), stdout=subprocess.PIPE, env=ENVIRONMENT) as writer:
        try:
            writer.stdout.readline()
            with pytest.raises(fs.InputError, match="in use"), locked(tmp_path):
                pass
        finally:
            writer.kill()
    with locked(tmp_path):
        assert (tmp_path / ".lock").read_text().startswith(f"{os.getpid()} ")


def test_without_flock_a_job_resumes_on_another_node(without_flock, tmp_path, capsys):
    solved(file := problem_file(tmp_path), out := tmp_path / "out", 1)
    (out / ".lock").write_text(f"{os.getpid()} not-{socket.gethostname()} 1\n")
    assert len(solved(file, out, 2, "--resume")) == 2
    assert "did not sign off" in capsys.readouterr().err


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_spoilt_kernel_is_caught(ranks, tmp_path):
    arguments = "solve", "example1", "--out", tmp_path / "out"
    said = cli(*arguments, env={"PYOP2_CFLAGS": "-Dsin=cos"}, ranks=ranks, status=1).stderr
    assert "the C compiler (" in said and "wrong values, in interpolation" in said and "PYOP2_CFLAGS" in said
    assert not (tmp_path / "out").exists()


@pytest.mark.long
def test_gcc_15_gives_the_same_objective():
    if not (compiler := os.environ.get("FIREDRAKE_SPARSE_TEST_GCC")):
        pytest.skip("FIREDRAKE_SPARSE_TEST_GCC is not set")
    script = ROOT / "tests" / "programs" / "after_plain_firedrake.py"
    usual, new = (json.loads(python(script, env=env).stdout) for env in ({}, {"OMPI_CC": compiler}))
    assert new == {"error": pytest.approx(0, abs=1e-12), "objective": pytest.approx(usual["objective"], rel=1e-10)}
