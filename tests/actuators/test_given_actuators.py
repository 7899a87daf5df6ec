"""`[actuators]`, against closed forms of a rod whose state depends on x alone."""

import json

import numpy as np
import pytest
from model_cases import assert_closes, inflows
from running import call
from scipy.optimize import linprog, lsq_linear
from support import assert_same_history, cli, history, long, table

import firedrake_sparse as fs

SPANS = {"a": (0.1, 0.3), "b": (0.4, 0.6), "c": (0.7, 0.9)}
HELD = {"left": {"dirichlet": 0}, "right": {"dirichlet": 0}, "default": {"neumann": 0}}
X = np.linspace(0, 1, 2001)


def ramp(t):
    return np.maximum(t, 0) ** 2 / 2


def responses():
    """−y″ = 1 / width on a span, with y = 0 at both ends."""
    bends = [(ramp(X - low) - ramp(X - high)) / (high - low) for low, high in SPANS.values()]
    return np.column_stack([X * bend[-1] - bend for bend in bends])


def rod(dim, scale=1):
    """Its spans are regions in 2D, and the profiles of whole-domain actuators in 3D."""
    if dim == 3:
        actuators = {name: {"profile": f"x > {low} and x < {high}"} for name, (low, high) in SPANS.items()}
        return fs.Domain(shape="unit-cube", maxh=0.1), actuators
    rings = {name: [[low, 0], [high, 0], [high, 1], [low, 1]] for name, (low, high) in SPANS.items()}
    sides = {"left": "x == 0", "right": f"x == {scale}"}
    domain = fs.Domain(polygon=[[0, 0], [1, 0], [1, 1], [0, 1]], regions=rings, boundaries=sides, scale=scale)
    return domain, {name: {"region": name} for name in SPANS}


def totals_of(problem, domain, **options):
    *_, last = fs.adapt(problem, domain, marking="predictive", **options)
    assert_closes(last.solution.balance)
    by_name = {row["name"]: row["total"] for row in last.solution.actuators}
    return np.array([by_name[name] for name in problem.actuators]), last.solution


@pytest.mark.parametrize(("dim", "solver"), [long(2, "direct"), long(3, "iterative")])
def test_the_totals_are_those_of_dense_least_squares(dim, solver):
    domain, actuators = rod(dim)
    actuators["a"]["lower"] = 0
    actuators["b"]["upper"] = 0.3
    bounds = [0, -np.inf, -np.inf], [np.inf, 0.3, np.inf]
    right = lsq_linear(responses(), X**2 * (1 - X) * 4, bounds, "bvls").x
    problem = fs.Problem(target="4 * x^2 * (1 - x)", boundary=HELD, actuators=actuators)
    totals, solution = totals_of(problem, domain, solver=solver, max_dofs=8000)
    assert right[1] == totals[1] == 0.3
    assert totals == pytest.approx(right, abs=0.01 * right.max())
    middle = next(row for row in solution.actuators if row["name"] == "b")
    assert (middle["x"], middle["extent_x"], middle["size"], middle["peak"]) == pytest.approx((0.5, 0.2, 0.2, 1.5))


@pytest.mark.long
@pytest.mark.parametrize(("metre", "kelvin"), [(1, 1), (1e-3, 1e5)])
def test_the_least_worst_misfit_under_a_budget_is_that_of_a_dense_linear_programme(metre, kelvin):
    columns, target = responses(), np.sin(np.pi * X)
    rows = np.block([[columns, -(X**0)[:, None]], [-columns, -(X**0)[:, None]], [np.array([[1, 1, 1, 0]])]])
    right = linprog([0, 0, 0, 1], rows, np.concatenate([target, -target, [3]]))
    domain, actuators = rod(2, metre)
    problem = fs.Problem(
        target=f"{kelvin} * sin(pi * x / {metre})", misfit="worst", budget=3 * kelvin, boundary=HELD,
        actuators={name: each | {"lower": 0} for name, each in actuators.items()},
    )  # fmt: skip
    totals, solution = totals_of(problem, domain, max_dofs=8000)
    assert solution.misfits[0]["worst"] == pytest.approx(right.fun * kelvin, rel=0.01)
    assert totals == pytest.approx(right.x[:3] * kelvin, abs=0.03 * kelvin) and solution.beta > 0


