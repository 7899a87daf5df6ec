"""Against figures from independent solvers."""

import json

import pytest
from support import DATA, program


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.sampled
def test_independent_figures(ranks):
    found = program("reference.py", DATA / "reference", ranks=ranks)
    for name, schemes in json.loads((DATA / "reference" / "expected.json").read_text()).items():
        for scheme, expected in schemes.items():
            for key, value in expected.items():
                # The independent solver took this one by quadrature, across the control's kinks.
                tolerance = 1e-3 if (scheme, key) == ("variational", "estimator_state") else 1e-7
                for solver in ("direct", "iterative"):
                    assert found[f"{name} {scheme} {solver}"][key] == pytest.approx(value, rel=tolerance), (name, key)
    # From example57 of github.com/milzj/sNewton4PDEOpt.
    assert found["outside"] == pytest.approx(0.017799104665505952, rel=1e-9)
