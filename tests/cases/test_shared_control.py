"""A free control for several cases, against closed forms and against a general convex solver."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from convex_cases import drawn_cases, optimum_on, tighten
from limit_cases import ENDS, known_run, rod
from model_cases import assert_closes
from shared_cases import figures_of, formulas, shared_optimum, shared_problem
from support import long, program

import firedrake_sparse as fs
from firedrake_sparse.common.sharing import SHARINGS
from firedrake_sparse.model.cost_weights import CostWeights
from firedrake_sparse.model.data import Use
from firedrake_sparse.solvers import state_operator
from firedrake_sparse.solvers.solve import checked_model, system_for

SPARSITIES = list(SHARINGS)
BUMPS = {
    "target": "height * exp(-30 * ((x - at)^2 + (y - 0.5)^2))",
    "parameters": {"height": 1, "at": 0.35},
    "cases": {"left": {}, "right": {"parameters": {"height": -0.7, "at": 0.6}}, "low": {"parameters": {"height": 0.5}}},
}


def last(problem, domain, max_dofs=8000, **options):
    *_, level = fs.adapt(problem, domain, marking="predictive", max_dofs=max_dofs, **options)
    for case in level.solution.cases.values():
        assert_closes(case.balance)
    return level.solution


@pytest.mark.parametrize(
    ("sparsity", "dim", "scheme", "solver"),
    [
        long("peak", 2, "p0", "direct"),
        long("l2", 2, "p1", "iterative"),
        long("l1", 2, "p0", "direct"),
        long("peak", 3, "p1", "iterative"),
        long("l1", 3, "p1", "direct"),
    ],
)
@pytest.mark.sampled(2)
def test_two_cases_reach_the_known_optimum(sparsity, dim, scheme, solver):
    found = known_run(shared_problem(sparsity, dim), dim, scheme, solver=solver)
    assert figures_of(found)[:2] == pytest.approx(shared_optimum(sparsity, dim)[:2], rel=0.01 if dim == 2 else 0.05)
    assert [row["deciding_case"] for row in found.actuators[:2]] == ["up", "up"]


@pytest.mark.long
@pytest.mark.study
def test_two_ranks_reach_the_known_optima():
    problems = [("peak", 2), ("l1", 2), ("l2", 3)]
    for (sparsity, dim), found in zip(problems, program("cases.py", ranks=2), strict=True):
        assert found[:2] == pytest.approx(shared_optimum(sparsity, dim)[:2], rel=0.01 if dim == 2 else 0.05)


@pytest.mark.long
def test_the_controls_indicator_is_its_true_error():
    problem = shared_problem("l2", 2)
    found = fs.solve(problem, fd.UnitSquareMesh(64, 64))
    square = 0
    for case, weight in zip(found.cases.values(), (0.25, 0.75), strict=True):
        exact = checked_model(case.problem, found.mesh, "direct").data(formulas("l2", 2)[0], "u", Use.EXACT)
        square += weight * fd.assemble((exact - case.control) ** 2 * fd.dx(degree=6))
    assert fs.estimate(found).control == pytest.approx(np.sqrt(square), rel=0.1)


@pytest.mark.parametrize("seed", [1, *map(long, range(2, 25))])
@pytest.mark.sampled(2)
def test_the_optimum_is_a_general_convex_solvers(seed, monkeypatch):
    tighten(monkeypatch)
    random = np.random.default_rng(seed)
    sparsity, degree, is_limited = SPARSITIES[seed % 3], seed // 13, seed % 4 > 1
    mesh = fd.UnitSquareMesh(4, 3) if seed % 5 else fd.UnitCubeMesh(2, 2, 1)
    keys = {"alpha": 10 ** random.uniform(-5, -2)}
    keys |= {"budget": random.uniform(1.5, 3)} if seed % 2 else {"beta": 10 ** random.uniform(-3, -1.5)}
    names = ["k", "a", "least", "most", "high"]
    drawn = random.uniform([0.1, -1, -9, 2, 0.4], [1, 3, 3, 9, 0.6], (random.integers(2, 5), 5))
    drawn[1, 0] = drawn[0, 0]
    drawn[:, 2] = drawn[:, 2].clip(max=0)
    weights, slope = random.uniform(0.1, 0.6, len(drawn)), random.uniform()
    values = [dict(zip(names, row, strict=True)) for row in drawn.tolist()]
    problem = fs.Problem(
        **keys,
        sparsity=sparsity,
        beta_weight="1 + slope * x",
        target="a * x - y",
        diffusion="k",
        reaction=1,
        lower="least",
        upper="most",
        boundary={"default": {"neumann": 0}},
        limits={"band": {"lower": "high / 3", "upper": "high + y / 9"}} if is_limited else {},
        parameters=values[0] | {"slope": slope},
        cases={f"c{k}": {"weight": weights[k], "parameters": own} for k, own in enumerate(values)},
    )
    cases = drawn_cases(drawn, is_limited)
    right = optimum_on(mesh, keys | {"slope": slope}, cases, weights, sparsity, degree)
    assert fs.solve(problem, mesh, f"p{degree}").objective == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize("sparsity", SPARSITIES)
@pytest.mark.parametrize(("scheme", "keys"), [("p0", {"beta": 3e-3}), ("p1", {"budget": 2})])
def test_the_derivative_is_that_of_the_loads(sparsity, scheme, keys):
    problem = fs.Problem(alpha=1e-3, lower="-4 - x", upper="4 + 3 * height", sparsity=sparsity, **BUMPS, **keys)
    with system_for(checked_model(problem, fd.UnitSquareMesh(7, 6), "direct"), scheme, "direct") as system:
        random = np.random.default_rng(0)
        p, dp = system.equations.off_fixed(random.normal(size=(2, 3 * 56))) * [[6e-3], [1e-9]]
        weights, nothing = CostWeights(1e-3, 3e-3), np.empty(0, int)
        response = system.law.respond(p, weights)
        change = (system.law.respond(p + dp, weights).load - system.law.respond(p - dp, weights).load) / 2
        assert np.abs(change).max() > 0 and response.weights.beta > 0
        found = system.law.derivative(response, nothing).load(dp, nothing)
        assert found == pytest.approx(change, abs=1e-5 * np.abs(change).max())
        at_fixed_beta = system.control.derivative(response, nothing)
        matrix = at_fixed_beta.condensed().convert("dense").getDenseArray()
        assert -matrix @ dp == pytest.approx(at_fixed_beta.load(dp, nothing), abs=1e-12 * np.abs(change).max())


@pytest.mark.parametrize(
    ("sparsity", "scheme", "keys"),
    [
        ("peak", "p0", {"alpha": 1e-4, "beta": 1e-3}),
        ("l2", "p1", {"alpha": 1e-5, "budget": 1}),
        ("l1", "p0", {"alpha": 0, "beta": 1e-3}),
        long("l2", "p0", {"alpha": 0, "budget": 1}),
        long("peak", "p1", {"alpha": 0, "beta": 1e-3, "nonlinearity": "9 * state^3", "velocity": [3, 1]}),
        long("peak", "p0", {"alpha": 1e-4, "beta": 1e-4, "diffusion": "1 + state", "limits": {"a": {"upper": 0.2}}}),
    ],
)
@pytest.mark.sampled
def test_one_case_or_two_equal_ones_give_the_plain_result(sparsity, scheme, keys):
    mesh = fd.UnitSquareMesh(12, 12)
    plain = fs.Problem(target="sin(pi * x) * (2 * y - 0.7)", lower=-9, upper=12, **keys)
    right = fs.solve(plain, mesh, scheme)
    for cases in ({"only": {}}, {"a": {"weight": 0.3}, "b": {"weight": 0.7}}):
        found = fs.solve(replace(plain, cases=cases, sparsity=sparsity), mesh, scheme)
        for solution in (found, *found.cases.values()):
            for name in ("objective", "control_l1", "control_l2", "beta"):
                assert getattr(solution, name) == pytest.approx(getattr(right, name), rel=1e-6)
            for name in ("state", "adjoint", "control", "subgradient"):
                assert fd.errornorm(getattr(right, name), getattr(solution, name)) <= 1e-5 * fd.norm(
                    getattr(right, name)
                )
        for ours, theirs in zip(found.actuators, right.actuators, strict=True):
            assert [ours["total"], ours[f"total_{next(iter(cases))}"]] == pytest.approx([theirs["total"]] * 2, rel=1e-5)


@pytest.mark.parametrize(("diffusion", "factorisations"), [(1, 1), ("1 + at", 2)])
def test_cases_with_one_operator_share_its_factors(monkeypatch, diffusion, factorisations):
    calls, invert = [], state_operator.stiffness_inverse
    monkeypatch.setattr(state_operator, "stiffness_inverse", lambda *given: calls.append(1) or invert(*given))
    problem = fs.Problem(alpha=1e-3, beta=1e-3, diffusion=diffusion, **BUMPS)
    fs.solve(problem, fd.UnitSquareMesh(6, 6))
    assert len(calls) == factorisations
    next(fs.adapt(replace(problem, actuators={"all": {}}), "unit-square"))
    assert len(calls) == 2 * factorisations


@pytest.mark.parametrize(("dim", "solver"), [(2, "direct"), long(2, "iterative"), long(3, "direct")])
def test_a_tiny_alpha_comes_as_near_as_none(dim, solver):
    mesh = fd.UnitSquareMesh(16, 16) if dim == 2 else fd.UnitCubeMesh(6, 6, 6)
    keys = {"beta": 3e-4, "lower": -60, "upper": 60, **BUMPS}
    tiny, none = (fs.solve(fs.Problem(alpha=alpha, **keys), mesh, solver=solver) for alpha in (1e-8, 0))
    assert none.objective - none.optimality_gap <= tiny.cost_misfit + tiny.cost_l1 <= none.objective + tiny.cost_l2 * 2


@pytest.mark.long
@pytest.mark.parametrize(("length", "kelvin", "shift"), [(1e-3, 1e2, 273.15), (1e3, 1e-4, -1)])
@pytest.mark.study
def test_the_least_rating_that_keeps_a_band_in_both_cases_in_any_units(length, kelvin, shift):
    # Each end takes the state's rise over 0.4. One case heats, and the other cools half as much.
    problem = fs.Problem(
        alpha=0,
        beta=1,
        lower=-100 * kelvin / length**2,
        upper=100 * kelvin / length**2,
        boundary=ENDS | {"ends": {"dirichlet": "outside"}},
        limits={"band": fs.Limit(region="middle", lower=shift + kelvin, upper=shift + 1.1 * kelvin)},
        parameters={"outside": shift},
        cases={"cold": {}, "hot": {"parameters": {"outside": shift + 1.6 * kelvin}}},
    )
    found = last(problem, fs.Domain(**rod(length=length)), 2000)
    assert found.control_l1 == pytest.approx(5 * kelvin, rel=0.01) and found.limits[0]["met"]
    totals = [sum(row[f"total_{case}"] for row in found.actuators) for case in found.cases]
    assert totals == pytest.approx([5 * kelvin, -2.5 * kelvin], rel=0.02)


@pytest.mark.long
def test_the_mesh_serves_a_case_of_little_weight():
    problem = fs.Problem(
        alpha=1e-2,
        beta=1e-4,
        target=1,
        source="300 * (((x - at)^2 + (y - 0.5)^2) < 0.002)",
        parameters={"at": 0.25},
        cases={"usual": {"weight": 0.999}, "rare": {"weight": 0.001, "parameters": {"at": 0.75}}},
    )
    points = last(problem, "unit-square").mesh.coordinates.dat.data_ro
    usual, rare = (np.mean(np.linalg.norm(points - [at, 0.5], axis=1) < 0.1) for at in (0.25, 0.75))
    assert 0.1 < rare == pytest.approx(usual, rel=0.3)
