"""Catalogue shapes: they are found again, keep their distances, and are the same however they are run."""

import itertools

import ezdxf
import numpy as np
import pytest
import shapely
from layout_cases import assert_simulates_alike, drawn, series, solved, summary_of, totals_of, write
from model_cases import assert_closes
from netgen import occ
from running import call
from support import assert_same_history, cli, history, long, table

import firedrake_sparse as fs

DISC = {"disc": 0.15}
RECTANGLE = {"rectangle": [0.12, 0.2]}
CARTRIDGE = {"cylinder": {"diameter": 0.15, "length": 0.7, "from": "floor"}}
CUBE = {"shape": "unit-cube", "boundaries": {"floor": "z == 0"}}


def hidden_shapes(seed, count):
    random = np.random.default_rng(seed)
    while True:
        centres = random.uniform(0.2, 0.8, (count, 2))
        if all(np.abs(a - b).max() > 0.27 for a, b in itertools.combinations(centres, 2)):
            return centres, random.uniform(1, 2, count)


@pytest.mark.parametrize(
    ("place", "shape", "count", "seed", "misfit"),
    [
        ("square", DISC, 3, 0, "squares"),
        ("square", RECTANGLE, 3, 1, "worst"),
        long("square", DISC, 4, 2, "worst"),
        long("square", RECTANGLE, 4, 3, "squares"),
        long("face", DISC, 2, 4, "squares"),
        long("face", RECTANGLE, 3, 5, "squares"),
        long("bores", CARTRIDGE, 2, 6, "squares"),
        long("bores", CARTRIDGE, 3, 7, "squares"),
    ],
)
@pytest.mark.sampled
def test_hidden_shapes_are_found_again(place, shape, count, seed, misfit):
    centres, totals = hidden_shapes(seed, count)
    grid = np.linspace(0.1, 0.9, 9)
    heights = {"square": [], "face": [[0.15, 0.3]], "bores": [[0.25, 0.5]]}[place]
    points = np.array(list(itertools.product(grid, grid, *heights)))
    sensors = np.column_stack([points, series(place, shape, centres, totals, points)]).tolist()
    keys = {"control_boundary": "floor"} if place == "face" else {}
    problem = fs.Problem(sensors=sensors, misfit=misfit, layout=fs.Layout(count=count, shape=shape, lower=0), **keys)
    domain = "unit-square" if place == "square" else fs.Domain(**CUBE)
    *_, last = fs.adapt(problem, domain, marking="predictive", max_dofs=1e4 if place == "square" else 6e4)
    rows = last.solution.actuators
    assert len(rows) == count
    for centre, total in zip(centres, totals, strict=True):
        row = min(rows, key=lambda row: np.hypot(row["x"] - centre[0], row["y"] - centre[1]))
        assert np.hypot(row["x"] - centre[0], row["y"] - centre[1]) < 0.05 * 0.12
        assert row["total"] == pytest.approx(total, rel=0.03)


def test_shapes_that_would_not_help_are_left_out(tmp_path):
    centres, totals = hidden_shapes(8, 2)
    points = np.array(list(itertools.product([0.05, 0.95], np.linspace(0.1, 0.9, 9))))
    points = np.vstack([points, points[:, ::-1]])
    sensors = np.column_stack([points, series("square", DISC, centres, totals, points)]).tolist()
    layout = {"count": 4, "shape": DISC, "lower": 0}
    out = solved(tmp_path, domain={"shape": "unit-square"}, problem={"sensors": sensors}, layout=layout)
    assert sorted(totals_of(out).values()) == pytest.approx(sorted(totals), rel=0.03)
    assert [each["count"] for each in summary_of(out)["layout"]["attempts"]] == [1, 2, 3, 4]


def test_heaters_that_could_only_harm_are_not_drawn(tmp_path):
    layout = {"count": 2, "shape": DISC, "lower": 1, "upper": 2}
    out = solved(tmp_path, domain={"shape": "unit-square"}, problem={"target": -1}, layout=layout)
    assert not any(totals_of(out).values()) and set(drawn(out)) == {"part"}


def test_a_first_shape_in_the_middle_does_not_keep_the_others_out():
    """Four discs of 0.4 fit into the unit square, and no fifth. None fits beside one at its centre."""
    problem = fs.Problem(target=1, layout={"count": 6, "shape": {"disc": 0.4}, "lower": 0})
    first = next(fs.adapt(problem, "unit-square"))
    assert len(first.solution.actuators) == 4


