"""The balance of a run, against closed forms."""

from math import cosh, exp, pi, sinh, tanh

import firedrake as fd
import pytest
from model_cases import CASES, assert_closes, codes, inflows, solved
from running import call
from scipy.optimize import brentq
from support import long

import firedrake_sparse as fs
from firedrake_sparse.inputs.settings import examples

INSULATED = {"default": {"neumann": 0}}
NO_CONTROL = {"alpha": 1, "beta": 0, "lower": 0, "upper": 0, "target": 0}
SLAB = """
[parameters]
L = {length}
T = {degree}

[domain]
shape = "{shape}"
scale = {length}

[problem]
alpha = 1
beta = 0
lower = "300 * T / L"
upper = "300 * T / L"
target = "400 * T"
diffusion = 2
control_boundary = "left"

[boundary]
left = {{ neumann = "100 * T / L" }}
right = {{ robin = "3 / L", neumann = "3 / L * 290 * T", nonlinearity = "5e-8 * (state^4 - (290 * T)^4) / (T^3 * L)" }}
default.neumann = 0
"""


@pytest.mark.long
@pytest.mark.parametrize(("dim", "length", "degree", "ranks"), [(2, 1, 1, 1), (2, 1e-3, 1e2, 2), (3, 1e2, 1e-4, 2)])
@pytest.mark.sampled
def test_a_slab_that_loses_by_convection_and_radiation(dim, length, degree, ranks, tmp_path):
    shape = "unit-square" if dim == 2 else "unit-cube"
    (path := tmp_path / "slab.toml").write_text(SLAB.format(length=length, degree=degree, shape=shape))
    summary = solved(path, tmp_path / "out", "--max-levels=1", ranks=ranks)
    cold = degree * brentq(lambda t: 3 * (t - 290) + 5e-8 * (t**4 - 290**4) - 400, 290, 1000)
    hot = cold + 200 * degree
    unit = degree * length ** (dim - 2)
    entries = {entry["name"]: entry for entry in summary["balance"]}
    flows = {name: entry["inflow"] / unit for name, entry in entries.items() if entry["inflow"]}
    assert flows == pytest.approx({"left": 100, "control": 300, "right": -400})
    assert [entries["right"][key] for key in ("lowest", "highest")] == pytest.approx([cold, cold])
    assert [entries["top"][key] for key in ("lowest", "highest", "condition")] == pytest.approx(
        [cold, hot, "insulated"]
    )
    assert [entries["left"][key] for key in ("size", "geometry_size")] == pytest.approx([length ** (dim - 1)] * 2)
    assert summary["state"]["highest"]["value"] == pytest.approx(hot) and summary["state"]["highest"]["at"][0] == 0
    lowest = summary["misfits"][0]["lowest"]
    assert [lowest["value"], lowest["at"][0]] == pytest.approx([cold - 400 * degree, length])


@pytest.mark.parametrize("dim", [2, long(3)])
def test_dirichlet_sides_that_meet_share_their_vertices_rightly(dim):
    """For a linear state the flux is −A ∇y. The mesh is Firedrake's own, whose sides have only numbers."""
    mesh = fd.UnitSquareMesh(3, 5) if dim == 2 else fd.UnitCubeMesh(2, 3, 2)
    matrix = [[2, 1], [1, 3]] if dim == 2 else [[2, 1, 0], [1, 3, 0], [0, 0, 1]]
    sides = {tag: {"dirichlet": "x + 10 * y"} for tag in (1, 2, 3, "default")}
    solution = fs.solve(fs.Problem(**NO_CONTROL, diffusion=matrix, boundary=sides), mesh)
    expected = {"1": -12, "2": 12, "3": -31, "default": 31, "source": 0, "control": 0}
    assert inflows(solution.balance) == pytest.approx(expected, abs=1e-9)


