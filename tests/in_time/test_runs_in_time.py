"""Runs in time: their files, their report, resuming, sweeps, and layouts."""

import json
import os
import re
import signal
import tomllib

import ezdxf
import numpy as np
import pytest
from layout_cases import solved, summary_of, write
from model_cases import CASES
from reports.browsing import PHONE, browser, opened, rows_of
from running import call
from support import assert_same_history, cli, history, table
from time_cases import assert_closes_in_time

import firedrake_sparse as fs
from firedrake_sparse.solvers.in_time.dual_newton import DualNewton

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore:The answer has not settled")]
NAME = "=<b>left</b>"


def plate(dim=2, **problem):
    """A plate that is warmed to 60 °C in a minute."""
    boxes = {NAME: (0, 0.03), "right": (0.06, 0.1)}
    regions = {name: {"box": [[a, *[0] * (dim - 1)], [b, *[0.1] * (dim - 1)]]} for name, (a, b) in boxes.items()}
    return {
        "units": {"length": "m", "state": "°C", "power": "W", "time": "s"},
        "domain": {"shape": "unit-square" if dim == 2 else "unit-cube", "scale": 0.1, "regions": regions},
        "problem": {"diffusion": 200, "capacity": 2.4e6, "target": 60} | problem,
        "boundary": {"default": {"convection": {"h": 50, "ambient": {"t": [0, 20, 20, 60], "value": [20, 20, 0, 0]}}}},
        "probes": {"middle": [0.05] * dim},
        "time": {"end": 60, "initial": 20, "observe": [40, 60]},
    }


def with_heaters(dim=2):
    actuators = {name: {"region": name, "lower": 0, "upper": 2e4 * 0.1 ** (dim - 2)} for name in (NAME, "right")}
    return plate(dim) | {"actuators": actuators, "limits": {"hot": {"upper": 63}}}


FREE = {"alpha": 1e-11, "beta": 1e-4, "lower": 0, "upper": 5e6}


def energy_of(out, name):
    return next(flow["energy"] for flow in summary_of(out)["balance"] if flow["name"] == name)


def test_a_run_gives_its_schedule_its_curves_and_its_series(tmp_path, capsys):
    out = solved(tmp_path, **with_heaters(), adapt={"max_dofs": 3000}, output={"report": True, "fields": "last"})
    summary = summary_of(out)
    assert_closes_in_time(summary["balance"], 60)
    schedule, curves = table(out / "schedule.csv"), table(out / "curves.csv")
    assert schedule[0].keys() == {"start", "end", "right", f"'{NAME}"}
    assert [row["end"] for row in schedule] == [row["time"] for row in curves[1:]]
    assert {20, 40, 60} <= {row["end"] for row in schedule}
    for row in table(out / "actuators.csv"):
        assert row["total"] == max(step[row["name"]] for step in schedule)
        assert row["energy"] == pytest.approx(
            sum((step["end"] - step["start"]) * step[row["name"]] for step in schedule)
        )
    # Warming the plate by 40 K takes 960 kJ for each metre.
    assert -energy_of(out, "stored") == pytest.approx(9.6e5, rel=0.01)
    assert (
        curves[0]["probes.middle"] == pytest.approx(20) and curves[-1]["probes.middle"] == summary["probes"]["middle"]
    )
    assert summary["state"]["highest"]["value"] == max(row["highest"] for row in curves) == pytest.approx(63, abs=0.01)
    assert summary["limits"][0]["met"] and 0 < summary["limits"][0]["time"] < 60
    times = re.findall(r'timestep="([^"]*)"', (out / "solution" / "time.pvd").read_text())
    assert list(map(float, times)) == [row["time"] for row in curves]
    assert re.search(r"rating \S+ W/m  energy \S+ J/m", capsys.readouterr().out)

    with browser() as chrome:
        with opened(chrome, out / "report.html") as tab:
            assert tab.locator("#curves img").is_visible() and "over the run (J/m)" in rows_of(tab, "balance")[0]
            assert {row["name"] for row in rows_of(tab, "time-1")} == {"right", NAME}
        with opened(chrome, out / "report.html", PHONE) as phone:
            assert phone.locator("#time-1").is_visible()
    stored = fs.load(out).solution
    assert stored.schedule["right"].tolist() == [row["right"] for row in schedule]
    assert [flow["energy"] for flow in stored.balance] == pytest.approx([flow["energy"] for flow in summary["balance"]])