def crowded(length=1.0, level=1.0, shape=None):
    """A plate that wants all of its heat where a hole, a keep-out zone and the other heaters are in the way."""

    def scaled(values):
        return (length * np.array(values)).tolist()

    ((kind, size),) = (shape or DISC).items()
    return {
        "domain": {
            "polygon": scaled([[0, 0], [1.2, 0], [1.2, 0.7], [0.8, 1], [0, 1]]),
            "holes": [scaled([[0.5, 0.4], [0.6, 0.45], [0.5, 0.6]])],
            "regions": {"screw": {"ball": {"centre": scaled([0.72, 0.6]), "diameter": 0.08 * length}}},
        },
        "problem": {
            "target": f"{level} * exp(-((x / {length} - 0.6)^2 + (y / {length} - 0.5)^2) / 0.05)",
            "reaction": 100 / length**2,
        },
        "boundary": {"default": {"neumann": 0}},
        "layout": {
            "count": 4,
            "shape": {kind: scaled(size)},
            "lower": 0,
            "upper": 3 * level,
            "clearance": {"screw": 0.03 * length},
            "spacing": 0.04 * length,
        },
    }


@pytest.mark.parametrize("shape", [DISC, long(RECTANGLE)])
def test_shapes_keep_every_distance_and_no_more(shape, tmp_path):
    tables = crowded(shape=shape) | {"units": {"length": "mm"}, "output": {"report": True}}
    out = solved(tmp_path, **tables)
    layers = drawn(out)
    plate = shapely.Polygon(tables["domain"]["polygon"], tables["domain"]["holes"])
    assert layers.pop("part").symmetric_difference(plate).area < 1e-9
    assert layers.keys() == totals_of(out).keys() and len(layers) == 4
    size = np.pi * 0.075**2 if shape is DISC else 0.024
    assert all(plate.contains_properly(each) and each.area == pytest.approx(size, rel=1e-4) for each in layers.values())
    assert 0.04 <= min(a.distance(b) for a, b in itertools.combinations(layers.values(), 2)) < 0.041
    assert 0.07 <= min(each.distance(shapely.Point(0.72, 0.6)) for each in layers.values()) < 0.074
    document = ezdxf.readfile(out / "actuators.dxf")
    assert document.units == ezdxf.units.MM and not document.audit().has_errors
    assert len(document.modelspace().query("CIRCLE")) == (4 if shape is DISC else 0)
    summary = summary_of(out)
    misfits = [each["rms"] for each in summary["layout"]["attempts"]]
    assert summary["optimum"] == "local" and misfits == sorted(misfits, reverse=True)
    assert 0 < summary["layout"]["bound"] < 0.9 * misfits[-1]
    assert misfits[-1] == pytest.approx(summary["misfits"][0]["rms"], rel=0.02)
    page = (out / "report.html").read_text()
    assert all(words in page for words in ("What to build", "local optimum", "a free control", "actuator_D"))
    assert (out / "drawing.png").exists()
    assert_simulates_alike(out)


@pytest.mark.long
def test_the_layout_does_not_depend_on_the_units(tmp_path):
    found = []
    for length, level in ((1, 1), (1e-3, 1e4)):
        summary = summary_of(solved(tmp_path, **crowded(length, level)))
        centres = [each["ball"]["centre"] for each in summary["layout"]["shapes"].values()]
        found.append((np.array(centres) / length, summary["misfits"][0]["rms"] / level))
    assert found[1][0] == pytest.approx(found[0][0], abs=0.003)
    assert found[1][1] == pytest.approx(found[0][1], rel=0.01)


@pytest.mark.long
def test_it_is_the_same_on_two_ranks_and_when_resumed(tmp_path):
    tables = crowded() | {"adapt": {"marking": "maximum", "max_levels": 4}}
    tables["data"] = {"warm": {"file": "warm.csv"}}
    tables["problem"]["source"] = "warm"
    (tmp_path / "warm.csv").write_text("x,y,q\n-1,-1,0\n2,-1,3\n2,2,3\n-1,2,0\n")
    whole = solved(tmp_path, **tables)
    out = tmp_path / "two"
    cli("solve", tmp_path / "input.toml", "--out", out, "--max-levels", 2, ranks=2)
    assert summary_of(out)["layout"]["shapes"] == summary_of(whole)["layout"]["shapes"]
    searching = summary_of(out)["seconds"]["layout"]
    cli("solve", out / "problem.toml", "--out", out, "--max-levels", 4, "--resume", ranks=3)
    assert summary_of(out)["seconds"]["layout"] == searching
    assert_same_history(history(out), history(whole), rel=1e-6)
    assert drawn(out) == drawn(whole)
    loaded = fs.load(out)
    assert list(loaded.level.layout.actuators) == list(loaded.problem.actuators)
    assert_closes(loaded.solution.balance)


