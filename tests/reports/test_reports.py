"""The reports of real runs, as files and in a browser."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest
from support import QUIET, chromium, cli, history, python

from firedrake_sparse import InputError, plots
from firedrake_sparse.reports.pages import write_report
from firedrake_sparse.storage.directory import clear_results
from firedrake_sparse.storage.snapshot import read_snapshot

PLATE = """
[domain]
polygon = [[0, 0], [2, 0], [2, 1], [0, 1]]
regions = { "<b>x</b>" = [[0.25, 0.25], [1.5, 0.25], [1.5, 0.75], [0.25, 0.75]] }
maxh = 0.25

[problem]
alpha = 1e-3
beta = 0.01
upper = 8
target = "where(x<y+0.5, 1, -1)"
control_region = "<b>x</b>"

[adapt]
max_levels = 2
"""
# No control pays at the second β.
SWEEP = """
problem = "plate.toml"
set = { "output.report" = false, "adapt.max_levels" = 1 }
[grid]
"problem.control_region" = ["<b>x</b>"]
"problem.beta" = [0, 100]
"""
FIELDS = {"actuators", "misfit", "control", "sets", "state", "adjoint", "mesh", "indicator"}
CURVES = {"convergence", "times"}

PROBE = """<script>addEventListener("load", () => {
  document.querySelectorAll("details").forEach(section => { section.open = true; });
  const found = {
    text: document.body.innerText,
    bold: document.querySelectorAll("b").length,
    rows: document.querySelectorAll("#levels tbody tr, #cases tbody tr").length,
    widths: Object.fromEntries([...document.images].map(image => [image.closest("figure").id, image.naturalWidth])),
    external: [...document.querySelectorAll("[src], link")].filter(e => !(e.src || e.href).startsWith("data:")).length,
  };
  document.body.innerHTML = "<pre id=found></pre>";
  document.getElementById("found").textContent = JSON.stringify(found);
})</script>"""


@pytest.fixture(scope="module")
def plate(tmp_path_factory):
    base = tmp_path_factory.mktemp("plate")
    (base / "plate.toml").write_text(PLATE)
    cli("solve", base / "plate.toml", "--out", base / "<b>run")
    return base / "<b>run"


@pytest.fixture(scope="module")
def cube(tmp_path_factory):
    out = tmp_path_factory.mktemp("cube")
    cli("solve", "cube", "--max-levels", 1, "--out", out, "--set", "output.checkpoint=false")
    return out


@pytest.fixture(scope="module")
def sweep(plate):
    (plate.parent / "sweep.toml").write_text(SWEEP)
    cli("sweep", plate.parent / "sweep.toml", "--out", plate.parent / "sweep")
    cli("report", plate.parent / "sweep")
    return plate.parent / "sweep"


@pytest.fixture
def copy(plate, tmp_path):
    return shutil.copytree(plate, tmp_path / "run", ignore=shutil.ignore_patterns("*.png", "*.html"))


@pytest.fixture
def browse(tmp_path):
    """Open a directory's page, away from its other files, and say what the browser made of it."""
    browser, flags = chromium(), ["--headless", "--disable-gpu", *QUIET, f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--window-size=1366,768"]
    flags += ["--no-sandbox"] if os.geteuid() == 0 else []

    def opened(directory):
        (page := tmp_path / "page.html").write_bytes((directory / "report.html").read_bytes() + PROBE.encode())
        command = [browser, *flags, "--dump-dom", page.as_uri()]
        dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
        found = json.loads(html.unescape(re.search('<pre id="found">(.*?)</pre>', dom, re.S)[1]))
        assert min(found["widths"].values()) > 400
        assert found["external"] == found["bold"] == 0
        return found

    return opened


def stems(directory, suffix="png"):
    return {path.stem for path in directory.glob(f"*.{suffix}")}


def edit(path, change):
    record = json.loads(path.read_text())
    change(record)
    path.write_text(json.dumps(record))


@pytest.mark.long
def test_2d_report_in_a_browser(plate, browse):
    page = browse(plate)
    assert set(page["widths"]) == stems(plate) == FIELDS | CURVES
    assert page["rows"] == 2
    reason = json.loads((plate / "summary.json").read_text())["message"]
    for text in ("Run: <b>run", f"Finished: {reason}", "problem.control_region\t<b>x</b>", "where(x<y+0.5, 1, -1)"):
        assert text in page["text"]
    assert re.search("regions of the mesh\t.*<b>x</b>", page["text"])
    assert f"{history(plate)[-1]['objective']:.6e}" in page["text"]


@pytest.mark.long
def test_3d_report_in_a_browser_needs_no_checkpoint(cube, browse):
    page = browse(cube)
    assert set(page["widths"]) == FIELDS | CURVES | {"support", "surface", "effectivity"}
    assert page["rows"] == 1
    assert "unit-cube" in page["text"] and "slices" in page["text"]


@pytest.mark.long
def test_sweep_report_in_a_browser(sweep, browse):
    page = browse(sweep)
    assert set(page["widths"]) == {"tradeoff", "controls", "convergence"}
    assert page["rows"] == 2
    assert "<b>x</b>\t100\tfinished" in page["text"]


def test_support_falls_from_the_whole_region_to_nothing(sweep):
    (curve,) = plots.plot_tradeoff(sweep, "support").lines
    assert curve.get_xydata().ravel() == pytest.approx([0, 1.25 * 0.5 / 2, 100, 0])


def test_clearing_a_run_removes_every_kind_of_picture(cube, sweep, tmp_path):
    for picture in (*cube.glob("*.png"), *sweep.glob("*.png")):
        shutil.copy(picture, tmp_path)
    (tmp_path / "mine.png").touch()
    clear_results(tmp_path)
    assert stems(tmp_path) == {"mine"}


def test_report_and_plots_need_no_firedrake(copy):
    script = """
import sys
sys.modules.update(dict.fromkeys(["firedrake", "ufl", "netgen", "mpi4py", "petsc4py", "matplotlib.pyplot"]))
from firedrake_sparse import cli, plots
plots.plot_control(sys.argv[1])
sys.exit(cli.main(["report", sys.argv[1], "--pdf"]))
"""
    python("-c", script, copy)
    assert stems(copy, "pdf") == stems(copy) == FIELDS | CURVES
    assert (copy / "control.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("damage, note", [(os.remove, "has no checkpoint"), (lambda p: p.write_text("?"), "damaged")])
def test_without_a_checkpoint_the_history_is_drawn(copy, damage, note):
    damage(copy / "checkpoint" / "level.npz")
    assert note in write_report(copy).read_text()
    assert stems(copy) == CURVES


def test_a_control_that_is_zero_everywhere_is_drawn(copy, sweep):
    (case,) = sweep.glob("*beta=100*")
    write_report(copy, snapshot=read_snapshot(case))
    assert stems(copy) == FIELDS | CURVES
    assert plots.plot_control(case).figure.axes[1].get_ylabel() == "control u = 0 everywhere"


@pytest.mark.long
def test_a_stopped_run_is_drawn_from_its_last_level(plate, tmp_path):
    cli("solve", plate.parent / "plate.toml", "--out", tmp_path, "--max-time=0.001", status=75)
    assert not stems(tmp_path)
    page = write_report(tmp_path).read_text()
    assert "Stopped</strong>: stopped after 1 level(s): max_time" in page
    assert stems(tmp_path) == FIELDS | CURVES


def test_a_run_that_failed_at_once_says_why(copy):
    clear_results(copy)
    edit(copy / "summary.json", lambda summary: summary.update(status="failed", message="a < b", seconds={}))
    page = write_report(copy).read_text()
    assert "Failed</strong>: a &lt; b" in page and "No level has finished" in page
    assert not stems(copy)


@pytest.mark.parametrize("statuses, pictures", [(["failed", "pending"], 1), (["pending", "pending"], 0)])
def test_unfinished_cases_are_listed_and_left_out_of_the_tradeoff(sweep, tmp_path, statuses, pictures):
    out = shutil.copytree(sweep, tmp_path / "sweep")
    edit(out / "sweep.json", lambda m: [case.update(status=s) for case, s in zip(m["cases"], statuses, strict=True)])
    page = write_report(out).read_text()
    assert re.findall("<td>(failed|pending|finished)</td>", page) == statuses
    assert page.count("<img") == pictures and "No case has finished" in page


def test_a_damaged_case_does_not_spoil_the_sweep(sweep, tmp_path):
    out = shutil.copytree(sweep, tmp_path / "sweep")
    next(out.glob("*/history.csv")).write_text("a\n1\n")
    page = write_report(out).read_text()
    assert "1 unreadable" in page and "is not a history" in page and page.count("<img") == 3


@pytest.mark.parametrize("name, cause", [("", "neither a run"), ("file", "not a directory"), ("no", "does not exist")])
def test_other_directories_are_refused(tmp_path, name, cause):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=cause):
        write_report(tmp_path / name)
