"""The first screen of a run's page."""

import io
import json
import shutil
from dataclasses import asdict, replace

import numpy as np
import pytest
from browsing import DESKTOP, PHONE, browser, opened, rows_of
from PIL import Image
from running import call
from support import table

from firedrake_sparse import plots
from firedrake_sparse.reports.answer import balance_table, trust
from firedrake_sparse.reports.labels import Labels
from firedrake_sparse.reports.pages import write_report
from firedrake_sparse.reports.solids import DrawnSurface
from firedrake_sparse.runs.answer import _misfit_line
from firedrake_sparse.storage.snapshot import read_snapshot, write_snapshot
from firedrake_sparse.storage.summary import Misfit
from firedrake_sparse.storage.writing import read_json, write_json

# The bounds force the control: 1e6 on a speck far smaller than a pixel, and −1 on a frame, whose centre is not in it.
PLATE = """
[domain]
polygon = [[0, 0], [2, 0], [2, 1], [0, 1]]
regions."=<b>speck</b>" = [[0.5, 0.5], [0.5005, 0.5], [0.5005, 0.5005], [0.5, 0.5005]]
regions.frame = [[1.2, 0.2], [1.8, 0.2], [1.8, 0.8], [1.2, 0.8], [1.2, 0.7], [1.7, 0.7], [1.7, 0.3], [1.2, 0.3]]

[problem]
alpha = 1
beta = 1e3
lower = "where(x < 1, 1e6, -2)"
upper = "where(x < 1, 2e6, -1)"
target = 0
control_region = ["=<b>speck</b>", "frame"]

[adapt]
max_levels = 1
"""


def assert_answer_is_on_first_screen(tab):
    for name in ("actuators", "power", "actuator-list", "closeness", "trust"):
        box = tab.locator(f"#{name}").bounding_box()
        assert 0 < box["height"] <= DESKTOP["viewport"]["height"] - box["y"], name
    assert tab.locator("#state").is_visible()
    assert not any(tab.locator(f"#{name}").is_visible() for name in ("adjoint", "mesh", "levels", "problem"))


@pytest.fixture(scope="module")
def plate(tmp_path_factory):
    (file := tmp_path_factory.mktemp("plate") / "plate.toml").write_text(PLATE)
    assert call("solve", file, "--out", file.parent / "out") == 0
    return file.parent / "out"


@pytest.mark.long
def test_the_first_screen_has_the_answer(plate):
    with browser() as chrome, opened(chrome, plate / "report.html") as tab:
        assert_answer_is_on_first_screen(tab)
        rows = [[row[name] for name in ("", "total", "extent", "region")] for row in rows_of(tab, "actuator-list")]
        assert rows == [["1", "0.25", "0.0005 × 0.0005", "=<b>speck</b>"], ["2", "-0.16", "0.6 × 0.6", "frame"]]
        assert tab.inner_text("#power").endswith("= 0.41")
        assert tab.locator("#closeness td").all_inner_texts()[3:] == ["0", "0"]
        assert tab.inner_text("#verdict").startswith("The answer has not settled")
        assert "control\tacts in =<b>speck</b>, frame\t+0.09" in tab.inner_text("#balance")
        assert "no mesh of half as many unknowns" in tab.inner_text("#trust")
        with opened(chrome, plate / "report.html", PHONE) as phone:
            assert phone.locator("#actuator-list").is_visible()
    assert table(plate / "actuators.csv")[0]["region"] == "'=<b>speck</b>"


def test_each_number_points_into_its_actuator_however_small(plate):
    axes = plots.plot_actuators(plate)
    (speck, frame) = places = [text.xy for text in axes.texts]
    assert [text.get_text() for text in axes.texts] == ["1", "2"]
    assert speck == pytest.approx([0.50025, 0.50025], abs=2.5e-4)
    assert 1.7 < frame[0] < 1.8 or 0.2 < abs(frame[1] - 0.5) < 0.3
    assert places == [(row["point_x"], row["point_y"]) for row in table(plate / "actuators.csv")]
    axes.figure.savefig(png := io.BytesIO(), dpi="figure")
    pixels = np.asarray(Image.open(png).convert("L"))[::-1]
    column, row = axes.transData.transform(places[0]).astype(int)
    assert (pixels[row - 8 : row + 9, column - 8 : column + 9] < 100).sum() > 40


