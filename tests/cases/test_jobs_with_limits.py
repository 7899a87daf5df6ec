"""Limits and cases on real parts."""

import tomllib

import pytest
from layout_cases import solved, summary_of
from model_cases import CASES, inflows
from support import table

import firedrake_sparse as fs

pytestmark = pytest.mark.long
FREE_KEYS = ("lower", "upper", "alpha", "beta")


def tables_of(name, max_dofs):
    tables = tomllib.loads((CASES / f"{name}.toml").read_text())
    tables["domain"]["file"] = str(CASES / tables["domain"]["file"])
    return tables | {"adapt": {"max_dofs": max_dofs}}


def test_the_tray_keeps_its_band_in_both_cases_with_a_free_control(tmp_path):
    cold, hot = summary_of(solved(tmp_path, **tables_of("tray-cases", 1.6e4)))["cases"]
    # The fin formula gives 46.1 W for a rise of 40 K. The hot case has a rise of 15 K, and a load of 8 W.
    powers = [inflows(case["balance"])["control"] for case in (cold, hot)]
    assert powers == pytest.approx([46.1, 46.1 * 15 / 40 - 8], rel=0.02)
    assert cold["limits"][0]["met"] and hot["limits"][0]["met"]


@pytest.mark.study
def test_four_rectangles_keep_the_trays_band_in_the_hot_case_alone(tmp_path):
    # Even without a limit, the cold case is 4.2 K off at best.
    tables = tables_of("tray-cases", 3e4)
    tables["problem"] = {key: value for key, value in tables["problem"].items() if key not in FREE_KEYS}
    tables["layout"] = {"count": 4, "shape": {"rectangle": [0.025, 0.05]}, "lower": 0}
    del tables["domain"]["maxh"]
    with pytest.raises(fs.LimitsError, match="limits.band .* in the case cold"):
        solved(tmp_path, **tables, output={"report": True})
    cold, hot = summary_of(tmp_path / "out")["cases"]
    assert -2.5 < cold["limits"][0]["margin"] < -2 and hot["limits"][0]["met"]
    assert [row["deciding_case"] for row in table(tmp_path / "out" / "actuators.csv")] == ["cold"] * 4
    assert (tmp_path / "out" / "actuators.dxf").exists()


@pytest.mark.study
def test_the_wafer_takes_the_least_power_that_keeps_its_band(tmp_path):
    tables = tables_of("wafer-zones", 2e4)
    tables["problem"] = {key: tables["problem"][key] for key in ("control_boundary", "lower", "upper", "diffusion")}
    tables["layout"] = {"zones": 2}
    summary = summary_of(
        solved(tmp_path, **tables, limits={"band": {"boundary": "wafer", "lower": 199.5, "upper": 200.5}})
    )
    # It loses 444 W at 200 °C.
    assert summary["last_level"]["control_l1"] == pytest.approx(444, rel=0.005)
    assert summary["limits"][0]["met"] and summary["limits"][0]["lowest"] == pytest.approx(199.5)


@pytest.mark.study
def test_the_moulds_cartridges_are_held_back_by_a_limit(tmp_path):
    tables = tables_of("mould-cartridges", 2e4)
    del tables["layout"]
    bores = {
        f"bore_{x}": {"cylinder": {"from": [x / 1e3, 0, 0.038], "to": [x / 1e3, 0.1, 0.038], "diameter": 0.01}}
        for x in (55, 145)
    }
    tables["domain"]["regions"] = bores
    tables["actuators"] = {name: {"region": name, "lower": 0} for name in bores}
    free = summary_of(solved(tmp_path, **tables, limits={"hot": {"upper": 250}}))
    held = summary_of(solved(tmp_path, **tables, limits={"hot": {"upper": 205}}))
    assert 250 > free["state"]["highest"]["value"] > 205 == pytest.approx(held["state"]["highest"]["value"])
    assert held["limits"][0]["met"] and held["misfits"][0]["worst"] > free["misfits"][0]["worst"]