@pytest.mark.parametrize(
    ("tables", "command", "adapt"),
    [
        (plate(**FREE), "solve", {"scheme": "p1"}),
        (with_heaters(3), "solve", {"subdivisions": 1}),
        (plate(source="1e6 * (t < 30)"), "simulate", {}),
    ],
)
@pytest.mark.sampled
def test_a_run_resumed_on_two_ranks_is_the_whole_one(tables, command, adapt, tmp_path):
    file = write(tmp_path, **tables, adapt={"max_dofs": 1e5} | adapt)
    assert call(command, file, "--out", tmp_path / "whole", "--max-levels", 2) == 0
    assert call(command, file, "--out", tmp_path / "parts", "--max-levels", 1) == 0
    cli(command, file, "--out", tmp_path / "parts", "--max-levels", 2, "--resume", ranks=2)
    assert_same_history(history(tmp_path / "parts"), history(tmp_path / "whole"), rel=1e-3)
    whole, parts = (
        np.array([list(row.values()) for row in table(tmp_path / name / "curves.csv")]) for name in ("whole", "parts")
    )
    assert parts == pytest.approx(whole, abs=0.01)


def test_one_schedule_for_each_actuator_does_no_better_than_the_free_control(tmp_path):
    tables = plate(**FREE | {"target": "20 + t * (1 + sin(30 * x - t / 15)) / 2", "beta": 1e-6})
    tables["time"] = {"end": 60, "initial": 20, "steps": 6}
    out = solved(tmp_path, **tables, adapt={"max_levels": 2}, output={"report": True})
    summary = summary_of(out)
    (free,), (buildable,) = summary["misfits"], summary["time"]["one_schedule"]["misfits"]
    assert 1.2 * free["rms"] < buildable["rms"] < free["uncontrolled_rms"]
    assert table(out / "one-schedule.csv")[0].keys() == table(out / "schedule.csv")[0].keys()
    assert "With one schedule for each actuator" in (out / "report.html").read_text()


def test_a_run_that_is_stopped_inside_a_solve_keeps_its_levels(tmp_path, monkeypatch, capfd):
    def interrupted(newton, response):
        if (tmp_path / "out" / "history.csv").exists():
            os.kill(os.getpid(), signal.SIGTERM)
        return move_to(newton, response)

    move_to = DualNewton._move_to
    monkeypatch.setattr(DualNewton, "_move_to", interrupted)
    assert call("solve", write(tmp_path, **plate(**FREE)), "--out", tmp_path / "out") == 75
    assert (summary_of(tmp_path / "out")["stop_reason"], len(history(tmp_path / "out"))) == ("SIGTERM", 1)
    assert "PETSC ERROR" not in capfd.readouterr().err


def test_an_even_control_loses_nothing_by_one_schedule(tmp_path):
    tables = plate(**FREE) | {"boundary": {"default": {"neumann": 0}}}
    tables["time"]["steps"] = 6
    summary = summary_of(solved(tmp_path, **tables, adapt={"max_levels": 1}))
    (free,), (buildable,) = (each["schedule"].values() for each in (summary["time"], summary["time"]["one_schedule"]))
    assert buildable == pytest.approx(free, rel=1e-3, abs=1)


@pytest.mark.parametrize(("dim", "scheme", "solver"), [(2, "p1", "iterative"), (3, "p0", "direct")])
@pytest.mark.sampled
def test_a_flux_brings_the_energy_that_a_sensor_asks_for(dim, scheme, solver, tmp_path):
    tables = plate(dim, alpha=1e-14, budget=1e9, sparsity="l1", lower=0, control_boundary="foot", diffusion=1e6)
    del tables["problem"]["target"]
    tables["problem"]["sensors"] = [[*[0.05] * dim, "20 + t / 2"]]
    tables["domain"]["boundaries"] = {"foot": "y == 0"}
    tables |= {"boundary": {"default": {"neumann": 0}}, "time": {"end": 60, "initial": 20}}
    keys = {"adapt": {"max_levels": 2, "scheme": scheme}, "solver": {"kind": solver}}
    out = solved(tmp_path, **tables, **keys, output={"report": True, "fields": "last"})
    time = summary_of(out)["time"]
    for (totals,) in (time["schedule"].values(), time["one_schedule"]["schedule"].values()):
        assert totals == pytest.approx(np.full(len(totals), 1.2e6 * 0.1**dim), rel=2e-3)


