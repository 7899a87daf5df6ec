"""The pages of simulations, sweeps and `check --view`, at a desktop's size and a phone's."""

import io
import re

import numpy as np
import pytest
from browsing import DESKTOP, PHONE, browser, opened, rows_of, unfold
from netgen import occ
from PIL import Image
from running import call

from firedrake_sparse import InputError, plots

pytestmark = pytest.mark.long

UNITS = '[units]\nlength = "m"\nstate = "degC"\npower = "W"\n'
# The temperature is 20 + total * x / 2 in either dimension, which every mesh holds exactly.
BAR = f"""{UNITS}
[domain]
shape = "SHAPE"
boundaries = {{ cold = "x == 0", hot = "x == 1" }}

[problem]
diffusion = 2

[boundary]
cold.dirichlet = 20
default.neumann = 0

[loads.heater]
boundary = "hot"
total = 100

[probes]
"<b>$mid$</b>" = POINT

[adapt]
max_levels = 2
"""
BARS = {
    2: BAR.replace("SHAPE", "unit-square").replace("POINT", "[0.5, 0.25]"),
    3: BAR.replace("SHAPE", "unit-cube")
    .replace("POINT", "[0.5, 0.25, 0.5]")
    .replace("diffusion", "target = 30\ndiffusion"),
}


@pytest.fixture(scope="module")
def chrome():
    with browser() as chrome:
        yield chrome


def simulated(folder, dim):
    (folder / "bar.toml").write_text(BARS[dim])
    assert call("simulate", folder / "bar.toml", "--out", folder / "out") == 0
    return folder / "out"


@pytest.mark.parametrize("dim", [2, 3])
def test_a_simulation_shows_its_temperatures_and_no_control(chrome, tmp_path, dim):
    out = simulated(tmp_path, dim)
    for screen in (DESKTOP, PHONE):
        with opened(chrome, out / "report.html", screen) as tab:
            assert tab.locator("h1 + #verdict").count()
            assert [row["value (°C)"] for row in rows_of(tab, "extremes")[:2]] == ["70", "20"]
            (probe,) = rows_of(tab, "probes")
            assert (probe[""], probe["temperature (°C)"]) == ("<b>$mid$</b>", "45")
            (heater,) = (row for row in rows_of(tab, "balance") if row[""] == "heater")
            assert heater["inflow (W)" if dim == 3 else "inflow (W/m)"] == "+100"
            assert heater["in the geometry"] == ("1 m²" if dim == 3 else "1 m")
            assert [row["worst (°C)"] for row in rows_of(tab, "closeness")] == ["40"] * (dim == 3)
            worst = "worst (misfit +40 °C), " * (dim == 3)
            assert f"hottest (70 °C), {worst}P1 (<b>$mid$</b>)." in tab.inner_text("#answer figcaption")
            if dim == 3:
                marks = tab.locator("#part .annotation-text")
                marks.first.wait_for()
                assert marks.all_text_contents() == ["hottest", "worst", "P1"]
                assert tab.evaluate("[part.data[0].cmin, part.data[0].cmax]") == pytest.approx([20, 70])
            assert not tab.locator("#mesh").is_visible()
            unfold(tab)
            assert not re.search("control|actuator|alpha|beta|adjoint|α|β", tab.inner_text("body"), re.I)
    with pytest.raises(InputError, match="a simulation has no control"):
        plots.plot_control(out)


def test_a_sweep_of_simulations_lists_and_draws_its_temperatures(chrome, tmp_path):
    (tmp_path / "bar.toml").write_text(BARS[2])
    keys = 'command = "simulate"\nset."output.report" = false\ngrid."loads.heater.total" = [40, 100]'
    (tmp_path / "sweep.toml").write_text(f'problem = "bar.toml"\n{keys}')
    out = tmp_path / "out"
    assert call("sweep", tmp_path / "sweep.toml", "--out", out) == 0
    assert call("report", out) == 0
    for screen in (DESKTOP, PHONE):
        with opened(chrome, out / "report.html", screen) as tab:
            columns = ["loads.heater.total (W/m)", "highest temperature (°C)", "probe <b>$mid$</b> (°C)"]
            found = [[row[name] for name in columns] for row in rows_of(tab, "cases")]
            assert found == [["40", "40", "30"], ["100", "70", "45"]]
            assert tab.locator("#states").is_visible()
            unfold(tab)
            assert not re.search("control|actuator|misfit|α|β", tab.inner_text("body"), re.I)
    (curve,) = plots.plot_tradeoff(out, "state_highest").lines
    assert curve.get_xydata().ravel() == pytest.approx([40, 40, 100, 70])


def test_the_view_opens_on_all_of_a_long_part_and_measures_its_bore(chrome, tmp_path):
    bore = occ.Cylinder((50, -1, 10), occ.Y, r=6, h=32)
    (occ.Box((0, 0, 0), (400, 30, 20)) - bore).WriteStep(str(tmp_path / "rail.step"))
    side = "[boundary.default]\nconvection = { h = 10, ambient = 22 }"
    domain = '[domain]\nfile = "rail.step"\nscale = 1e-3\nboundaries.end = "x == 0"'
    keys = "[problem]\nalpha = 1\nbeta = 1\ntarget = 0\n[boundary.end]\ndirichlet = 50"
    (tmp_path / "rail.toml").write_text(f"{UNITS}{domain}\n{keys}\n{side}")
    assert call("check", tmp_path / "rail.toml", "--view", tmp_path / "rail.html") == 0
    for screen in (DESKTOP, PHONE):
        with opened(chrome, tmp_path / "rail.html", screen) as tab:
            assert "Drag to turn" in tab.inner_text("#how")
            assert "h = 10 W/(m² K), ambient = 22 °C" in tab.inner_text("#conditions")
            (row,) = (row for row in rows_of(tab, "faces") if row["if round (m)"])
            assert row["if round (m)"] == "diameter 0.012"
            assert float(row["area (m²)"]) == pytest.approx(np.pi * 0.012 * 0.03, rel=1e-4)
            tab.wait_for_selector("#part canvas")
            # The frame itself is left out.
            view = np.asarray(Image.open(io.BytesIO(tab.locator("#part").screenshot())).convert("L"))[2:-2, 2:-2]
            is_drawn = view < 225  # The faces are light grey, and the grid is lighter.
            assert is_drawn.mean() > 0.02
            assert not is_drawn[[0, -1]].any() and not is_drawn[:, [0, -1]].any()
