"""The observation and the control of docs/contributing.md, each added to a copy of the package as it says."""

import json
import re
import shutil
import textwrap

import pytest
from support import ENVIRONMENT, ROOT, column, python, rate

pytestmark = pytest.mark.long


def snippets(heading):
    section = (ROOT / "docs/contributing.md").read_text().partition(f"## {heading}")[2]
    return re.findall(r"(?s)```python\n(.*?)```", section)[:2]


def found_with(folder, kind):
    path = {"PYTHONPATH": f"{folder}:{ENVIRONMENT.get('PYTHONPATH', '')}"}
    done = python(ROOT / "tests/programs/new_kinds.py", kind, cwd=folder, env=path, ranks=2)
    return json.loads(done.stdout.splitlines()[-1])


def append(path, text):
    path.write_text(path.read_text() + text)


def test_an_observation_is_one_class_and_its_key(tmp_path):
    """½‖y − t‖² + 3/2 ‖y‖² is 4 · ½‖y − t/4‖² + 3/8 ‖t‖², so a plain problem has the same optimum."""
    package = shutil.copytree(ROOT / "firedrake_sparse", tmp_path / "firedrake_sparse")
    key, kind = snippets("Adding an observation")
    problem = package / "inputs/problem.py"
    problem.write_text(
        problem.read_text().replace("    control_region:", textwrap.indent(key, "    ") + "    control_region:")
    )
    (package / "model/observations/state_cost.py").write_text(kind)
    append(package / "model/observations/__init__.py", "from .state_cost import StateCost\nKINDS.append(StateCost)\n")

    found = found_with(tmp_path, "observation")
    target_square = 16 * 7 / 6  # The integral of (4 x + 4 y)² over the unit square.
    for new, plain in found["pairs"]:
        assert new["ndof"] == plain["ndof"] and 0.1 < new["support"] < 0.9
        assert new["objective"] == pytest.approx(4 * plain["objective"] + 3 / 8 * target_square, rel=1e-9)
        assert new["estimator_adjoint"] == pytest.approx(4 * plain["estimator_adjoint"], rel=1e-7)
        for name in ("control_l2", "support", "estimator_state"):
            assert new[name] == pytest.approx(plain[name], rel=1e-7)
        assert new["control_error_estimate"] == pytest.approx(plain["control_error_estimate"], rel=0.01)

    _, misfit = json.loads((tmp_path / "results/summary.json").read_text())["misfits"]
    assert (misfit["where"], misfit["rms"]) == ("state_cost", pytest.approx(found["state_norm"]))
    assert re.search(rf"(?s)state_cost.{{0,200}}{misfit['rms']:.4g}", (tmp_path / "results/report.html").read_text())


@pytest.mark.study
def test_a_control_is_one_class_and_its_key(tmp_path):
    package = shutil.copytree(ROOT / "firedrake_sparse", tmp_path / "firedrake_sparse")
    key, kind = snippets("Adding a control")
    append(package / "inputs/schemes.py", key)
    (package / "schemes/broken.py").write_text(kind)
    append(package / "schemes/__init__.py", "from .broken import BrokenLinear\nKINDS.append(BrokenLinear)\n")

    found = found_with(tmp_path, "control")
    rows = found["levels"]
    for name in ("error", "error_control", "estimator", "estimator_control"):
        assert rate(rows, name, above=2000) == pytest.approx(-0.5, abs=0.1), name
    # Each triangle has three values.
    assert column(rows, "ndof")[-1] == 2 * found["inner_vertices"] + 3 * column(rows, "cells")[-1]
    assert found["estimate_over_error"] == pytest.approx(1, abs=0.1)
    assert found["spent"] == pytest.approx(0.01)

    summary = json.loads((tmp_path / "results/summary.json").read_text())
    flows = [entry["inflow"] for entry in summary["balance"]]
    assert abs(sum(flows)) < 1e-9 * max(map(abs, flows))
    assert found["stored_objective"] == pytest.approx(summary["last_level"]["objective"])
    page = (tmp_path / "results/report.html").read_text()
    assert "broken" in page and page.count("<img") >= 4
