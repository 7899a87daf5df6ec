"""A free control under limits, against closed forms and against a general convex solver."""

import firedrake as fd
import numpy as np
import pytest
from convex_cases import optimum_on, tighten
from limit_cases import ENDS, known_run, rod, touching_optimum, touching_problem
from model_cases import assert_closes
from support import SCHEMES, assert_same_history, figures, long, program

import firedrake_sparse as fs

WARM = {"warm": fs.Limit(region="middle", lower=1)}


def last(problem, domain, max_dofs=8000, **options):
    *_, level = fs.adapt(problem, domain, marking="predictive", max_dofs=max_dofs, **options)
    assert_closes(level.solution.balance)
    return level.solution


@pytest.mark.parametrize(
    ("where", "dim", "scheme", "solver"),
    [
        ("region", 2, "p0", "direct"),
        long("line", 2, "variational", "direct"),
        long("point", 2, "p1", "iterative"),
        long("region", 3, "variational", "direct"),
        long("line", 3, "p1", "direct"),
        long("point", 3, "variational", "iterative"),
    ],
)
@pytest.mark.sampled
def test_a_limit_that_is_touched_gives_the_known_optimum(where, dim, scheme, solver):
    found = known_run(touching_problem(where, dim), dim, scheme, solver=solver)
    right = touching_optimum(where, dim)
    assert (found.objective, found.control_l1) == pytest.approx(right, rel=0.01 if dim == 2 else 0.03)
    # The state's range is 1.
    assert -0.002 < found.limits[0]["margin"] < 0 and found.limits[0]["met"]


@pytest.mark.long
@pytest.mark.study
def test_two_ranks_reach_the_known_optima():
    for (where, dim), found in zip(
        [("region", 2), ("point", 2), ("line", 3)], program("limits.py", ranks=2), strict=True
    ):
        assert found == pytest.approx(touching_optimum(where, dim), rel=0.01 if dim == 2 else 0.03)


@pytest.mark.parametrize("seed", [1, 2, *map(long, range(3, 13))])
def test_the_optimum_is_a_general_convex_solvers(seed, monkeypatch):
    tighten(monkeypatch)
    random = np.random.default_rng(seed)
    mesh = fd.UnitSquareMesh(4, 3) if seed % 3 else fd.UnitCubeMesh(2, 2, 1)
    keys = {"alpha": 10 ** random.uniform(-5, -2), "lower": -random.uniform(0, 9), "upper": random.uniform(2, 9)}
    keys |= {"budget": random.uniform(1, 3)} if seed % 2 else {"beta": 10 ** random.uniform(-3, -1.5)}
    slope, low, high, tilt = random.uniform([0, 0.2, 0.5, 0], [1, 0.45, 0.6, 0.2]).tolist()
    problem = fs.Problem(
        **keys,
        beta_weight="1 + slope * x",
        target="2 * x - y",
        reaction=1,
        boundary={"default": {"neumann": 0}},
        limits={"low": {"lower": low}, "high": {"upper": "high + tilt * y"}},
        parameters={"slope": slope, "high": high, "tilt": tilt},
    )
    found = fs.solve(problem, mesh, "p0")
    case = keys | {"kappa": 1, "target": lambda x: 2 * x[:, 0] - x[:, 1]}
    case |= {"low": lambda x: np.full(len(x), low), "high": lambda x: high + tilt * x[:, 1]}
    assert found.objective == pytest.approx(optimum_on(mesh, keys | {"slope": slope}, [case], [1]), rel=1e-6)
    assert min(each["margin"] for each in found.limits) < 0


@pytest.mark.parametrize("alpha", [1e-4, 0])
def test_a_limit_that_does_not_press_changes_nothing(alpha):
    keys = {"alpha": alpha, "beta": 1e-3, "target": "sin(pi * x) * y", "lower": 0, "upper": 20}
    plain, with_limit = (
        figures(fs.adapt(fs.Problem(**keys, limits=limits), "unit-square", max_levels=4))
        for limits in ({}, {"wide": {"lower": -1, "upper": 2}})
    )
    assert_same_history(with_limit, plain, rel=1e-12)


