"""solve, check and examples, and the files that they read and write."""

import json
import math
import re
import shutil
import xml.etree.ElementTree as ET

import pytest
from support import DATA, assert_same_history, history, python, settings

from firedrake_sparse.cli import main

QUICK = "--set=output.report=false"
CLEAN = """# Chaleur à répartir
[domain]
shape = "unit-square"
maxh = 0.5
[problem]
alpha = 0.001
beta = 0.5
lower = -2.0
target = "x * y"
[adapt]
max_dofs = 100000
"""
SAVED_AGAIN = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "spacing": CLEAN.replace(" = ", "\t=").replace("\n", "  \n\n ").rstrip().encode(),
    "exponents": CLEAN.replace("100000", "1e5").replace("0.001", "1E-03").encode(),
    "short decimals": CLEAN.replace("0.5", ".5").replace("2.0", "2.").replace("0.001", "+1.e-3").encode(),
    "numbers in quotes": re.sub(r"= (-?[\d.]+)\n", r'= "\1"\n', CLEAN).encode(),
    "word processor": re.sub(r'"(.*)"', r"“\1”", CLEAN).replace("-2", "−2").replace(" =", "\u00a0=").encode(),
}


@pytest.mark.parametrize("variant", SAVED_AGAIN)
def test_a_problem_file_saved_again_reads_the_same(variant, tmp_path):
    (path := tmp_path / "problème n° 1.toml").write_bytes(SAVED_AGAIN[variant])
    found = settings(path)
    assert (found.problem.alpha, found.problem.beta, found.problem.lower) == (0.001, 0.5, -2)
    assert (found.problem.target, found.domain.maxh, found.options.max_dofs) == ("x * y", 0.5, 100_000)


def test_outputs_of_a_run_and_running_it_again(tmp_path, capsys):
    source = shutil.copytree(DATA / "reference", tmp_path / "données du test")
    out = tmp_path / "résultats 1"
    assert (
        main(["solve", str(source / "square.toml"), f"--out={out}", "--max-dofs=4e3", "--scheme=variational", QUICK])
        == 0
    )
    rows, summary = history(out), json.loads((out / "summary.json").read_text())
    assert len(re.findall("^level", capsys.readouterr().out, re.MULTILINE)) == len(rows) > 2
    assert [row["level"] for row in rows] == list(range(len(rows))) and rows[-1]["ndof"] <= 4000
    for row in rows:
        assert row["estimator"] == pytest.approx(
            math.hypot(row["estimator_state"], row["estimator_adjoint"]), rel=1e-13
        )
        assert row["objective"] == pytest.approx(row["cost_misfit"] + row["cost_l2"] + row["cost_l1"], rel=1e-14)
        assert row["estimator_control"] is row["error"] is row["effectivity"] is row["control_error_estimate"] is None
    assert (summary["status"], summary["stop_reason"], summary["ranks"]) == ("finished", "max_dofs", 1)
    assert summary["last_level"] == rows[-1] and summary["format_version"] == 3

    (dataset,) = ET.parse(out / "solution.pvd").iter("DataSet")
    text = (out / dataset.get("file")).read_bytes()
    assert all(
        f'Name="{name}"'.encode() in text for name in ("state", "adjoint", "control", "subgradient", "indicator")
    )

    shutil.rmtree(source)
    assert main(["solve", str(out / "problem.toml"), f"--out={out}"]) == 2
    assert "already holds a run" in capsys.readouterr().err
    assert main(["solve", str(out / "problem.toml"), f"--out={out}", "--overwrite", "--set=problem.source=1/x"]) == 2
    assert history(out) == rows
    assert main(["solve", str(out / "problem.toml"), f"--out={out}", "--overwrite", "--set=output.fields=all"]) == 0
    assert_same_history(history(out), rows)
    assert len(list(ET.parse(out / "solution.pvd").iter("DataSet"))) == len(rows)


