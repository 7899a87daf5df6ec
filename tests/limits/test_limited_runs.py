"""Limits on the command line: pass or fail, refusals, resuming, sweeps and reports."""

import pytest
import tomli_w
from layout_cases import summary_of, write
from limit_cases import ENDS, rod
from model_cases import codes
from running import call
from support import assert_same_history, history, table

import firedrake_sparse as fs

LEAST = {"domain": rod(), "boundary": ENDS, "problem": {"alpha": 1, "beta": 0, "upper": 20}}
WARM = {"warm": {"region": "middle", "lower": 1}}
REPORT = {"report": True, "fields": "last"}


def test_simulate_shows_each_margin_and_warns_of_a_failure(tmp_path, capsys):
    # The state is 4 x (1 − x).
    limits = {"warm": {"region": "middle", "lower": 0.9, "upper": 1.2}, "hot": {"upper": "0.75 + 0 * x"}}
    tables = LEAST | {"problem": {"source": 8}, "limits": limits, "units": {"state": "K"}, "output": REPORT}
    assert call("simulate", write(tmp_path, **tables), "--out", tmp_path / "out") == 0
    summary = summary_of(tmp_path / "out")
    warm, hot = summary["limits"]
    assert (warm["met"], warm["side"], hot["met"], hot["side"]) == (True, "lower", False, "upper")
    figures = warm["lowest"], warm["highest"], warm["margin"], hot["margin"]
    assert figures == pytest.approx((0.96, 1, 0.06, -0.25), abs=1e-3)
    assert hot["at"][0] == pytest.approx(0.5, abs=0.02) and codes(summary) == {"limit"}
    said = capsys.readouterr().out
    assert "Limit warm: met" in said and "Limit hot: NOT MET" in said and "0.25 K above its upper bound" in said
    assert "NOT MET" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.long
def test_a_run_that_cannot_keep_its_limits_fails_and_keeps_its_result(tmp_path, capsys):
    out = tmp_path / "out"
    path = write(tmp_path, **LEAST, limits=WARM, output=REPORT, adapt={"max_dofs": 2000})
    for flags in ([], ["--resume"]):
        assert call("solve", path, "--out", out, "--set=problem.upper=1", *flags) == 3
        said = capsys.readouterr()
        assert "limits.warm is 0.88 below" in said.err and "NOT MET" in said.out and "Finished" not in said.out
        summary = summary_of(out)
        assert (summary["status"], summary["stop_reason"]) == ("failed", "limits")
        assert summary["balance"] and not summary["limits"][0]["met"]
    assert "NOT MET" in (out / "report.html").read_text() and (out / "solution.pvd").exists()
    assert fs.load(out).solution.limits[0]["lowest"] == pytest.approx(0.12, abs=1e-3)


def test_a_resumed_run_is_the_whole_one(tmp_path):
    path = write(tmp_path, **LEAST, limits=WARM, adapt={"marking": "maximum"})
    assert call("solve", path, "--out", tmp_path / "whole", "--max-levels=5") == 0
    assert call("solve", path, "--out", tmp_path / "parts", "--max-levels=3") == 0
    assert call("solve", path, "--out", tmp_path / "parts", "--max-levels=5", "--resume") == 0
    assert_same_history(history(tmp_path / "parts"), history(tmp_path / "whole"), rel=1e-6)
    assert call("solve", path, "--out", tmp_path / "parts", "--set=limits.warm.lower=2", "--resume") == 2


@pytest.mark.long
def test_a_sweep_over_a_limit_says_which_cases_keep_it(tmp_path):
    write(tmp_path, **LEAST, limits=WARM, adapt={"max_dofs": 2000})
    sweep = tmp_path / "sweep.toml"
    sweep.write_text(tomli_w.dumps({"problem": "input.toml", "grid": {"limits.warm.lower": [0.5, 1, 9]}}))
    assert call("sweep", sweep, "--out", tmp_path / "out") == 3
    half, whole, beyond = table(tmp_path / "out" / "sweep.csv")
    assert [row["status"] for row in (half, whole, beyond)] == ["finished", "finished", "failed"]
    assert whole["control_l1"] == pytest.approx(2 * half["control_l1"], rel=0.01)
    assert beyond["limits.warm.margin"] == pytest.approx(20 * 0.12 - 9, abs=0.02)
    assert call("report", tmp_path / "out") == 0
    assert "margin of warm" in (tmp_path / "out" / "report.html").read_text()


def test_check_shows_the_limits_as_they_were_read(tmp_path, capsys):
    limits = WARM | {"rim": {"boundary": "ends", "upper": "3 + y"}}
    assert call("check", write(tmp_path, **LEAST, limits=limits)) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["warm", "in", "middle", "1", "none"] in lines and ["rim", "on", "ends", "none", "3", "to", "4"] in lines


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"limits": {"a": {"region": "middle"}}}, "limits.a: needs lower, upper or both"),
        ({"limits": {"a": {"region": "middle", "boundary": "ends", "lower": 0}}}, "either region or boundary"),
        ({"limits": {"a": {"region": [], "lower": 0}}}, "limits.a.*empty"),
        ({"limits": {"a": {"lower": 2, "upper": 2}}}, "limits.a.lower: must be less than upper, 2"),
        ({"limits": {"a": {"lower": "4 * x", "upper": 2}}}, "limits.a.lower: must be less than upper, but"),
        ({"limits": {"a": {"upper": "log(x - 0.5)"}}}, "limits.a.upper: is not finite"),
        ({"limits": {"a": {"upper": "state"}}}, "limits.a.upper"),
        ({"limits": {"a": {"region": "midle", "lower": 0}}}, "limits.a.region.*middle"),
        ({"limits": {"a": {"most": 0}}}, "limits.a.most: unknown key"),
        ({"limits": {}}, "target: is required"),
        ({"problem": {"alpha": 0, "beta": 0, "lower": 0, "upper": 1}}, "For the least power, give beta = 1"),
        ({"problem": {"alpha": 1, "beta": 0, "observation_region": "middle"}}, "target: is required"),
        ({"problem": {"alpha": 1, "beta": 1, "beta_weight": "sensitivity"}}, "sensitivity needs a target"),
        ({"problem": {"misfit": "worst"}, "actuators": {"a": {}}}, "misfit: needs a target"),
        ({"exact": {"state": 0, "adjoint": 0}}, "limits: cannot be used with exact"),
        ({"adapt": {"control_rtol": 0.1}}, r"control_rtol: cannot be used with \[limits\]"),
        ({"adapt": {"indicator": "control"}}, r"cannot be used with \[limits\]"),
    ],
)
def test_a_faulty_limit_is_refused_by_name(tmp_path, tables, message):
    with pytest.raises(fs.InputError, match=message):
        fs.run(write(tmp_path, **LEAST | {"limits": WARM} | tables), tmp_path / "out")
    assert not (tmp_path / "out").exists()
