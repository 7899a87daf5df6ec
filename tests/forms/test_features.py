"""Each extension of the paper's problem, on a manufactured solution: the optimal rate, and a steady effectivity."""

import math

import firedrake as fd
import numpy as np
import pytest
from features import BASE, FEATURES, FLUX_PAIR, HALVES
from support import SCHEMES, column, figures, slope

import firedrake_sparse as fs

KINDS = "error", "estimator"


def assert_optimal(rows, scheme, dim=2, above=400):
    rows = [row for row in rows if row["ndof"] > above]
    optimal = (-1 if scheme == "p0" else -2) / dim
    expected = {"total": (1.4 * optimal, 0.85 * optimal)}
    if scheme == "p1":
        # The average θ is of first order where a patch is not symmetric, so the control is only proved to
        # fall like h. It and the two equations then have effectivities of their own.
        expected = {"equations": expected["total"], "control": (optimal, -1 / dim)}
    for part, (steepest, flattest) in expected.items():
        names = {"total": [""], "equations": ["_state", "_adjoint"], "control": ["_control"]}[part]
        error, estimator = (np.linalg.norm([column(rows, kind + name) for name in names], axis=0) for kind in KINDS)
        for values in (error, estimator):
            assert steepest < slope(column(rows, "ndof"), values) < flattest, part
        assert (estimator / error).max() < 1.5 * (estimator / error).min(), part


@pytest.mark.long
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.sampled(4)
def test_optimal_rate_and_steady_effectivity(feature, scheme):
    problem = fs.Problem(**BASE | FEATURES[feature])
    domain = "unit-square" if feature == "neumann and robin" else HALVES
    rows = figures(fs.adapt(problem, domain, scheme, marking="doerfler", max_dofs=15_000))
    assert_optimal(rows, scheme)
    assert (rows[-1]["estimator_subgradient"] is None) == (feature == "no sparsity" or scheme == "variational")


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.long
@pytest.mark.sampled(3)
def test_features_together_in_3d(scheme):
    problem = fs.Problem(
        **BASE | {"exact": {name: f"{z} * cos(pi*z)" for name, z in FLUX_PAIR.items()}, "upper": "3 + y"},
        reaction=2,
        boundary={"right": {"robin": 1, "neumann": "3 * sin(pi*y/2) * cos(pi*z)"}}
        | {side: {"neumann": 0} for side in ("back", "bottom", "top")},
    )
    assert_optimal(figures(fs.adapt(problem, "unit-cube", scheme, marking="doerfler", max_dofs=4e4)), scheme, 3, 300)


@pytest.mark.long
@pytest.mark.parametrize("scheme", SCHEMES)
def test_data_derived_by_hand(scheme):
    """y = 1 + x², p = x (3 − 2x), κ = 1 + x, c = 2. On x = 1, κ y' + 2 y = 8 and κ p' + 2 p = 0."""
    control = "max(-3, -max(x*(3 - 2*x) - 0.5, 0) / 0.2)"
    problem = fs.Problem(
        alpha=0.2, beta=0.5, lower=-3, diffusion="1 + x", reaction=2,
        source=f"2*x^2 - 4*x - {control}",
        target="5*x^2 - 14*x",
        boundary={"left": {"dirichlet": 1}, "right": {"robin": 2, "neumann": 8}, "default": {"neumann": 0}},
    )  # fmt: skip
    rows = []
    for level in fs.adapt(problem, "unit-square", scheme, marking="doerfler", max_dofs=15_000):
        x, solution = fd.SpatialCoordinate(level.mesh)[0], level.solution
        p = x * (3 - 2 * x)
        errors = solution.state - 1 - x**2, solution.adjoint - p
        squares = [(1 + x) * fd.grad(e) ** 2 if scheme == "p0" else e**2 for e in errors]
        squares.append((solution.control_expression - fd.max_value(-3, -fd.max_value(p - 0.5, 0) / 0.2)) ** 2)
        norms = [math.sqrt(fd.assemble(square * fd.dx(degree=10))) for square in squares]
        names = "error", "error_state", "error_adjoint", "error_control"
        rows.append(figures([level])[0] | dict(zip(names, (math.hypot(*norms), *norms), strict=True)))
    assert_optimal(rows, scheme)


@pytest.mark.long
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_jump_in_diffusion_starves_neither_side(scheme):
    """Where both sides have as much to resolve, in the scheme's norm, both get a fair share of the cells."""
    # The flux vanishes on x = 1/2, so each side may have any amplitude.
    z = f"sin(2*pi*x)^2 * sin(pi*y) * where(x < 0.5, 1, {1e-2 if scheme == 'p0' else 1})"
    problem = fs.Problem(alpha=1e3, beta=0, diffusion={"west": 1, "default": 1e4}, exact={"state": z, "adjoint": z})
    *_, last = fs.adapt(problem, HALVES, scheme, indicator="paper", max_dofs=6000, errors=False)
    west = fd.assemble(1 / fd.CellVolume(last.mesh) * fd.dx(1, domain=last.mesh, degree=0))
    assert 0.35 < west / last.solution.cells < 0.65


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_metres_and_millimetres_give_the_same_control(scheme, solver):
    controls = []
    for unit in (1, 1000):
        mesh = fd.UnitSquareMesh(12, 12)
        mesh.coordinates.dat.data[:] *= unit
        # The control is a density, so u / unit² heats as u did.
        problem = fs.Problem(
            alpha=1e-4 * unit**4, beta=1e-2 * unit**2, lower=-8 / unit**2, upper=5 / unit**2, reaction=1 / unit**2,
            target=lambda x, k=fd.Constant(unit): fd.sin(6 * x[0] / k),  # noqa: B008
            boundary={2: {"robin": 2 / unit, "neumann": 1 / unit}},
        )  # fmt: skip
        controls.append(fs.solve(problem, mesh, scheme, solver=solver).control.dat.data_ro * unit**2)
    assert {-8, 0, 5} < set(controls[0])
    assert np.abs(controls[0] - controls[1]).max() < 1e-7
