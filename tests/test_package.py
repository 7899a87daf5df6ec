"""The package as a whole: its layers, its public names, its docs, and a run that an earlier release stored."""

import ast
import inspect
import os
import re
import shutil
import subprocess
from importlib.util import resolve_name

import firedrake as fd
import pytest
from support import DATA, ENVIRONMENT, ROOT, assert_same_history, history, python

import firedrake_sparse as fs
from firedrake_sparse.cli import main

LAYERS = """errors text parallel expressions problem domain options meshes discretisation schemes solution solvers
estimators level adaptivity files reports runs plots cli __main__""".split()  # noqa: SIM905


def test_imports_point_one_way():
    for path in (ROOT / "firedrake_sparse").rglob("*.py"):
        package, own = path.parent.relative_to(ROOT).parts, path.relative_to(ROOT).with_suffix("").parts[1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level and own != "__init__":
                module = resolve_name("." * node.level + (node.module or node.names[0].name), ".".join(package))
                if (used := module.split(".")[1]) != "__version__":
                    assert LAYERS.index(used) <= LAYERS.index(own), f"{path} imports {module}"


PUBLIC = {
    "Boundary": "* dirichlet neumann robin",
    "ControlError": "* total resolved indicator",
    "Domain": "* shape polygon holes regions file maxh",
    "Estimate": "* total state adjoint control subgradient indicator indicators",
    "Exact": "* state adjoint",
    "Level": "* number solution estimate error control_error_estimate seconds",
    "Problem": "* alpha beta target source lower upper diffusion reaction control_region observation_region "
    "boundary exact",
    "Run": "* level history",
    "Solution": "* problem scheme state adjoint control subgradient cells ndof newton_iterations krylov_iterations "
    "cost_misfit control_l2 control_l1 support",
    "TrueError": "* total state adjoint control subgradient",
    "adapt": "problem domain scheme * marking theta weights max_dofs max_levels tol control_tol control_rtol solver "
    "solver_options errors maxh comm",
    "estimate": "solution * weights",
    "estimate_control_error": "solution * solver",
    "load": "directory * comm",
    "make_mesh": "domain * maxh comm",
    "mark": "indicator marking theta",
    "refine": "mesh marks",
    "solve": "problem mesh scheme * solver solver_options guess",
    "sweep": "file out * jobs max_time",
    "true_error": "solution",
}


def test_public_names_and_signatures():
    assert set(fs.__all__) == {*PUBLIC, "InputError", "SolverError", "SparseError", "StoppedError"}
    for name, expected in PUBLIC.items():
        parameters = inspect.signature(getattr(fs, name)).parameters.values()
        keywords = [each.name for each in parameters if each.kind == each.KEYWORD_ONLY]
        positional = [each.name for each in parameters if each.name not in keywords]
        assert [*positional, *(["*"] if keywords else []), *keywords] == expected.split()


def snippets(page):
    """Each fenced block's language and text, with the file name that the text before it ends in, if any."""
    return re.findall(r"(?s)(?:`([\w.]+)`:\n\n)?```(\w+)\n(.*?)```", (ROOT / page).read_text())


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/tutorial.md"])
def test_snippets_run(page, tmp_path):
    (tmp_path / "scripts").symlink_to(ROOT / "scripts")
    (tmp_path / "tests").symlink_to(ROOT / "tests")
    program = ""
    for name, language, text in snippets(page):
        if name:
            (tmp_path / name).write_text(text)
        elif language == "python":
            program += text
        else:
            script = re.sub(r"(?m)^scripts/test\b.*", "", text)  # That is this test.
            subprocess.run(["bash", "-ec", script], cwd=tmp_path, env=ENVIRONMENT, check=True)
    assert python("-c", program, cwd=tmp_path).stdout


def test_a_run_of_format_1_opens_and_resumes(tmp_path):
    stored = shutil.copytree(DATA / "stored-run-1", tmp_path / "stored")
    rows, run = history(stored), fs.load(stored)
    assert run.history == rows
    # The stored fields give the stored figures, by Firedrake's own integration.
    assert fd.norm(run.fields["control"]) == pytest.approx(rows[-1]["control_l2"])
    assert fs.estimate(run.solution).total == pytest.approx(rows[-1]["estimator"])
    for out, flags in ((stored, ["--resume"]), (tmp_path / "fresh", [])):
        assert main(["solve", str(stored / "problem.toml"), f"--out={out}", "--max-levels=3", *flags]) == 0
    assert history(stored)[:2] == rows
    assert_same_history(history(stored), history(tmp_path / "fresh"))


def test_the_wheel_works_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "firedrake_sparse", source / "firedrake_sparse")
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    python("-m", "pip", "install", "--no-deps", "--no-build-isolation", "--no-index", "--target", site, source)
    shutil.rmtree(source)
    others = [path for path in ENVIRONMENT.get("PYTHONPATH", "").split(os.pathsep) if path != str(ROOT)]
    environment = ENVIRONMENT | {"PYTHONPATH": os.pathsep.join([str(site), *others])}
    command = [site / "bin" / "firedrake-sparse", "solve", "hotplate", "--max-levels=1"]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / "hotplate-results" / "report.html").exists() and (site / "firedrake_sparse/py.typed").exists()
