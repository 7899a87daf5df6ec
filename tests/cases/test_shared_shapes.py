"""Given actuators, placed ones and zones for several cases."""

import firedrake as fd
import numpy as np
import pytest
from convex_cases import drawn_cases, optimum_on
from layout_cases import series, solved, summary_of, write
from limit_cases import ENDS, rod
from support import cli, long, table

import firedrake_sparse as fs

SIDES = {"left": (0.1, 0.3), "right": (0.7, 0.9)}
PAIR = {name: {"region": name, "lower": 0} for name in SIDES}


@pytest.mark.parametrize("seed", [0, 1, 2, 7, *map(long, (3, 4, 5, 6, *range(8, 18)))])
def test_the_totals_are_a_general_convex_solvers(seed):
    random = np.random.default_rng(seed)
    sparsity, is_limited = ["peak", "l2", "l1"][seed % 3], seed % 2
    keys = [{"beta": 10 ** random.uniform(-2.5, -1)}, {"budget": random.uniform(0.4, 0.6)}, {}][seed // 6]
    keys |= {"alpha": random.choice([0, 1e-3])}
    drawn = random.uniform([0.1, -1, -1, 0.3, 0.4], [1, 3, 0, 2, 0.6], (3, 5))
    weights = random.uniform(0.1, 0.4, 3)
    values = [dict(zip(["k", "a", "least", "most", "high"], row, strict=True)) for row in drawn.tolist()]
    strips = {f"s{i}": f"x > {i / 4} and x < {(i + 1) / 4}" for i in range(4)}
    problem = fs.Problem(
        **keys,
        sparsity=sparsity,
        target="a * x - y",
        diffusion="k",
        reaction=1,
        boundary={"default": {"neumann": 0}},
        actuators={name: {"profile": strip, "lower": "least", "upper": "most"} for name, strip in strips.items()},
        limits={"band": {"lower": "high / 3", "upper": "high + y / 9"}} if is_limited else {},
        parameters=values[0],
        cases={f"c{k}": {"weight": weights[k], "parameters": own} for k, own in enumerate(values)},
    )
    (level,) = fs.adapt(problem, fd.UnitSquareMesh(4, 3), max_levels=1)
    middles = fd.Function(fd.FunctionSpace(level.mesh, "DG", 0)).interpolate(fd.SpatialCoordinate(level.mesh)[0])
    shapes = 4 * np.eye(4)[(4 * middles.dat.data_ro).astype(int)]
    cases = drawn_cases(drawn, is_limited)
    right = optimum_on(level.mesh, keys, cases, weights, sparsity, shapes=shapes)
    assert level.solution.objective == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize(
    ("dim", "length", "kelvin", "diffusion", "ranks"),
    [long(2, 1, 1, 1, 1), long(2, 1e-3, 1e4, 1, 2), long(3, 1, 1, 1, 1), long(2, 1, 1, "1 + state", 1)],
)
@pytest.mark.sampled(2)
def test_the_colder_case_decides_the_least_ratings(tmp_path, dim, length, kelvin, diffusion, ranks):
    # Between two equal heaters, the rise of ∫ κ dy is one's total times its distance from the end, 0.2.
    path = write(
        tmp_path,
        domain=rod(dim, length, **SIDES),
        problem={"diffusion": diffusion},
        boundary=ENDS | {"ends": {"dirichlet": "outside"}},
        actuators=PAIR,
        limits={"warm": {"region": "middle", "lower": kelvin}},
        parameters={"outside": 0},
        cases={"mild": {"parameters": {"outside": kelvin / 2}}, "cold": {}},
    )
    cli("solve", path, "--out", tmp_path / "out", ranks=ranks)
    least = [5 * kelvin, 2.5 * kelvin] if diffusion == 1 else [7.5, 4.375]
    for row in table(tmp_path / "out" / "actuators.csv"):
        assert [row["total_cold"], row["total_mild"]] == pytest.approx(least, rel=5e-3)
        assert (row["total"], row["deciding_case"]) == (row["total_cold"], "cold")


@pytest.mark.parametrize("misfit", ["squares", "worst"])
def test_cases_share_a_budget_of_energy_by_their_weights(tmp_path, misfit):
    # The middle is at a tenth of a case's power P. Under Σ w P ≤ 10, both misfits are equal.
    problem = {"target": "wanted", "observation_region": "middle", "misfit": misfit, "budget": 10, "sparsity": "l1"}
    actuators = {"both": {"region": list(SIDES)}}
    cases = {"a": {"weight": 0.25}, "b": {"weight": 0.75, "parameters": {"wanted": 2}}}
    tables = {"domain": rod(**SIDES), "boundary": ENDS, "parameters": {"wanted": 4}}
    summary = summary_of(solved(tmp_path, problem=problem, actuators=actuators, cases=cases, **tables))
    assert [case["control_l1"] for case in summary["cases"]] == pytest.approx([25, 5], rel=2e-3)
    assert summary["last_level"]["beta"] == pytest.approx(0.15 * (0.2 if misfit == "squares" else 1), rel=5e-3)


@pytest.mark.long
@pytest.mark.parametrize("keys", [{}, {"misfit": "worst", "budget": 2.999}, {"beta": 1e-7, "sparsity": "l2"}])
@pytest.mark.sampled
def test_each_case_shows_one_of_two_hidden_discs(tmp_path, keys):
    shape, centres = {"disc": 0.15}, [[0.3, 0.35], [0.7, 0.6]]
    points = np.reshape(np.meshgrid(*[np.linspace(0.1, 0.9, 6)] * 2), (2, -1)).T
    first, second = (series("square", shape, [centre], [1], points) for centre in centres)
    sensors = [
        [*point, f"a * {one} + b * {other}"] for point, one, other in zip(points.tolist(), first, second, strict=True)
    ]
    out = solved(
        tmp_path,
        domain={"shape": "unit-square"},
        problem={"sensors": sensors, **keys},
        layout={"count": 2, "shape": shape, "lower": 0, "upper": 5},
        parameters={"a": 0, "b": 0},
        cases={"one": {"parameters": {"a": 2}}, "other": {"parameters": {"b": 1}}},
        output={"report": not keys},
    )
    rows = table(out / "actuators.csv")
    assert np.array([[row["x"], row["y"]] for row in rows]) == pytest.approx(np.array(centres), abs=0.01)
    totals = [row[f"total_{case}"] for row in rows for case in ("one", "other")]
    assert totals == pytest.approx([2, 0, 0, 1], abs=0.04)
    again = fs.simulate(out / "layout.toml", out=tmp_path / "again", set={"output.report": False}).solution
    for case, own in zip(summary_of(out)["cases"], again.cases.values(), strict=True):
        assert own.extremes["highest"]["value"] == pytest.approx(case["state"]["highest"]["value"], rel=0.01)


@pytest.mark.long
def test_a_zone_has_a_density_for_each_case(tmp_path):
    # An even density d gives the state d, whatever the zone's case.
    out = solved(
        tmp_path,
        domain={"shape": "unit-square"},
        problem={"target": "wanted", "reaction": 1, "lower": -5, "upper": 5},
        boundary={"default": {"neumann": 0}},
        layout={"zones": 1},
        parameters={"wanted": 2},
        cases={"heat": {}, "cool": {"parameters": {"wanted": -3}}},
    )
    (row,) = table(out / "actuators.csv")
    assert [row["total"], row["total_heat"], row["total_cool"]] == pytest.approx([-3, 2, -3], rel=1e-3)