@pytest.mark.parametrize("name", ["problem.toml", "mesh.png"])
def test_a_users_own_files_are_never_overwritten(name, tmp_path):
    (tmp_path / name).write_text(CLEAN)
    assert main(["solve", "example2", f"--out={tmp_path}", "--overwrite"]) == 2
    assert (tmp_path / name).read_text() == CLEAN


def test_a_failed_solve_keeps_the_finished_levels(tmp_path, capsys):
    # The control is zero on the first meshes, where one step is enough.
    assert main(["solve", "example2", f"--out={tmp_path}", "--set=solver.options.snes_max_it=1", QUICK]) == 3
    failed = int(re.search(r"level (\d+) .*did not converge.*snes_max_it", capsys.readouterr().err)[1])
    assert len(history(tmp_path)) == failed > 0
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "failed"
    assert (tmp_path / "solution.pvd").exists()


def test_tolerances(tmp_path, capsys):
    assert settings("example2", "adapt.tol=1").options.dof_limit == math.inf
    assert main(["solve", "example2", f"--out={tmp_path}/a", "--tol=0.5", QUICK]) == 0
    assert history(tmp_path / "a")[-1]["estimator"] <= 0.5 < history(tmp_path / "a")[-2]["estimator"]
    assert main(["solve", "example2", f"--out={tmp_path}/b", "--control-tol=1e-6", "--max-levels=2", QUICK]) == 0
    assert "the tolerance was not reached" in capsys.readouterr().out
    assert json.loads((tmp_path / "b" / "summary.json").read_text())["tolerance_reached"] is False


def test_check_lists_sizes_and_the_beta_from_which_the_control_vanishes(tmp_path, capsys):
    assert main(["check", str(DATA / "plate.toml")]) == 0
    said = capsys.readouterr().out
    assert re.search(r"1 +heater +\d+ +0.5 ", said) and re.search(r"5 +hole1 +\d+ +0.8 +\(1.5, 0.5\)\n", said)
    beta = float(re.search(r"beta >= (\S+);", said)[1])
    for factor in (0.999, 1.001):
        out = tmp_path / str(factor)
        assert (
            main(
                ["solve", str(DATA / "plate.toml"), f"--beta={beta * factor}", "--max-levels=1", f"--out={out}", QUICK]
            )
            == 0
        )
        assert (history(out)[0]["support"] == 0) == (factor > 1)


@pytest.mark.long
@pytest.mark.parametrize("name", ["example1", "cube", "fichera", "hotplate", "stadler2", "stadler3", "stadler4"])
def test_built_in_problems_have_sparse_controls(name, tmp_path, capsys):
    assert main(["examples"]) == 0
    assert re.search(rf"^{name} +\w", capsys.readouterr().out, re.MULTILINE)
    assert main(["examples", name]) == 0
    (tmp_path / "copy.toml").write_text(capsys.readouterr().out)
    assert main(["solve", str(tmp_path / "copy.toml"), "--max-levels=2", f"--out={tmp_path}/out", QUICK]) == 0
    assert 0 < history(tmp_path / "out")[-1]["support"] < 1


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["solve", "cube", "--set=problem.alfa=1"]])
def test_quick_answers_load_neither_firedrake_nor_mpi(arguments):
    done = python("-X", "importtime", "-m", "firedrake_sparse", *arguments, status=2 * (len(arguments) > 1))
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "firedrake_sparse.cli" in loaded
    assert not loaded & {"firedrake", "ufl", "mpi4py", "netgen", "matplotlib", "scipy"}


def test_a_missing_firedrake_is_explained():
    hide = "import sys; sys.modules['firedrake'] = None; from firedrake_sparse.cli import main; sys.exit(main())"
    done = python("-c", hide, "solve", "example2", status=1)
    assert "firedrakeproject.org/install" in done.stderr and "Traceback" not in done.stderr


def test_a_missing_firedrake_is_explained_in_python_too():
    hide = "import sys; sys.modules['firedrake'] = None; from firedrake_sparse import Problem\n"
    done = python("-c", hide + "try: from firedrake_sparse import solve\nexcept ImportError as error: print(error)")
    assert "firedrakeproject.org/install" in done.stdout
