"""The solver, where the control couples strongly to the state or the operator is nearly singular."""

import math

import firedrake as fd
import pytest
from support import DATA, SCHEMES, program, settings

import firedrake_sparse as fs

SOLVERS = ["direct", "iterative"]
PAIRS = [("p0", "direct"), ("p1", "iterative"), ("variational", "direct"), ("variational", "iterative")]


@pytest.mark.parametrize(("scheme", "solver"), PAIRS)
def test_a_plate_in_still_air(scheme, solver):
    """The values are from cubic elements, in NGSolve."""
    case = settings(DATA / "weak-robin.toml")
    *_, last = fs.adapt(case.problem, case.domain, scheme, solver=solver, max_dofs=2e4)
    assert (last.solution.control_l2, last.solution.objective) == pytest.approx((139_467, 9.7408e-5), rel=0.01)


@pytest.mark.parametrize(("scheme", "solver"), PAIRS)
@pytest.mark.parametrize(("shape", "reaction"), [("unit-square", 1e-8), ("unit-cube", 1e-8), ("unit-square", 1e-14)])
def test_a_tiny_reaction_and_no_dirichlet_side(shape, reaction, scheme, solver):
    """The optimum is constant: u = c y, and y − 1 + c² y + 0.1 c = 0."""
    problem = fs.Problem(alpha=1, beta=0.1, target=1, reaction=reaction, boundary={"default": {"neumann": 0}})
    solution = fs.solve(problem, fs.make_mesh(shape), scheme, solver=solver)
    assert solution.state.dat.data_ro == pytest.approx(1, rel=1e-6)
    assert solution.control_l1 == pytest.approx(reaction, rel=1e-2, abs=0)


@pytest.mark.parametrize(("scheme", "solver"), PAIRS)
def test_alpha_of_1e_12_without_bounds(scheme, solver):
    """The target is an eigenfunction, with the eigenvalue 2π², so u is 2π² times it."""
    problem = fs.Problem(alpha=1e-12, beta=0, target="sin(pi*x) * sin(pi*y)")
    solution = fs.solve(problem, fd.UnitSquareMesh(48, 48), scheme, solver=solver)
    assert solution.control_l2 == pytest.approx(math.pi**2, rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize(("scheme", "solver"), PAIRS)
def test_a_sparse_control_without_bounds_converges_as_alpha_falls(scheme, solver):
    """On one mesh, the optimal objective cannot fall by more than the L² cost does, nor can it rise."""
    mesh, objectives = fd.UnitSquareMesh(24, 24), []
    for alpha in (1e-8, 1e-10, 1e-12):
        problem = settings("stadler2", "problem.beta=1e-4", f"problem.alpha={alpha}").problem
        solution = fs.solve(problem, mesh, scheme, solver=solver)
        objectives.append((solution.objective, solution.cost_l2))
    for (larger, _), (smaller, cost) in zip(objectives, objectives[1:], strict=False):
        assert smaller < larger < smaller + 99 * cost


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_conductor_behind_an_insulator(scheme, solver):
    """The right half is at one temperature, y = u / (4 κ) for κ = 1e-6. So u minimises (y − 1)² + α u²."""
    halves = fs.Domain(polygon=[[0, 0], [1, 0], [1, 1], [0, 1]], regions={"b": [[0.5, 0], [1, 0], [1, 1], [0.5, 1]]})
    problem = fs.Problem(
        alpha=2.5e5**2, beta=0, target=1, diffusion={"b": 1, "default": 1e-6},
        control_region="b", observation_region="b", boundary={4: {"dirichlet": 0}, "default": {"neumann": 0}},
    )  # fmt: skip
    *_, last = fs.adapt(problem, halves, scheme, solver=solver, max_dofs=2000)
    assert (last.solution.control_l1, last.solution.objective) == pytest.approx((1e-6, 1 / 8), rel=1e-4, abs=0)


@pytest.mark.long
@pytest.mark.study
def test_the_same_on_2_ranks():
    serial, parallel = (program("hard_operators.py", ranks=ranks) for ranks in (1, 2))
    assert len(serial) == 9
    for name, figures in serial.items():
        assert parallel[name] == pytest.approx(figures, rel=1e-4, abs=0), name
