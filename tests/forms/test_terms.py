"""A matrix for the diffusion, a velocity, and nonlinear losses."""

import json
from dataclasses import replace
from functools import cache

import firedrake as fd
import numpy as np
import pytest
from manufactured import SOLID, TERMS, layers, manufactured, text
from running import call, solved
from scipy.optimize import brentq
from support import assert_same_history, cli, history, slope

import firedrake_sparse as fs
from firedrake_sparse.discretisation.fields import as_ufl
from firedrake_sparse.discretisation.spaces import function
from firedrake_sparse.model.model import Model
from firedrake_sparse.solvers.equations import Equations, Tangent
from firedrake_sparse.solvers.solve import system_for


@cache
def known(name):
    return manufactured(3, **SOLID) if name == "solid" else manufactured(**TERMS[name])


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "scheme", "solver", "order"),
    [("matrix", "p1", "direct", 0.6), ("velocity", "p0", "iterative", 0.45), ("all", "variational", "direct", 0.9)],
)
def test_a_manufactured_solution_is_reached_at_the_schemes_rate(name, scheme, solver, order):
    case = known(name)
    *_, before, last = fs.adapt(case.problem, case.shape, scheme, solver=solver, marking="predictive", max_dofs=1e4)
    errors = np.array([case.errors(level.solution) for level in (before, last)])
    assert (slope([before.ndof, last.ndof], errors) < [-0.85, -0.85, -order]).all()
    assert (last.solution.objective, last.solution.control_l1) == pytest.approx(
        (case.objective, case.control_l1), rel=0.01
    )
    if name == "all":
        assert fs.estimate_control_error(last.solution).total == pytest.approx(errors[1, 2], rel=0.1)


@pytest.mark.long
@pytest.mark.parametrize(("scheme", "solver"), [("p0", "direct"), ("p1", "iterative"), ("variational", "direct")])
@pytest.mark.sampled
def test_a_manufactured_control_is_reached_with_a_conductivity_of_the_state(scheme, solver):
    case = known("conductivity")
    problem = replace(case.problem, diffusion="1 + state^2 / 2")
    *_, last = fs.adapt(problem, case.shape, scheme, solver=solver, control_rtol=1e-9, max_dofs=4e4)
    solution = last.solution
    assert (solution.objective, solution.control_l1) == pytest.approx((case.objective, case.control_l1), rel=0.01)
    assert last.control_error_estimate == pytest.approx(case.errors(solution)[2], rel=0.1)
    flows = [entry["inflow"] for entry in solution.balance]
    assert abs(sum(flows)) < 1e-6 * max(map(abs, flows))


@pytest.mark.long
def test_all_terms_in_3d_and_through_exact():
    case = known("solid")
    derived = replace(
        case.problem, source=None, target=None, exact={"state": text(case.state), "adjoint": text(case.adjoint)}
    )
    *_, before, last = fs.adapt(derived, case.shape, marking="uniform", max_levels=3)
    assert last.true_error.state < 0.6 * before.true_error.state and 2 < last.effectivity < 15
    assert last.solution.objective == pytest.approx(case.objective, rel=0.01)


@pytest.mark.long
def test_the_reduced_gradient_and_newtons_matrix_are_exact():
    # On this mesh the penalty acts too.
    problem = replace(known("all").problem, velocity=["60 + 40*x", "-30*y"])
    model, random = Model(problem, fs.make_mesh("unit-square")), np.random.default_rng(0)
    with system_for(model, "p0", "direct") as discrete:
        free, plain = ~discrete.equations.fixed, discrete.equations
        load, direction, p, dp = free * random.normal(size=(4, len(free)))
        y = discrete.state_for(load, 0 * load)
        discrete.linearise(y)
        gradient = discrete.operator.transposed.solve(plain.mass @ y - plain.target_load)
        states = [discrete.state_for(load + t * direction, y) for t in STEPS]
    misfits = [(z - y) @ (plain.mass @ ((z + y) / 2) - plain.target_load) for z in states]
    assert plain.is_stabilised and slope(STEPS, np.abs(misfits - STEPS * (gradient @ direction))) == pytest.approx(
        2, abs=0.05
    )

    def at(y, p):
        fields = function(model.spaces.linear, y + plain.lifting.dat.data_ro), function(model.spaces.linear, p)
        return Equations(model, model.spaces.linear, Tangent(*fields))

    pairs, tangent = [(y + t * direction, p + t * dp) for t in STEPS], at(y, p)
    gaps = [np.subtract(at(*pair).residuals(*pair, load), tangent.residuals(*pair, load)) for pair in pairs]
    assert slope(STEPS, np.linalg.norm(gaps, axis=2)) == pytest.approx([2, 2], abs=0.05)


STEPS = np.array([1e-2, 1e-3])


@pytest.mark.long
@pytest.mark.parametrize(("epsilon", "solver"), [(1e-2, "iterative"), (1e-3, "direct")])
def test_both_layers_are_found_and_nothing_oscillates_between_them(epsilon, solver):
    case = layers(epsilon)
    *_, last = fs.adapt(case.problem, case.shape, "variational", solver=solver, marking="predictive", max_dofs=2e4)
    points = last.mesh.coordinates.dat.data_ro
    for exact, found, distances in (
        (case.state, last.solution.state, 1 - points),
        (case.adjoint, last.solution.adjoint, points),
    ):
        error = abs(
            fd.Function(found.function_space()).interpolate(as_ufl(text(exact), "", last.mesh) - found).dat.data_ro
        )
        assert distances[distances > 1e-9].min() < 2.5 * epsilon and error[distances.min(axis=1) > 0.1].max() < 0.01


