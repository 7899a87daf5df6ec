"""Layouts on real parts, against those that were chosen without a search."""

import tomllib

import pytest
import shapely
from layout_cases import assert_simulates_alike, drawn, solved, summary_of, totals_of
from model_cases import CASES, assert_closes
from netgen import occ
from support import table

import firedrake_sparse as fs

pytestmark = pytest.mark.long
NO_REPORT = {"output.report": False}


def job(name, directory):
    """The run's directory and its worst misfit."""
    out = directory / "job"
    fs.run(CASES / f"{name}.toml", out, set={"output.fields": "none"})
    summary = summary_of(out)
    assert_closes(summary["balance"])
    assert summary["layout"]["bound"] < summary["misfits"][0]["rms"] and (out / "drawing.png").exists()
    return out, summary["misfits"][0]["worst"]


@pytest.mark.study
def test_one_zone_under_a_radiating_plate_is_no_worse_than_an_even_foil(tmp_path):
    """The cold plate hardly radiates, so that there half of the foil would seem enough."""
    plate = occ.Cylinder((0, 0, 0), occ.Z, 118, 13)
    foot = occ.Cylinder((0, 0, -65), occ.Z, 23, 65) - occ.Cylinder((0, 0, -66), occ.Z, 16, 67)
    plate.solids.name = "plate"
    foot.solids.name = "foot"
    occ.Glue([plate, foot]).WriteStep(str(tmp_path / "plate.step"))
    faces = {"top": "z == 0.013", "under": "z == 0 and x^2 + y^2 >= 0.023^2", "base": "z == -0.065"}
    tables = {
        "units": {"length": "m", "state": "°C", "power": "W"},
        "domain": {"file": "plate.step", "boundaries": faces},
        "problem": {"diffusion": {"plate": 155, "foot": 16}, "target": 240, "observation_boundary": "top"},
        "boundary": {
            "base": {"dirichlet": 35},
            "under": {"radiation": {"emissivity": 0.15, "ambient": 30}},
            "default": {"convection": {"h": 5, "ambient": 30}, "radiation": {"emissivity": 0.65, "ambient": 30}},
        },
        "adapt": {"max_dofs": 2e4},
    }
    tables["problem"]["misfit"] = "worst"
    even = summary_of(solved(tmp_path, **tables, actuators={"foil": {"boundary": "under", "lower": 0, "upper": 500}}))
    tables["problem"] |= {"control_boundary": "under", "lower": 0, "upper": 1.2e4}
    zoned = summary_of(solved(tmp_path, **tables, layout={"zones": 1}))
    assert zoned["misfits"][0]["worst"] < 1.1 * even["misfits"][0]["worst"]


@pytest.mark.study
def test_the_wafer_keeps_its_band_with_three_zones(tmp_path):
    out, worst = job("wafer-zones", tmp_path)
    rows = table(out / "actuators.csv")
    assert worst <= 0.3 and len(rows) <= 3
    # That is what the plate loses at 200 °C.
    assert sum(row["total"] for row in rows) == pytest.approx(444, rel=0.01)
    # A mesh's round faces are a little too small, so that it loses less, and all of it is warmer by that share
    # of its rise over the air. That exceeds 2% of so small a misfit, and differs from mesh to mesh.
    again = fs.simulate(out / "layout.toml", out=tmp_path / "again", set=NO_REPORT).solution
    (top,) = (flow for flow in summary_of(out)["balance"] if flow["name"] == "top")
    assert again.misfits[0]["worst"] == pytest.approx(worst, abs=178 * (1 - top["size"] / top["geometry_size"]))
    assert again.misfits[0]["worst"] <= 0.3
    layers = drawn(out)
    for row in rows:
        assert layers[row["name"]].area == pytest.approx(row["size"], rel=0.01)
        assert row["total"] <= 5e4 * layers[row["name"]].area


@pytest.mark.study
def test_the_moulds_cartridges_beat_a_guess(tmp_path):
    out, worst = job("mould-cartridges", tmp_path)
    assert_simulates_alike(out, **NO_REPORT)
    tables = tomllib.loads((CASES / "mould-cartridges.toml").read_text())
    del tables["layout"]
    centres = [(0.03, 0.062), (0.055, 0.038), (0.085, 0.038), (0.115, 0.038), (0.145, 0.038), (0.17, 0.062)]
    bores = [{"cylinder": {"from": [x, 0, z], "to": [x, 0.1, z], "diameter": 0.01}} for x, z in centres]
    regions = {f"bore_{index}": bore for index, bore in enumerate(bores)}
    tables["domain"] |= {"file": str(CASES / "mould.step"), "regions": regions}
    tables["actuators"] = {name: {"region": name, "lower": 0, "upper": 400} for name in regions}
    tables["adapt"]["max_dofs"] = 1e5
    assert worst < summary_of(solved(tmp_path, **tables))["misfits"][0]["worst"]
    layers = drawn(out)
    front = layers.pop("part")
    cavity = shapely.box(0.05, 0.06, 0.15, 0.08)
    channels = shapely.box(0, 0.011, 0.2, 0.019)
    for bore in layers.values():
        assert front.contains_properly(bore) and min(bore.distance(cavity), bore.distance(channels)) >= 0.008
    assert len(layers) <= 6 and max(totals_of(out).values()) <= 400


@pytest.mark.study
def test_the_trays_rectangles_beat_a_guess(tmp_path):
    out, worst = job("tray-rectangles", tmp_path)
    assert_simulates_alike(out, **NO_REPORT)
    # Finite volumes give that for hand.toml.
    assert worst < 6.37
    assert [row["size"] for row in table(out / "actuators.csv")] == pytest.approx([0.025 * 0.05] * 4)