@pytest.mark.long
def test_the_engineers_problem_in_a_view_that_turns(tmp_path):
    assert call("solve", "platen", "--out", tmp_path, "--max-dofs=8e3") == 0
    rows, (misfit,) = table(tmp_path / "actuators.csv"), json.loads((tmp_path / "summary.json").read_text())["misfits"]
    assert sum(row["total"] for row in rows) == pytest.approx(100, rel=0.01)
    assert {(row["z"], row["region"]) for row in rows} == {(0, "underside")}
    # Unheated, it is at the air's 20 degrees.
    hottest = np.loadtxt(tmp_path / "data" / "wanted" / "platen.csv", delimiter=",", skiprows=1)[:, 2].max()
    assert misfit["uncontrolled_worst"] == pytest.approx(hottest - 20, rel=0.02)
    with browser() as chrome, opened(chrome, tmp_path / "report.html") as tab:
        assert_answer_is_on_first_screen(tab)
        numbers = tab.locator("#part .annotation-text")
        numbers.first.wait_for()
        marked = tab.evaluate("part.layout.scene.annotations.map(each => [each.x, each.y, each.z])")
        places = dict(zip(numbers.all_text_contents(), marked, strict=True))
        assert places["hottest"] == read_json(tmp_path / "summary.json")["state"]["highest"]["at"]
        assert places["worst"] == misfit["lowest"]["at"]
        with opened(chrome, tmp_path / "report.html", PHONE) as phone:
            phone.wait_for_selector("#part .annotation-text")
        tab.check("input[value=actuators]")
        tab.wait_for_function("n => document.querySelectorAll('#part .annotation-text').length == n", arg=len(rows))
        assert numbers.all_text_contents() == [str(number + 1) for number in range(len(rows))]
        view = np.asarray(Image.open(io.BytesIO(tab.locator("#part").screenshot())).convert("RGB")).astype(int)[:-90]
        assert (view[..., 0] > view[..., 2] + 50).mean() > 0.003, "no heater is seen"
        before, box = numbers.first.bounding_box(), tab.locator("#part").bounding_box()
        tab.mouse.move(box["x"] + 200, box["y"] + 60)
        tab.mouse.down()
        tab.mouse.move(box["x"] + 400, box["y"] + 90, steps=4)
        tab.mouse.up()
        moved = "x => Math.abs(document.querySelector('#part .annotation-text').getBoundingClientRect().x - x) > 10"
        tab.wait_for_function(moved, arg=before["x"])


def test_an_unknown_kind_of_observation_is_shown_under_its_own_word(plate, tmp_path):
    run = shutil.copytree(plate, tmp_path / "run", ignore=shutil.ignore_patterns("*.png"))
    snapshot = read_snapshot(run)
    fields = {name: field for name, field in snapshot.fields.items() if name != "target"}
    del snapshot.progress["findings"]["sensors"]
    write_snapshot(run, replace(snapshot, fields=fields))
    extreme = {"value": 0.5, "at": [1, 1]}
    placed = Misfit("line", 0.25, 0.5, lowest=extreme, highest=extreme)
    placeless = Misfit("mean", 0.125, 0.125)
    summary = read_json(run / "summary.json") | {"misfits": [asdict(placed), asdict(placeless)]}
    write_json(run / "summary.json", summary)

    page = write_report(run).read_text()
    for cell in ("line", "mean", "0.125", "highest state − target, line"):
        assert f"<td>{cell}</td>" in page
    assert (run / "state.png").exists()
    assert not (run / "misfit.png").exists()
    assert _misfit_line(placed, 2).endswith("line: root mean square 0.25, worst 0.5, too high at (1, 1)")
    assert _misfit_line(placeless, 2) == "Misfit, mean: root mean square 0.125, worst 0.125"


