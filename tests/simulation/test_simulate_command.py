"""`simulate` on the command line: its outputs, resuming, sweeps and refusals."""

import json

import numpy as np
import pytest
from model_cases import CASES, QUIET, assert_closes, inflows
from running import call
from support import assert_same_history, cli, history, table

import firedrake_sparse as fs

# The state is 20 + power / 10 + power (1 − x) / 2.
WALL = """
[units]
length = "m"
state = "°C"
power = "W"

[parameters]
power = 30

[domain]
shape = "unit-square"

[problem]
diffusion = 2

[boundary]
right.convection = { h = 10, ambient = 20 }
default.neumann = 0

[loads.lamp]
boundary = "left"
total = "power"

[probes]
middle = [0.5, 0.3]

[adapt]
max_dofs = 300

[output]
report = false
"""
CONTROL = "--alpha=1e-3", "--beta=1e-3", "--set=problem.target=40"


@pytest.fixture
def wall(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "wall.toml").write_text(WALL, encoding="utf-8")
    return tmp_path / "wall.toml"


def summary_of(out):
    return json.loads((out / "summary.json").read_text())


def test_a_simulation_reports_its_probes_balance_and_verdict(wall, tmp_path, capsys):
    assert call("check", wall) == 0
    assert "Run it with simulate" in capsys.readouterr().out
    assert call("simulate", wall) == 0
    said = capsys.readouterr().out
    assert "middle" in said and "30.5" in said and "has settled: the probes changed by" in said
    assert "actuator" not in said
    summary = summary_of(tmp_path / "wall-simulation")
    assert summary["command"] == "simulate" and summary["misfits"] == [] and summary["warnings"] == []
    assert summary["probes"] == pytest.approx({"middle": 30.5})
    flows = inflows(summary["balance"])
    assert (flows["lamp"], flows["right"], flows["left"]) == pytest.approx((30, -30, 0)) and "control" not in flows
    assert not (tmp_path / "wall-simulation" / "actuators.csv").exists()
    stored = fs.load(tmp_path / "wall-simulation").solution
    assert stored.probes == pytest.approx({"middle": 30.5})
    with pytest.raises(fs.InputError, match="has no free control"):
        fs.estimate_control_error(stored)
    wall.write_text(WALL.replace("[problem]\ndiffusion = 2", ""), encoding="utf-8")
    assert call("check", wall) == 0


@pytest.mark.long
def test_a_problem_with_a_control_is_simulated_without_it_and_then_solved(wall, tmp_path):
    with pytest.warns(UserWarning, match="leaves the control off, and does not use problem.alpha, problem.beta"):
        run = fs.simulate(wall, set={"problem.alpha": 1, "problem.beta": 1, "problem.target": 40})
    (misfit,) = run.solution.misfits
    assert (misfit["rms"], misfit["worst"]) == pytest.approx((np.sqrt(9.5**2 + 15**2 / 12), 17))
    assert call("solve", wall, *CONTROL) == 0
    summary = summary_of(tmp_path / "wall-results")
    assert_closes(summary["balance"])
    assert inflows(summary["balance"])["lamp"] == pytest.approx(30) and inflows(summary["balance"])["control"] > 0
    assert summary["probes"]["middle"] > 35
    assert call("simulate", wall, "--out=wall-results", "--resume") == 2


@pytest.mark.long
@pytest.mark.study
def test_a_nonlinear_simulation_resumes_on_other_ranks(wall, tmp_path):
    flags = (
        "--set=problem.diffusion=1 + state / 20",
        "--set=boundary.top.radiation={ emissivity = 0.9, ambient = 5 }",
        "--max-dofs=4000",
        "--subdivisions=1",
    )
    assert call("simulate", wall, "--out=whole", *flags) == 0
    assert call("simulate", wall, "--out=parts", *flags, "--max-levels=2") == 0
    cli("simulate", "parts/problem.toml", "--out=parts", "--resume", "--max-levels=inf", ranks=2)
    assert_same_history(history(tmp_path / "parts"), history(tmp_path / "whole"), rel=1e-5)
    whole, parts = summary_of(tmp_path / "whole"), summary_of(tmp_path / "parts")
    assert_closes(parts["balance"])
    assert parts["verdict"] == whole["verdict"] and parts["subdivisions"] == 1 and parts["levels"] > 2


