"""Given actuators, placed ones and zones under limits."""

import numpy as np
import pytest
from layout_cases import solved, summary_of, totals_of, write
from limit_cases import ENDS, rod
from mpi4py import MPI
from scipy.optimize import LinearConstraint, minimize
from support import cli, long

import firedrake_sparse as fs
from firedrake_sparse.solvers.programmes import Part, Programme, Rows, solve_within
from firedrake_sparse.solvers.totals import Allowed

SIDES = {"left": (0.1, 0.3), "right": (0.7, 0.9)}
PAIR = {name: {"region": name, "lower": 0} for name in SIDES}
WARM = {"warm": {"region": "middle", "lower": 1}}


@pytest.mark.parametrize("seed", range(30))
def test_the_totals_are_a_general_solvers(seed):
    random = np.random.default_rng(seed)
    count = random.integers(2, 6)
    unit, kelvin = 10.0 ** random.integers(-6, 7, 2)
    responses, limited = random.normal(size=(9, count)), random.normal(size=(300, count))
    misfits, room = random.normal(size=9) * 3, random.uniform(0.2, 1, 300)
    lower, upper = random.choice([-np.inf, -0.05, 0], count), random.choice([0.05, 0.5, np.inf], count)
    beta, budget = [(0, np.inf), (0.5, np.inf), (0, 0.1)][seed % 3]
    is_worst = seed % 2 and not beta

    # The unknowns are the totals' two parts, and the worst misfit.
    signed = np.hstack([np.eye(count), -np.eye(count), np.zeros((count, 1))])
    spending, worst = np.abs(signed).sum(axis=0), np.eye(2 * count + 1)[-1]

    def objective(x):
        return x[-1] if is_worst else np.sum((misfits + responses @ signed @ x) ** 2) / 2 + beta * spending @ x

    rows = np.vstack([limited @ signed, spending, responses @ signed - worst, -responses @ signed - worst])
    walls = LinearConstraint(rows, ub=np.concatenate([room, [min(budget, 99)], -misfits, misfits]))
    bounds = [(0, most) for most in (*upper, *-lower, np.inf)]
    right = minimize(objective, 99 * worst, method="SLSQP", bounds=bounds, constraints=walls, tol=1e-13)

    R, m = responses * kelvin / unit, misfits * kelvin
    parts = [Rows(limited * kelvin / unit, -room * kelvin, np.arange(300) % 2 + 1)]
    parts += [Rows.of_worst(R, m)] * bool(is_worst)
    allowed = Allowed(lower * unit, upper * unit, budget * unit)
    joined = Rows.joined(parts)
    squares = R.T @ R * (not is_worst), R.T @ m * (not is_worst)
    part = Part(*squares, allowed, joined, np.zeros(len(joined), bool))
    programme = Programme([part], beta * kelvin**2 / unit, allowed.budget, 2)
    totals = solve_within(MPI.COMM_SELF, programme, random.normal(size=(1, count)) * unit).totals[0] / unit
    x = np.concatenate([totals.clip(0), (-totals).clip(0), [np.abs(misfits + responses @ totals).max()]])
    assert objective(x) == pytest.approx(right.fun, rel=1e-6)
    assert (limited @ totals - room).max() < 1e-7


@pytest.mark.parametrize(("dim", "length", "kelvin"), [(2, 1, 1), (2, 1e-3, 1e4), long(3, 1, 1)])
def test_the_least_totals_that_keep_a_slab_warm(tmp_path, dim, length, kelvin):
    # Between two equal heaters, the state is one's total times its distance from the end, 0.2.
    limits = {"warm": {"region": "middle", "lower": kelvin}}
    out = solved(tmp_path, domain=rod(dim, length, **SIDES), boundary=ENDS, actuators=PAIR, limits=limits)
    assert list(totals_of(out).values()) == pytest.approx([5 * kelvin] * 2, rel=2e-3 if dim == 2 else 0.01)
    assert summary_of(out)["limits"][0]["margin"] == pytest.approx(0, abs=1e-6 * kelvin)