def test_limits_that_cannot_be_kept_say_by_how_much(tmp_path):
    tables = plate(target=100) | {
        "boundary": {"default": {"neumann": 0}},
        "actuators": {"all": {"lower": 0, "upper": 1e4}},
    }
    # At full power it gains 25 K.
    with pytest.raises(fs.LimitsError, match="limits.warm is 15 °C below its lower bound .* at t = 60 s"):
        solved(tmp_path, **tables, limits={"warm": {"lower": "20 + 2 * t / 3"}}, adapt={"max_levels": 1})
    assert [row["all"] for row in table(tmp_path / "out" / "schedule.csv")][-1] == pytest.approx(1e4, rel=1e-3)


def test_check_shows_the_time_and_a_sweep_varies_it(tmp_path, capsys):
    file = write(tmp_path, **plate(source=2.4e6) | {"boundary": {"default": {"neumann": 0}}}, adapt={"max_levels": 1})
    assert call("check", file) == 0
    assert "The body stores 24000 J/m for each unit" in capsys.readouterr().out
    sweep = tmp_path / "sweep.toml"
    sweep.write_text('problem = "input.toml"\ncommand = "simulate"\n[grid]\n"time.end" = [60, 90]\n')
    assert call("sweep", sweep, "--out", tmp_path / "sweep") == 0
    assert [row["probes.middle"] for row in table(tmp_path / "sweep" / "sweep.csv")] == pytest.approx([80, 110])


def assert_simulates_alike(out, kelvins, **keys):
    again = out.parent / "again"
    fs.simulate(out / "layout.toml", out=again, set=keys)
    ours, theirs = (json.loads((each / "summary.json").read_text()) for each in (out, again))
    for figures in (lambda each: each["state"]["highest"]["value"], lambda each: each["misfits"][0]["worst"]):
        assert figures(theirs) == pytest.approx(figures(ours), abs=kelvins)


@pytest.mark.parametrize("layout", [{"count": 2, "shape": {"disc": 0.02}, "lower": 0}, {"zones": 2}])
@pytest.mark.sampled
def test_a_layout_serves_one_place_early_and_another_late(layout, tmp_path):
    tables = plate(diffusion=5, **({"lower": 0} if "zones" in layout else {}))
    first, second = (f"exp(-((x - {x})^2 + (y - 0.05)^2) / 2e-4)" for x in (0.025, 0.075))
    tables["problem"]["target"] = f"20 + 9 * (t < 30) * {first} + 20 * (t > 30) * {second}"
    tables |= {"time": {"end": 60, "initial": 20}, "boundary": {"default": {"dirichlet": 20}}}
    del tables["domain"]["regions"]
    out = solved(tmp_path, **tables, layout=layout, adapt={"max_dofs": 4000})
    (misfit,) = summary_of(out)["misfits"]
    assert misfit["rms"] < 0.7 * misfit["uncontrolled_rms"]
    if "count" in layout:
        late, early = table(out / "actuators.csv")
        assert [early["x"], early["y"], late["x"], late["y"]] == pytest.approx([0.025, 0.05, 0.075, 0.05], abs=0.002)
        first = table(out / "schedule.csv")[0]
        assert first[early["name"]] > 5 * first[late["name"]]
    assert_simulates_alike(out, 0.3)


@pytest.mark.study
def test_the_moulds_cartridges_warm_it_in_ten_minutes(tmp_path):
    tables = tomllib.loads((CASES / "mould-warm-up.toml").read_text())
    tables["domain"]["file"] = str(CASES / tables["domain"]["file"])
    out = solved(tmp_path, **tables, adapt={"max_dofs": 1e5})
    summary = summary_of(out)
    assert_closes_in_time(summary["balance"], 600)
    assert summary["limits"][0]["met"] and summary["misfits"][0]["worst"] < 20
    assert len(ezdxf.readfile(out / "actuators.dxf").modelspace().query("CIRCLE")) >= 6
    assert_simulates_alike(out, 1, **{"adapt.max_dofs": 5e4})  # A simulation has half the unknowns.