@pytest.mark.long
@pytest.mark.study
def test_a_sweep_over_the_count(tmp_path):
    write(tmp_path, **crowded() | {"output": {"report": True}})
    (tmp_path / "study.toml").write_text('problem = "input.toml"\n[grid]\n"layout.count" = [1, 3]\n')
    rows = fs.sweep(tmp_path / "study.toml", tmp_path / "study")
    assert [(row["status"], row["actuators"]) for row in rows] == [("finished", 1), ("finished", 3)]
    assert rows[1]["objective"] < rows[0]["objective"] and (tmp_path / "study/report.html").exists()
    assert call("report", tmp_path / "study" / rows[1]["directory"]) == 0


@pytest.mark.long
@pytest.mark.parametrize("layout", [{"count": 2, "shape": {"disc": 0.02}, "lower": 0, "upper": 600}, {"zones": 2}])
@pytest.mark.study
def test_radiation_a_varying_conductivity_and_a_contact(layout, tmp_path):
    halves = {"a": [[0, 0], [0.1, 0], [0.1, 0.06], [0, 0.06]], "b": [[0.1, 0], [0.2, 0], [0.2, 0.06], [0.1, 0.06]]}
    out = solved(
        tmp_path,
        units={"length": "m", "state": "°C", "power": "W"},
        domain={"polygon": [[0, 0], [0.2, 0], [0.2, 0.06], [0, 0.06]], "regions": halves},
        problem={"target": "150 - 4000 * (x - 0.1)^2", "diffusion": "4 - 0.005 * state", "misfit": "worst"},
        boundary={"default": {"convection": {"h": 10, "ambient": 20}, "radiation": {"emissivity": 0.8, "ambient": 20}}},
        contacts={"joint": {"between": ["a", "b"], "conductance": 200}},
        layout=layout,
    )
    summary = summary_of(out)
    assert summary["misfits"][0]["worst"] < summary["layout"]["attempts"][0]["worst"] and len(totals_of(out)) == 2
    if "shape" in layout:
        joint = shapely.LineString([[0.1, 0], [0.1, 0.06]])
        assert not any(each.intersects(joint) for name, each in drawn(out).items() if name != "part")
    assert_simulates_alike(out)


@pytest.mark.long
@pytest.mark.parametrize(
    "layout",
    [
        {"count": 2, "shape": {"rectangle": [0.15, 0.2]}},
        {"count": 2, "shape": {"cylinder": {"diameter": 0.15, "length": 0.3, "from": "floor"}}},
        {"zones": 2},
    ],
)
@pytest.mark.study
def test_a_tilted_plate_with_a_round_hole(layout, tmp_path):
    """The bores go right through it. The plate wants its heat at the hole."""
    plate = occ.Box((-0.5, -0.4, 0), (0.5, 0.4, 0.3)) - occ.Cylinder((0, 0, -1), occ.Z, 0.1, 2)
    plate.Rotate(occ.Axis((0, 0, 0), occ.X), 30).WriteStep(str(tmp_path / "plate.step"))
    is_drilled = "cylinder" in layout.get("shape", {})
    problem = {"target": "exp(-(x^2 + y^2 + z^2) / 0.1)", "reaction": 30}
    out = solved(
        tmp_path,
        domain={"file": "plate.step", "boundaries": {"floor": "z * cos(pi / 6) == y / 2"}},
        problem=problem if is_drilled else problem | {"control_boundary": "floor"},
        boundary={"default": {"neumann": 0}},
        layout=layout,
        adapt={"max_dofs": 3e4},
    )
    layers = drawn(out)
    part = layers.pop("part")
    assert part.area == pytest.approx(0.8 - np.pi * 0.01, rel=1e-3) and len(layers) == 2
    for row in table(out / "actuators.csv"):
        shape = layers[row["name"]]
        assert row["size"] == pytest.approx(shape.area * (0.3 if is_drilled else 1), rel=0.02)
        assert "zones" in layout or shape.distance(shapely.Point(0, 0)) > 0.1
    assert_simulates_alike(out, rel=0.05)


@pytest.mark.long
def test_the_unlisted_rest_of_the_controlled_side_stays_insulated(tmp_path):
    pad = {"on": "floor", "inside": {"box": [[0, 0, -1], [0.2, 1, 1]]}}
    out = solved(
        tmp_path,
        domain={"shape": "unit-cube", "boundaries": {"floor": "z == 0", "pad": pad}},
        problem={"target": 1, "control_boundary": "floor"},
        boundary={"pad": {"robin": 3}, "default": {"dirichlet": 0}},
        layout={"count": 1, "shape": {"disc": 0.4}},
    )
    again = assert_simulates_alike(out, rel=0.05)
    for balance in (summary_of(out)["balance"], again.balance):
        insulated = [flow["size"] for flow in balance if flow["condition"].startswith("insulated")]
        assert sum(insulated) == pytest.approx(0.8)
