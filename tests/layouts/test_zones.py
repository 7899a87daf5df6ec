"""Zones, the outlines that they are cut in by, and the drawing of a free control."""

import numpy as np
import pytest
import shapely
from layout_cases import assert_simulates_alike, drawn, solved, summary_of, totals_of
from support import SCHEMES, cli, long, table

import firedrake_sparse as fs
from firedrake_sparse.layouts.contours import Pixels

INSULATED = {"default": {"neumann": 0}}


def two_strips(length=1.0, level=1.0, second=1):
    """−y″ + 25 y = u on (0, 2), insulated, where u is 3 below x = 0.5 and `second` above x = 1.2."""
    x = f"x / {length}"

    def up_to(a):
        """The state for u = 1 below x = a."""
        below = f"(1 - sinh(5 * (2 - {a})) / sinh(10) * cosh(5 * {x}))"
        above = f"sinh(5 * {a}) / sinh(10) * cosh(5 * (2 - {x}))"
        return f"(({x} < {a}) * {below} + ({x} >= {a}) * {above}) / 25"

    return {
        "domain": {"polygon": (length * np.array([[0, 0], [2, 0], [2, 1], [0, 1]])).tolist()},
        "problem": {
            "target": f"{level} * (3 * {up_to(0.5)} + {second} * (1 / 25 - {up_to(1.2)}))",
            "reaction": 25 / length**2,
            "lower": min(0, 2 * second * level / length**2),
            "upper": 5 * level / length**2,
        },
        "boundary": INSULATED,
        "layout": {"zones": 2},
    }


@pytest.mark.parametrize(("length", "level", "second"), [long(1e-3, 1e4, 1), long(1, 1, -1)])
@pytest.mark.sampled(2)
def test_two_strips_are_found_again(length, level, second, tmp_path):
    out = solved(tmp_path, **two_strips(length, level, second) | {"output": {"report": True}})
    layers = drawn(out)
    totals = totals_of(out)
    assert list(totals.values()) == pytest.approx([1.5 * level, 0.8 * second * level], rel=0.03)
    for name, (left, right) in zip(totals, [(0, 0.5), (1.2, 2)], strict=True):
        strip = shapely.box(left * length, 0, right * length, length)
        assert layers[name].symmetric_difference(strip).area < 0.1 * strip.area
    for row in table(out / "actuators.csv"):
        assert layers[row["name"]].area == pytest.approx(row["size"], rel=1e-5)
    assert "density" in (out / "report.html").read_text()


@pytest.mark.long
@pytest.mark.study
def test_zones_keep_within_a_round_region_a_budget_and_their_bounds(tmp_path):
    out = solved(
        tmp_path,
        domain={"shape": "unit-square", "regions": {"foil": {"ball": {"centre": [0.45, 0.5], "diameter": 0.7}}}},
        problem={"target": "1 + x", "control_region": "foil", "lower": 0, "upper": 60, "budget": 14},
        layout={"zones": 3},
    )
    layers = drawn(out)
    rows = table(out / "actuators.csv")
    assert sum(row["total"] for row in rows) == pytest.approx(14)
    for row in rows:
        assert shapely.Point(0.45, 0.5).buffer(0.3501, quad_segs=256).contains(layers[row["name"]])
        assert 0 < row["peak"] <= 60 * 1.001
    summary = summary_of(out)
    assert summary["layout"]["bound"] < summary["misfits"][0]["rms"] < 1.02 * summary["layout"]["bound"]
    assert_simulates_alike(out)
    cli("solve", tmp_path / "input.toml", "--out", tmp_path / "two", ranks=2)
    assert drawn(tmp_path / "two") == layers


@pytest.mark.parametrize("seed", range(4))
def test_zones_of_a_rough_field_have_no_specks_and_do_not_overlap(seed):
    ground = shapely.box(0, 0, 2, 1).difference(shapely.Point(1, 0.5).buffer(0.2))
    pixels = Pixels(ground)
    random = np.random.default_rng(seed)
    waves = random.normal(0, 12, (2, 30))
    image = pixels.smoothed(np.sin(pixels.places @ waves + random.uniform(0, 7, 30)).sum(axis=1))
    zones = [zone.intersection(ground) for zone in pixels.zones([(image, 3), (image, 2), (image, -2)])]
    assert len(zones) == 3 and sum(shapely.area(zones)) == pytest.approx(shapely.union_all(zones).area)
    for zone in zones:
        assert zone.is_valid and zone.buffer(-0.45 * pixels.narrowest).buffer(pixels.narrowest).contains(zone)


@pytest.mark.parametrize("dim", [2, long(3)])
def test_an_outline_is_cut_with_its_holes_and_pieces(dim):
    rings = [[[0.1, 0.1], [0.9, 0.1], [0.1, 0.9]], [[0.2, 0.2], [0.4, 0.2], [0.2, 0.4]], [[0.8, 0.8], [2, 0.8], [2, 2]]]
    area = 0.32 - 0.02 + 0.02
    if dim == 2:
        domain = fs.Domain(shape="unit-square", regions={"cut": {"outline": {"rings": rings}}})
    else:
        raised = [[[x, y, 0.5] for x, y in ring] for ring in rings]
        domain = fs.Domain(shape="unit-cube", regions={"cut": {"outline": {"rings": raised, "depth": 0.25}}})
    problem = fs.Problem(loads={"cut": fs.Load(region="cut", total=1)})
    with pytest.warns(UserWarning, match="not settled"):
        balance = fs.simulate(problem, domain, max_levels=1).solution.balance
    (size,) = (flow["size"] for flow in balance if flow["name"] == "cut")
    assert size == pytest.approx(area if dim == 2 else area / 4)


@pytest.mark.parametrize(("dim", "scheme"), [(2, "variational"), long(3, "p0"), *(long(2, s) for s in SCHEMES[:2])])
def test_a_free_control_on_a_plane_is_drawn(dim, scheme, tmp_path):
    problem = {"target": "sin(2 * pi * x) * sin(pi * y)", "alpha": 1e-4, "beta": 5e-3 if dim == 2 else 1e-2}
    domain = {"shape": "unit-square"}
    if dim == 3:
        problem["control_boundary"] = "floor"
        domain = {"shape": "unit-cube", "boundaries": {"floor": "z == 0"}}
    out = solved(tmp_path, domain=domain, problem=problem, adapt={"scheme": scheme}, output={"drawing": "dxf"})
    layers = drawn(out)
    rows = table(out / "actuators.csv")
    assert len(rows) == 2 and layers["part"].area == pytest.approx(1)
    for row in rows:
        assert layers[row["name"]].area == pytest.approx(row["size"], rel=0.01)
        assert layers[row["name"]].contains(shapely.Point(row["point_x"], row["point_y"]))
    solved(tmp_path, domain=domain, problem=problem, adapt={"max_levels": 1})
    assert not (out / "actuators.dxf").exists()