@pytest.mark.parametrize("misfit", ["squares", "worst"])
@pytest.mark.parametrize(("diffusion", "total"), [(1, 10), long("1 + state", 20)])
def test_an_upper_limit_holds_the_totals_back(tmp_path, misfit, diffusion, total):
    problem = {"target": 3, "observation_region": "middle", "misfit": misfit, "diffusion": diffusion}
    tables = {"domain": rod(**SIDES), "boundary": ENDS, "actuators": PAIR, "limits": {"hot": {"upper": 2}}}
    out = solved(tmp_path, problem=problem, **tables)
    assert list(totals_of(out).values()) == pytest.approx([total] * 2, rel=5e-3)
    assert summary_of(out)["state"]["highest"]["value"] == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize("ranks", [1, long(2)])
def test_totals_that_cannot_keep_a_limit_come_as_near_as_the_others_allow(tmp_path, ranks):
    actuators = {name: keys | {"upper": 4} for name, keys in PAIR.items()}
    tables = {"domain": rod(**SIDES), "boundary": ENDS, "actuators": actuators, "limits": WARM | {"hot": {"upper": 3}}}
    problem = {"target": 0, "observation_region": "middle"}
    done = cli("solve", write(tmp_path, problem=problem, **tables), "--out", tmp_path / "out", ranks=ranks, status=3)
    assert "limits.warm is 0.2 below its lower bound" in done.stderr and "limits.hot" not in done.stderr
    assert list(totals_of(tmp_path / "out").values()) == pytest.approx([4, 4], rel=1e-3)


@pytest.mark.long
def test_a_shape_is_placed_where_it_keeps_a_limit_with_the_least_power(tmp_path):
    # By the symmetry of Green's function, that is on the spot that is to be warm.
    domain = {"shape": "unit-square", "regions": {"spot": {"ball": {"centre": [0.3, 0.6], "diameter": 0.1}}}}
    layout = {"count": 1, "shape": {"disc": 0.2}, "lower": 0}
    limits = {"warm": {"region": "spot", "lower": 1}}
    out = solved(tmp_path, domain=domain, layout=layout, limits=limits, output={"report": True})
    summary = summary_of(out)
    (shape,) = summary["layout"]["shapes"].values()
    assert shape["ball"]["centre"] == pytest.approx([0.3, 0.6], abs=0.02)
    assert summary["limits"][0]["met"] and summary["layout"]["attempts"][0]["rms"] is None
    again = fs.simulate(out / "layout.toml", out=tmp_path / "again", set={"output.report": False})
    assert again.solution.limits[0]["lowest"] == pytest.approx(1, rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize("layout", [{"count": 2, "shape": {"disc": 0.15}, "lower": 0}, {"zones": 2}])
@pytest.mark.sampled
def test_a_layout_moves_away_from_what_must_stay_cool(tmp_path, layout):
    domain = {"shape": "unit-square", "regions": {"spot": {"ball": {"centre": [0.4, 0.45], "diameter": 0.1}}}}
    problem = {"target": "sin(pi * x) * sin(pi * y)"} | ({"lower": 0} if "zones" in layout else {})
    limits = {"cool": {"region": "spot", "upper": 0.6}}
    blind = solved(tmp_path, domain=domain, problem=problem, layout=layout)
    shapes = summary_of(blind)["layout"]["shapes"]
    found = summary_of(solved(tmp_path, domain=domain, problem=problem, layout=layout, limits=limits))
    assert found["limits"][0]["met"]

    domain["regions"] |= shapes
    actuators = {name: {"region": name, "lower": 0} for name in shapes}
    problem.pop("lower", None)
    turned_down = summary_of(solved(tmp_path, domain=domain, problem=problem, actuators=actuators, limits=limits))
    assert found["misfits"][0]["rms"] < 0.99 * turned_down["misfits"][0]["rms"]
