"""The term of docs/contributing.md, added to a copy of the package. It is not symmetric, and crosses a Neumann side."""

import json
import re
import shutil
import textwrap

import pytest
from support import ENVIRONMENT, ROOT, SCHEMES, column, python, rate


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("drift")
    package = shutil.copytree(ROOT / "firedrake_sparse", folder / "firedrake_sparse")
    section = (ROOT / "docs/contributing.md").read_text().partition("## Adding a term")[2]
    key, term = re.findall(r"(?s)```python\n(.*?)```", section)[:2]
    problem, state = package / "inputs/problem.py", package / "forms/state.py"
    problem.write_text(
        problem.read_text().replace("    control_region:", textwrap.indent(key, "    ") + "    control_region:")
    )
    state.write_text(state.read_text() + term)
    path = {"PYTHONPATH": f"{folder}:{ENVIRONMENT.get('PYTHONPATH', '')}"}
    return json.loads(python(ROOT / "tests/programs/drift.py", cwd=folder, env=path, ranks=2).stdout.splitlines()[-1])


@pytest.mark.long
def test_the_term_and_its_key_are_enough(found):
    for scheme, order in zip(SCHEMES, (0.5, 1, 1), strict=True):
        rows = found["levels"][scheme]
        for name in ("error_state", "error_adjoint", "estimator_state", "estimator_adjoint"):
            assert rate(rows, name, above=200) == pytest.approx(-order, abs=0.12), (scheme, name)
    # Data that are derived by hand give the same solution, and its error is what the estimate says.
    assert found["by_hand"] == pytest.approx(column(found["levels"]["p0"], "objective")[-1], rel=1e-6)
    assert found["estimate_over_error"] == pytest.approx(1, abs=0.1)
    for direct, iterative in found["solvers"]:
        assert iterative == pytest.approx(direct, rel=1e-6)
    assert found["stored"] == ["3 + 2*x", pytest.approx(found["levels"]["p0"][1]["objective"])]