def test_the_balance_has_the_largest_flow_first_and_rounding_as_zero():
    same = {"condition": "", "lowest": 0, "highest": 1, "size": 1, "geometry_size": 1, "kind": "boundary"}
    inflows = {"wall": 1e-14, "top": -30, "default": -70, "control": 100}
    shown = balance_table([same | {"name": name, "inflow": inflow} for name, inflow in inflows.items()], Labels())
    assert [row[2] for row in shown.rows] == ["+100", "-70", "-30", "0"]
    assert "the rest of the boundary" in shown.caption


def test_a_load_is_told_from_the_side_of_its_name_and_each_size_has_its_own_unit():
    tables = {"units": {"length": "m"}, "loads": {"pad": {"boundary": "pad"}, "chip": {"region": "chip"}}}
    same = {"condition": "", "lowest": 0, "highest": 1, "size": 1, "geometry_size": 1, "inflow": 0}
    kinds = [("pad", "load"), ("pad", "boundary"), ("chip", "load"), ("joint", "contact")]
    shown = balance_table([same | {"name": name, "kind": kind} for name, kind in kinds], Labels.stored(tables, 3))
    sizes = {row[0]: row[-1] for row in shown.rows}
    assert sizes == {"pad (load)": "1 m²", "pad (boundary)": "1 m²", "chip": "1 m³", "joint": "1 m²"}


def test_an_answer_that_still_moves_is_called_unsettled():
    coarse = {"ndof": 100, "cost_misfit": 1, "control_l1": 10, "support": 0.1, "actuators": 2, "control_l2": 1}
    fine = coarse | {"ndof": 400, "control_error_estimate": None}
    for change, warns in (({}, False), ({"control_l1": 8}, True), ({"actuators": 3}, True), ({"ndof": 150}, True)):
        assert any(remark.warns for remark in trust([coarse, fine | change], None)) == warns


def test_a_fine_surface_is_coarsened_and_keeps_its_area():
    side, corner = 300, np.arange(300 * 300).reshape(300, 300)[:-1, :-1].reshape(-1, 1)
    points = np.pad(np.indices((side, side)).reshape(2, -1).T, [(0, 0), (0, 1)]) * 1e-6
    faces = np.concatenate([corner + [0, 1, side], corner + [1, side, side + 1]])
    found = DrawnSurface(points, faces, np.ones(len(faces))).coarsened(points.max())
    a, b, c = found.points[found.faces.T]
    assert len(found.faces) < len(faces) / 7
    assert np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2 == pytest.approx(points.max() ** 2, rel=0.03)


@pytest.mark.long
@pytest.mark.study
def test_a_sweep_over_the_budget_draws_misfit_against_power(tmp_path):
    keys = '"adapt.max_levels" = 1\n"output.fields" = "none"\n[grid]\n"problem.budget" = [2, 1e3]'
    (tmp_path / "sweep.toml").write_text(f'problem = "stadler1"\n[set]\n{keys}')
    assert call("sweep", tmp_path / "sweep.toml", "--out", tmp_path / "out") == 0
    assert 'id="power"' in (tmp_path / "out" / "report.html").read_text()
    (curve,) = plots.plot_power(tmp_path / "out").lines
    (tight, free), rows = curve.get_xydata(), table(tmp_path / "out" / "sweep.csv")
    assert tight == pytest.approx([2, (2 * rows[0]["cost_misfit"]) ** 0.5])
    assert plots.plot_tradeoff(tmp_path / "out", "rms").lines[0].get_ydata().tolist() == [tight[1], free[1]]
    with browser() as chrome:
        for screen in (DESKTOP, PHONE):
            with opened(chrome, tmp_path / "out" / "report.html", screen) as tab:
                assert [row["RMS misfit"] for row in rows_of(tab, "cases")] == [f"{tight[1]:.4g}", f"{free[1]:.4g}"]
    assert 2 < free[0] <= 30 and free[1] < tight[1]