@pytest.mark.long
@pytest.mark.parametrize(("kelvin", "size", "scheme"), [(300, 1e-3, "p0"), (1500, 1, "p1"), (1500, 0.1, "variational")])
@pytest.mark.parametrize("cost", [1, 1e-8])
def test_radiation_converges_from_a_cold_start(kelvin, size, scheme, cost):
    # All is uniform, so u = σ T⁴, and T is where the derivative of ½ (T − target)² + α/2 u² + β u vanishes.
    sigma, unit = 5.67e-8, 5.67e-8 * kelvin**4
    alpha, beta = cost * (kelvin / unit) ** 2, 1e-2 * kelvin**2 / unit
    expected = brentq(lambda T: T - kelvin + (alpha * sigma * T**4 + beta) * 4 * sigma * T**3, 0, kelvin)
    problem = fs.Problem(
        alpha=alpha, beta=beta, lower=0, target=kelvin, diffusion=size**2 * unit / kelvin,
        nonlinearity="sigma * state^4", parameters={"sigma": sigma}, boundary={"default": {"neumann": 0}},
    )  # fmt: skip
    found = fs.solve(problem, fs.make_mesh("unit-square", scale=size), scheme)
    assert found.state.dat.data_ro == pytest.approx(expected, rel=1e-7)


@pytest.mark.long
@pytest.mark.parametrize("alpha", [1, 1e-4, 1e-9])
def test_a_steep_loss_converges_for_every_alpha(alpha):
    problem = fs.Problem(alpha=alpha, beta=1e-4, target="8 * x * y", source=3e3, nonlinearity=lambda y: fd.exp(3 * y))
    found = fs.solve(problem, fs.make_mesh("unit-square", maxh=0.1))
    y, p, v = found.state, found.adjoint, fd.TestFunction(found.state.function_space())
    x, dx, wall = (
        fd.SpatialCoordinate(found.mesh),
        fd.dx(degree=4),
        fd.DirichletBC(y.function_space(), 0, "on_boundary"),
    )
    for z, sink, load in ((y, fd.exp(3 * y), found.control + 3e3), (p, 3 * fd.exp(3 * y) * p, y - 8 * x[0] * x[1])):
        residual, size = (
            fd.assemble(form * dx, bcs=wall) for form in (fd.dot(fd.grad(z), fd.grad(v)) + (sink - load) * v, load * v)
        )
        assert abs(residual.dat.data_ro).max() < 1e-7 * abs(size.dat.data_ro).max()


def test_a_laminate_by_region_conducts_like_the_stretched_plate():
    # Stretching x by 2 turns the diffusion 1 into diag(4, 1), and doubles every integral.
    def objective(width, diffusion):
        grid = fd.RectangleMesh(6, 6, width, 1)
        mesh = fd.RelabeledMesh(grid, [fd.Function(fd.FunctionSpace(grid, "DG", 0)).assign(1)], [1])
        return fs.solve(fs.Problem(alpha=1e-3, beta=1e-3, target="y", diffusion=diffusion), mesh).objective / width

    assert objective(2, {1: [4, 1], "default": 7}) == pytest.approx(objective(1, 1))


def test_a_velocity_may_be_a_function_on_another_mesh():
    other, problem = fd.UnitSquareMesh(3, 3), fs.Problem(alpha=1e-3, beta=1e-3, target=1, velocity=["x", "y"])
    mesh = fs.make_mesh("unit-square")
    found, expected = (fs.solve(each, mesh) for each in (replace(problem, velocity=other.coordinates), problem))
    assert found.objective == pytest.approx(expected.objective, rel=1e-9)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"diffusion": [[1, 0.5], [0.4, 1]]}, r"diffusion: must be symmetric, but is not near \("),
        ({"diffusion": [[1, "2 * x"], ["2 * x", 1]]}, r"must be positive definite, but is not near \(0.[3-9]"),
        ({"diffusion": [1, 1, 1]}, "does not suit a 2D domain"),
        ({"diffusion": [[1, 0], [1]]}, "a square matrix"),
        ({"velocity": 3}, "must list its components"),
        ({"nonlinearity": "y^3"}, "does not use state"),
        ({"source": "state"}, "only a nonlinearity can use state"),
        ({"nonlinearity": "-state^3"}, r"nonlinearity: must not decrease in state.* near \("),
        ({"nonlinearity": "state^2", "target": -1}, "must not decrease"),
    ],
)
def test_faults_are_refused(keys, cause):
    with pytest.raises(fs.InputError, match=cause):
        fs.solve(fs.Problem(**{"alpha": 1e-3, "beta": 0, "target": 1} | keys), fs.make_mesh("unit-square"))


@pytest.mark.long
@pytest.mark.parametrize(("name", "optimum"), [("channel", "global"), ("furnace", "local")])
@pytest.mark.sampled
def test_the_examples_resume_on_other_ranks(name, optimum, tmp_path, capsys):
    quiet = "--set=output.report=false"
    expected = solved(name, tmp_path / "whole", 3, quiet)
    solved(name, tmp_path / "parts", 2, quiet)
    cli("solve", name, "--out", tmp_path / "parts", "--resume", "--max-levels=3", quiet, ranks=2)
    assert_same_history(history(tmp_path / "parts"), expected, rel=1e-6)
    assert json.loads((tmp_path / "parts" / "summary.json").read_text())["optimum"] == optimum
    assert call("check", name) == 0
    beta = float(capsys.readouterr().out.rpartition("beta >= ")[2].partition(";")[0])
    assert solved(name, tmp_path / "off", 1, quiet, f"--beta={1.001 * beta}")[0]["support"] == 0
    assert solved(name, tmp_path / "on", 1, quiet, f"--beta={0.999 * beta}")[0]["support"] > 0
