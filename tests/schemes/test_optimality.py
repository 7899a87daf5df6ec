"""The discrete optimality conditions, written here as the paper writes them."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from support import SCHEMES, settings

import firedrake_sparse as fs
from firedrake_sparse.model.model import Model
from firedrake_sparse.solvers.solve import system_for

PROBLEM = fs.Problem(alpha=1e-3, beta=2e-3, lower=-2, upper=3, source="1 + x*y", target="12*(x - 0.45)*y*(1 - y)")
MESHES = {2: lambda: fd.UnitSquareMesh(9, 8), 3: lambda: fd.UnitCubeMesh(5, 4, 4)}


def averaged(p, scheme):
    space = fd.FunctionSpace(p.function_space().mesh(), *{"p0": ("DG", 0), "p1": ("CG", 1)}[scheme])
    v = fd.TestFunction(space)
    return fd.assemble(p * v * fd.dx).dat.data_ro / fd.assemble(v * fd.dx).dat.data_ro


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("scheme", ["p0", "p1"])
def test_equations_and_variational_inequality(scheme, dim):
    solution = fs.solve(PROBLEM, MESHES[dim](), scheme)
    y, p, x = solution.state, solution.adjoint, fd.SpatialCoordinate(solution.mesh)
    v, wall = fd.TestFunction(y.function_space()), fd.DirichletBC(y.function_space(), 0, "on_boundary")
    for z, load in ((y, solution.control + 1 + x[0] * x[1]), (p, y - 12 * (x[0] - 0.45) * x[1] * (1 - x[1]))):
        residual = fd.assemble((fd.inner(fd.grad(z), fd.grad(v)) - load * v) * fd.dx, bcs=wall)
        assert abs(residual.dat.data_ro).max() < 1e-11
        assert not z.dat.data_ro[wall.nodes].any()

    u, subgradient = solution.control.dat.data_ro, solution.subgradient.dat.data_ro
    gradient = averaged(p, scheme) + PROBLEM.alpha * u + PROBLEM.beta * subgradient
    inside = (u > -2) & (u < 3)
    assert all(part.any() for part in (u == -2, u == 3, u == 0, inside & (u != 0)))
    assert (inside | (u == -2) | (u == 3)).all()
    assert abs(gradient[inside]).max() < 1e-15 and gradient[u == -2].min() > 0 > gradient[u == 3].max()
    assert (subgradient[u != 0] == np.sign(u[u != 0])).all() and abs(subgradient).max() <= 1


@pytest.mark.long
def test_variational_state_equation():
    solution = fs.solve(PROBLEM, MESHES[2](), "variational")
    y, p, x = solution.state, solution.adjoint, fd.SpatialCoordinate(solution.mesh)
    v, wall = fd.TestFunction(y.function_space()), fd.DirichletBC(y.function_space(), 0, "on_boundary")
    u = fd.max_value(-2, fd.min_value(3, -fd.sign(p) * fd.max_value(abs(p) - 2e-3, 0) / 1e-3))
    dx = fd.dx(degree=50)  # Across kinks, even this is only good to a few digits.
    residual = fd.assemble((fd.inner(fd.grad(y), fd.grad(v)) - (u + 1 + x[0] * x[1]) * v) * dx, bcs=wall)
    assert abs(residual.dat.data_ro).max() < 1e-3 / 72
    assert fd.assemble((u - solution.control_expression) ** 2 * dx) < 1e-24
    assert solution.control_l1 == pytest.approx(fd.assemble(abs(u) * dx), rel=1e-4)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_control_vanishes_exactly_from_the_adjoints_maximum(scheme):
    mesh = MESHES[2]()
    space, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    y, p, v = fd.Function(space), fd.Function(space), fd.TestFunction(space)
    for z, load in ((y, 1 + x[0] * x[1]), (p, y - 12 * (x[0] - 0.45) * x[1] * (1 - x[1]))):
        stiffness = fd.inner(fd.grad(fd.TrialFunction(space)), fd.grad(v)) * fd.dx
        fd.solve(stiffness == load * v * fd.dx, z, bcs=fd.DirichletBC(space, 0, "on_boundary"))
    threshold = abs(p.dat.data_ro if scheme == "variational" else averaged(p, scheme)).max()

    above, below = (fs.solve(replace(PROBLEM, beta=threshold * k), mesh, scheme) for k in (1 + 1e-9, 1 - 1e-6))
    assert above.support == 0 and not above.control.dat.data_ro.any()
    assert below.support > 0
    with system_for(Model(PROBLEM, mesh), scheme, "direct") as discrete:
        assert discrete.vanishing_beta() == pytest.approx(threshold, rel=1e-10)


@pytest.mark.long
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("example", ["example1", "example2", "stadler1", "stadler2"])
@pytest.mark.sampled(4)
def test_newton_converges_for_every_alpha(example, scheme):
    for alpha in (1, 1e-2, 1e-4, 1e-6, 1e-8):
        case = settings(example, f"problem.alpha={alpha}")
        levels = fs.adapt(case.problem, case.domain, scheme, indicator="paper", max_dofs=2500, errors=False)
        steps = [level.solution.newton_iterations for level in levels]
        assert max(steps[1:]) <= 25, (alpha, steps)


def test_a_converged_guess_needs_no_step():
    solution = fs.solve(PROBLEM, MESHES[2]())
    assert fs.solve(PROBLEM, solution.mesh, guess=solution).newton_iterations == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"snes_max_it": 1}, "limit of 1 step"),
        ({"ksp_max_it": 1}, "linear solve"),
        ({"mat_mumps_icntl_23": 1}, "not enough memory.*--solver iterative"),
    ],
)
def test_failure_is_an_error_with_its_cause(options, cause):
    with pytest.raises(fs.SolverError, match=cause):
        fs.solve(PROBLEM, fd.UnitSquareMesh(90, 90), solver_options=options)


def test_mumps_orders_by_nested_dissection_and_gets_more_workspace():
    model = Model(PROBLEM, fd.UnitCubeMesh(12, 12, 12))
    with system_for(model, "p1", "direct", {"mat_mumps_icntl_14": -90, "mat_mumps_icntl_23": 0}) as discrete:
        factor = discrete.operator.forward.approximate.ksp.getPC().getFactorMatrix()
        assert factor.getMumpsInfog(7) in (3, 4, 5)  # Scotch, PORD or METIS.
        assert factor.getMumpsIcntl(14) > 0
        load = np.where(discrete.equations.fixed, 0.0, 1.0)
        assert discrete.operator.forward.apply(discrete.operator.forward.solve(load)) == pytest.approx(load)
