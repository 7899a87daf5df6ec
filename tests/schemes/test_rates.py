"""Rates of convergence from the theory, and effectivities from an independent solver."""

import pytest
from support import figures, rate, settings

import firedrake_sparse as fs


def run(example, scheme, **options):
    case = settings(example)
    return figures(fs.adapt(case.problem, case.domain, scheme, indicator="paper", **options))


def test_adaptivity_restores_the_rate_at_a_corner():
    adaptive, uniform = (run("example2", "p0", marking=how, max_dofs=1.7e5) for how in ("maximum", "uniform"))
    for name in ("error", "estimator", "error_state", "error_adjoint", "error_subgradient"):
        assert rate(adaptive, name, above=3000) == pytest.approx(-1 / 2, abs=0.06), name
    # The singularity r^(2/3) allows only -1/3 in the energy norm.
    assert rate(uniform, "error_adjoint", above=3000) > -0.4
    assert rate(uniform, "error", above=3000) > rate(adaptive, "error", above=3000) + 0.08


@pytest.mark.parametrize(("scheme", "low", "high"), [("p0", 3.1, 3.5), ("p1", 0.6, 0.7), ("variational", 0.34, 0.36)])
def test_effectivity_on_example_2(scheme, low, high):
    # The independent solver's meshes differ from ours.
    assert 0.85 * low < run("example2", scheme, max_dofs=25_000)[-1]["effectivity"] < 1.15 * high


def test_rate_in_3d():
    rows = run("cube", "p0", max_dofs=1e5)
    for name in ("error", "estimator"):
        assert rate(rows, name, above=400) == pytest.approx(-1 / 3, abs=0.04)