@pytest.mark.parametrize(("scheme", "dim"), [("p0", 2), long("p1", 2), long("variational", 3)])
@pytest.mark.sampled
def test_the_least_norm_that_keeps_a_slab_warm(scheme, dim):
    # The control is k min(x, 0.4, 1 − x), and the state at 0.4 is k (0.4³ / 3 + 0.1 · 0.4²).
    found = last(fs.Problem(alpha=1, beta=0, boundary=ENDS, limits=WARM), fs.Domain(**rod(dim)), 30_000, scheme=scheme)
    assert found.control_l1 == pytest.approx(0.24 / (0.4**3 / 3 + 0.016), rel=0.01 if dim == 2 else 0.03)
    assert found.misfits == [] and found.cost_misfit == 0


@pytest.mark.long
@pytest.mark.study
def test_the_least_power_that_keeps_a_narrow_band():
    length, kelvin, shift = 1e-3, 1e2, 273.15
    # A strip at full power reaches d into the slab and e out of it: 50 d² = 0.01, and 40 (d + e) − 50 e² = 1.
    problem = fs.Problem(
        alpha=0,
        beta=1,
        lower=0,
        upper=100 * kelvin / length**2,
        boundary=ENDS | {"ends": {"dirichlet": shift}},
        limits={"band": fs.Limit(region="middle", lower=shift + kelvin, upper=shift + 1.01 * kelvin)},
    )
    found = last(problem, fs.Domain(**rod(length=length)))
    assert found.control_l1 == pytest.approx(5.03 * kelvin, rel=0.005)
    (band,) = found.limits
    assert band["met"] and band["margin"] > -0.05 * 0.01 * kelvin


@pytest.mark.parametrize("scheme", [long(SCHEMES[0]), long(SCHEMES[2])])
def test_a_nonlinear_equation_keeps_a_limit_on_a_side(scheme):
    # With κ = 1 + y, the integral y + y² / 2 is linear. So a state of 2 at x = 1 needs a flux of 4.
    problem = fs.Problem(
        alpha=1e-3,
        beta=0,
        target=3,
        diffusion="1 + state",
        control_boundary="right",
        observation_boundary="right",
        boundary={"left": {"dirichlet": 0}, "default": {"neumann": 0}},
        limits={"hot": {"boundary": "right", "upper": 2}},
    )
    assert last(problem, "unit-square", 2000, scheme=scheme).control_l1 == pytest.approx(4, rel=0.005)


@pytest.mark.parametrize(
    ("keys", "reached"),
    [
        # At full power the state is x (1 − x) / 2.
        ({"alpha": 1, "beta": 0, "upper": 1}, 0.12),
        ({"alpha": 0, "beta": 1e-3, "lower": 0, "upper": 1, "target": 0}, 0.12),
        # Each end takes half of the budget, if all of it is spent in the slab.
        ({"alpha": 1e-3, "budget": 2, "lower": 0, "upper": 50}, 0.4),
        ({"alpha": 1, "beta": 1, "upper": 0}, 0),
    ],
)
def test_a_limit_that_cannot_be_kept_says_how_near_it_comes(keys, reached):
    problem = fs.Problem(**keys, boundary=ENDS, limits=WARM | {"cool": {"upper": 5}})
    with pytest.raises(fs.LimitsError, match=r"no control keeps.* limits\.warm is 0?\.?\d+ below its lower") as caught:
        last(problem, fs.Domain(**rod()), 4000)
    warm, cool = caught.value.solution.limits
    assert not warm["met"] and cool["met"] and "cool" not in str(caught.value)
    assert warm["lowest"] == pytest.approx(reached, abs=0.005)


def test_a_limit_that_a_given_state_passes_is_not_met_and_asks_for_no_spike():
    problem = fs.Problem(alpha=1, beta=0, limits={"all": {"lower": 1}})
    with pytest.raises(fs.LimitsError, match="is 1 below its lower bound") as caught:
        fs.solve(problem, fd.UnitSquareMesh(8, 8))
    assert caught.value.solution.control_l1 == 0


def test_refinement_goes_to_where_a_limit_presses():
    def share_near(limits):
        problem = fs.Problem(alpha=1e-4, beta=0, target="sin(pi * x) * sin(pi * y)", limits=limits)
        centres = last(problem, "unit-square").mesh.coordinates.dat.data_ro
        return np.mean(np.linalg.norm(centres - [0.3, 0.4], axis=1) < 0.1)

    assert share_near({"dip": {"upper": "0.3 + 30 * ((x - 0.3)^2 + (y - 0.4)^2)"}}) > 3 * share_near({})