def test_a_fin_with_a_source():
    sides = {"left": {"dirichlet": 5}} | INSULATED
    problem = fs.Problem(**NO_CONTROL, reaction=4, source=8, boundary=sides)
    solution = fs.solve(problem, fs.make_mesh("unit-square", maxh=0.02))
    drawn = 3 * 2 * tanh(2)
    flows = inflows(solution.balance)
    assert [flows["left"], flows["source"], flows["reaction"]] == pytest.approx([drawn, 8, -8 - drawn], rel=1e-3)
    assert solution.extremes["lowest"]["value"] == pytest.approx(2 + 3 / cosh(2), rel=1e-3)
    assert solution.misfits[0]["highest"]["value"] == pytest.approx(5)


@pytest.mark.long
def test_a_flow_and_a_nonlinear_loss():
    """The state is exp(x), and it loses 2 state^3."""
    sides = {"left": {"dirichlet": 1}, "right": {"neumann": exp(1)}} | INSULATED
    source = "4 * exp(x) + 2 * exp(3 * x)"
    problem = fs.Problem(**NO_CONTROL, velocity=[5, 0], nonlinearity="2 * state^3", source=source, boundary=sides)
    balance = fs.solve(problem, fs.make_mesh("unit-square", maxh=0.02)).balance
    flows = inflows(balance)
    expected = [-1, -5 * (exp(1) - 1), -4 / 3 * exp(1.5) * sinh(1.5)]
    assert [flows["left"], flows["velocity"], flows["nonlinearity"]] == pytest.approx(expected, rel=2e-3)
    assert_closes(balance)


@pytest.mark.long
def test_an_inner_dirichlet_side_takes_from_both_of_its_banks():
    grid = fd.UnitSquareMesh(4, 4)
    x = fd.SpatialCoordinate(grid)[0]
    line = fd.Function(fd.FunctionSpace(grid, "HDiv Trace", 0)).interpolate(fd.conditional(abs(x - 0.25) < 1e-9, 1, 0))
    problem = fs.Problem(**NO_CONTROL, source=3, boundary={7: {"dirichlet": 0}} | INSULATED)
    inner = fs.solve(problem, fd.RelabeledMesh(grid, [line], [7])).balance[0]
    assert [inner["name"], inner["size"], inner["inflow"]] == pytest.approx(["7", 1, -3])


@pytest.mark.long
@pytest.mark.parametrize("name", examples())
@pytest.mark.sampled(2)
def test_a_built_in_example_closes_and_raises_no_alarm(name, tmp_path):
    assert not codes(solved(name, tmp_path, "--max-levels=2")) - {"shape"}


DISC = f"""
domain = {{ file = '{CASES / "disc.in2d"}', boundaries.circle = "x < 2" }}
problem = {{ alpha = 1, beta = 0, target = 0, source = 1, lower = 0 }}
boundary.circle.robin = 2
"""


@pytest.mark.parametrize(("dim", "ranks"), [(2, 1), long(2, 2), long(3, 1), long(3, 2)])
@pytest.mark.sampled
def test_a_face_whose_area_is_off(dim, ranks, tmp_path):
    (disc := tmp_path / "disc.toml").write_text(DISC)
    problem, name, size = (disc, "circle", 2 * pi) if dim == 2 else (CASES / "wafer.toml", "foot", pi * 0.02**2)
    summary = solved(problem, tmp_path / "out", "--alpha=1e-11", "--max-levels=1", ranks=ranks)
    (entry,) = (entry for entry in summary["balance"] if entry["name"] == name)
    assert entry["geometry_size"] == pytest.approx(size, rel=2e-3) and entry["size"] < 0.99 * size
    assert any(each["code"] == "shape" and f"boundary {name} " in each["message"] for each in summary["warnings"])
    assert not summary["verdict"]["settled"]


def test_check_shows_conditions_loads_and_sensors(capsys):
    assert call("check", CASES / "board.toml", "--set=boundary.2.robin=10", "--set=boundary.2.neumann=250") == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    wanted = ["2 2 0.1 0.1 loses 10 * (state - 25)", "default 1, 3, 4 0.42 0.42 insulated"]
    wanted += ["source 8", "neumann on 2 25", "12 (0.14, 0.08) 29.06 1"]
    assert set(wanted) <= set(lines)