@pytest.mark.long
def test_a_sweep_of_simulations_lists_the_probes(wall, tmp_path, capsys):
    sweep = 'problem = "wall.toml"\ncommand = "simulate"\n[grid]\n"parameters.power" = [10, 50]\n'
    (tmp_path / "powers.toml").write_text(sweep)
    assert call("sweep", "powers.toml") == 0
    rows = table(tmp_path / "powers-results" / "sweep.csv")
    assert [row["probes.middle"] for row in rows] == pytest.approx([23.5, 37.5])
    assert [row["state_highest"] for row in rows] == pytest.approx([26, 50])
    (tmp_path / "powers.toml").write_text(sweep.replace("parameters.power", "problem.alpha"))
    assert call("sweep", "powers.toml", "--check") == 2
    assert "belongs to the control" in capsys.readouterr().err


@pytest.mark.long
@pytest.mark.study
def test_the_trays_four_heaters_as_loads_have_the_misfit_that_finite_volumes_give(tmp_path):
    assert call("simulate", CASES / "hand-as-loads.toml", "--out", tmp_path, "--max-dofs=3e4", *QUIET) == 0
    summary = summary_of(tmp_path)
    (misfit,) = summary["misfits"]
    assert (misfit["worst"], misfit["rms"]) == pytest.approx((6.37, 2.71), rel=0.02)
    assert_closes(summary["balance"])


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("probes.middle=[2, 0.5]", "probes.middle: the point, at (2, 0.5), is outside the domain"),
        ("probes.middle=[0.5, 0.5, 0]", "probes.middle: has 3 coordinates, but the domain is 2D"),
        ("probes.middle=3", "probes.middle: a point is"),
        ("loads.lamp.region=1", "loads.lamp: give either region or boundary"),
        ("loads.lamp.total=x", "loads.lamp.total: must be a number"),
        ("loads.lamp.boundary=lfet", "loads.lamp.boundary: "),
        ("boundary.left.dirichlet=3", "loads.lamp.boundary: lies where boundary.left fixes the state"),
        ("boundary.right.dirichlet=3", "boundary.right: give either dirichlet"),
        ("boundary.right.convection.h=-1", "boundary.right.convection.h: must be at least 0"),
        ("boundary.right.convection.h=y - 0.5", "boundary.right.convection: must be at least 0"),
        ("boundary.right.convection={ h = 1 }", "boundary.right.convection.ambient: is required"),
        ("boundary.right.convection.air=1", "boundary.right.convection.air: unknown key"),
        ("boundary.right.convection=10", "boundary.right.convection: must be a table"),
        ("boundary.top.radiation={ emissivity = 60, ambient = 20 }", "emissivity: must be from 0 to 1"),
        ("boundary.top.radiation={ emissivity = 1, ambient = -300 }", "below absolute zero"),
        ("problem.diffusion={ state = [5, 0], value = [1, 2] }", "diffusion.state: must rise"),
        ("problem.diffusion={ state = [0, 5], value = [1] }", "needs one value for each state"),
        ("problem.diffusion={ state = [0, 5], value = [1, 0] }", "diffusion.value: must be greater than 0"),
        ("problem.observation_boundary=top", "problem.target: is required"),
    ],
)
def test_a_fault_is_refused_by_its_key(assignment, message, wall, tmp_path, capsys):
    assert call("simulate", wall, f"--set={assignment}") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "wall-simulation").exists()


def test_what_needs_a_control_or_units_says_so(wall, capsys):
    assert call("solve", wall) == 2
    assert "For the state alone, use simulate" in capsys.readouterr().err
    radiation = {"top": fs.Boundary(radiation=fs.Radiation(emissivity=1, ambient=0))}
    faults = {
        "radiation: needs .units.": lambda: fs.Problem(boundary=radiation),
        "alpha: is required": lambda: fs.Problem(beta=1, target=0),
        "use simulate": lambda: fs.adapt(fs.Problem(), "unit-square"),
        "cannot be simulated": lambda: fs.Problem(exact={"state": 0, "adjoint": 0}),
        "control_tol: needs a free control": lambda: fs.simulate(fs.Problem(), "unit-square", control_tol=1),
        "out: needs a problem file": lambda: fs.simulate(fs.Problem(), "unit-square", out="here"),
        "Give a directory as out=": lambda: fs.simulate(wall, "here"),
    }
    for message, fault in faults.items():
        with pytest.raises(fs.InputError, match=message):
            fault()