@pytest.mark.long
@pytest.mark.parametrize("misfit", ["squares", "worst"])
def test_totals_are_found_again_through_a_conductivity_of_the_state(misfit):
    # With κ = 1 + y, the integral y + y² / 2 solves the linear equation.
    states = np.sqrt(1 + 2 * responses() @ [6, 0, 9]) - 1
    sensors = [[X[index], 0.5, states[index]] for index in range(100, 2000, 200)]
    domain, actuators = rod(2)
    problem = fs.Problem(sensors=sensors, diffusion="1 + state", misfit=misfit, boundary=HELD, actuators=actuators)
    totals, _ = totals_of(problem, domain, max_dofs=8000)
    assert totals == pytest.approx([6, 0, 9], abs=0.05)


# Two pads on the left of a slab that radiates from its right. Even heating gives an even state on the left.
PADS = """
[units]
length = "m"
state = "K"
power = "W"

[domain]
shape = "unit-cube"

[domain.boundaries]
low = { on = "left", inside = { box = [[-1, -1, -1], [2, 2, 0.25]] } }
high = { on = "left", outside = "low" }

[problem]
diffusion = 10
target = "(1000 / 5.670374e-8 + 300^4)^0.25 + 100"
observation_boundary = "left"

[boundary]
right.radiation = { emissivity = 1, ambient = 300 }
default.neumann = 0

[actuators]
small = { boundary = "low", lower = 0 }
large = { boundary = "high", lower = 0, upper = 2000 }

[adapt]
max_levels = 3
"""


@pytest.fixture
def pads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pads.toml").write_text(PADS)
    return "pads.toml"


@pytest.mark.long
@pytest.mark.study
def test_pads_on_a_radiating_slab_are_reported_resumed_and_swept(pads, tmp_path):
    loss = "--set=loads.leak={ boundary = 'top', total = -50 }"
    assert call("check", pads) == 0
    assert call("solve", pads) == 0
    out = tmp_path / "pads-results"
    rows = table(out / "actuators.csv")
    assert {row["name"]: row["total"] for row in rows} == pytest.approx({"large": 750, "small": 250}, rel=1e-4)
    assert [row["extent_z"] for row in rows] == pytest.approx([0.75, 0.25])
    assert inflows(json.loads((out / "summary.json").read_text())["balance"])["right"] == pytest.approx(-1000, rel=1e-4)
    assert ">large<" in (out / "report.html").read_text() and (out / "solution" / "surface.vtu").exists()
    assert fs.load(out).solution.actuators[0]["total"] == rows[0]["total"]

    flags = loss, "--set=problem.misfit=worst", "--set=output.report=false"
    assert call("solve", pads, "--out=whole", *flags) == 0
    assert call("solve", pads, "--out=parts", *flags, "--max-levels=1") == 0
    cli("solve", pads, "--out=parts", "--resume", *flags, ranks=2)
    assert_same_history(history(tmp_path / "parts"), history(tmp_path / "whole"), rel=1e-4)

    (tmp_path / "caps.toml").write_text('problem = "pads.toml"\n[grid]\n"problem.budget" = [800, 1200]\n')
    assert call("sweep", "caps.toml") == 0
    cases = table(tmp_path / "caps-results" / "sweep.csv")
    assert [case["control_l1"] for case in cases] == pytest.approx([800, 1000], rel=1e-4)
    assert cases[0]["beta"] > 0 and cases[1]["beta"] == 0 and (tmp_path / "caps-results" / "report.html").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--set=actuators.small.lower=5", "--set=actuators.small.upper=1"], "5 is greater than upper"),
        (["--set=actuators.small.lower=5", "--budget=4"], "the actuators' bounds need at least 5"),
        (["--set=actuators.third={ region = 1 }"], "must all lie in regions, or all on boundaries"),
        (["--set=problem.upper=1"], "problem.upper: cannot be used with [actuators]"),
        (["--set=problem.misfit=worst", "--beta=1"], 'problem.beta: must be 0 with misfit = "worst"'),
        (["--set=problem.misfit=largest"], "misfit"),
        (["--scheme=p1"], "needs a free control"),
        long(["--set=actuators.large.boundary=left"], "actuators.large: overlaps actuators.small"),
        long(["--set=boundary.low.dirichlet=1"], "actuators.small.boundary: lies where boundary.low fixes"),
        long(["--set=actuators.small.profile=y - 0.5"], "actuators.small.profile: must be at least 0"),
    ],
)
def test_a_fault_is_refused_by_its_key(flags, message, pads, capsys):
    assert call("solve", pads, *flags) == 2
    assert message in capsys.readouterr().err


def test_the_worst_misfit_is_refused_for_a_free_control():
    with pytest.raises(fs.InputError, match='"worst" needs .actuators.'):
        fs.Problem(alpha=1, beta=1, target=0, misfit="worst")
