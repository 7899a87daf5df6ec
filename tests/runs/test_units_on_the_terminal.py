"""What `check`, `simulate`, `solve` and `sweep` print of a problem that has `[units]`."""

import io
import json
import re

import pytest
from running import call
from support import DATA, cli

from firedrake_sparse.runs.console import write

# A wall 0.2 thick and 0.1 high, with 2000 W/m² entering on the left, and air at 20 °C on the right.
# So 200 W/m pass, the right is at 20 + 2000/50 = 60 °C, and the left at 60 + 2000 * 0.2/10 = 100 °C.
WALL = """
units = {{ length = "{length}", state = "degC", power = "W" }}
output = {{ report = false, fields = "none" }}
adapt.max_levels = 1
probes.middle = [{middle}, {half}]

[domain]
polygon = [[0, 0], [{width}, 0], [{width}, {middle}], [0, {middle}]]
boundaries = {{ left = "x == 0", right = "x == {width}" }}

[problem]
diffusion = {diffusion}
sensors = "sensors.csv"
{control}

[boundary]
left.neumann = {flux}
right.convection = {{ h = {h}, ambient = 20 }}
default.neumann = 0
"""


def wall(folder, length="m", per_metre=1.0, control=""):
    """The wall in any unit of length. Its sensor is where the temperature is 90 °C."""
    (folder / "sensors.csv").write_text("x (cm),y (mm),target (°C)\n5,30,93\n", encoding="utf-8")
    path = folder / "wall.toml"
    lengths = {"width": 0.2 * per_metre, "middle": 0.1 * per_metre, "half": 0.05 * per_metre}
    numbers = {"diffusion": 10 / per_metre, "flux": 2000 / per_metre**2, "h": 50 / per_metre**2}
    path.write_text(WALL.format(length=length, control=control, **lengths, **numbers))
    return path


def printed(capsys, *arguments):
    assert call(*arguments) == 0
    return re.sub(" +", " ", capsys.readouterr().out)


@pytest.mark.long
def test_check_labels_its_tables_and_conditions(tmp_path, capsys):
    text = printed(capsys, "check", wall(tmp_path), "--set", "boundary.right.neumann=-30")
    for words in (
        "bounding box from (0, 0) to (0.2, 0.1) m.",
        "area (m²) centre (m)",
        "meshed size (m) true size (m)",
        "gains 2000 W/m²",
        "convects to 20 °C with h = 50 W/(m² K)",
        "neumann on left 200 W/m",
        "neumann on right -3 W/m",
        "middle (0.1, 0.05) m",
        "place (m) target (°C)",
        "1 (0.05, 0.03) 93 1",
        "The coordinates are converted to m.",
    ):
        assert words in text


@pytest.mark.long
@pytest.mark.parametrize(("length", "per_metre", "flow"), [("m", 1.0, "200"), ("mm", 1e3, "0.2")])
def test_a_simulation_is_the_same_in_any_unit_of_length(tmp_path, capsys, length, per_metre, flow):
    text = printed(capsys, "simulate", wall(tmp_path, length, per_metre), "--out", tmp_path / "out")
    for words in (
        "temperature 60 to 100 °C",
        f"left +{flow} W/{length} gains",
        f"right -{flow} W/{length} convects",
        "Temperature: lowest 60 °C at",
        "Probe middle: 80 °C",
        f"worst 3 °C, too low at ({0.05 * per_metre:g}, {0.03 * per_metre:g}) {length}",
    ):
        assert words in text
    assert "state" not in text.replace(str(tmp_path), "").lower()
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["units"]["length"] == length


@pytest.mark.long
def test_a_load_and_a_side_of_one_name_are_told_apart(tmp_path, capsys):
    load = ["--set", "loads.left={ boundary = 'left', total = 50 }"]
    text = printed(capsys, "simulate", wall(tmp_path), *load, "--out", tmp_path / "out")
    assert "left (boundary) +200 W/m" in text
    assert "left (load) +50 W/m" in text


@pytest.mark.long
def test_an_actuator_has_its_units_and_a_run_resumes_on_two_ranks(tmp_path, capsys):
    # 100 W/m² more on the left raise the sensor by 3.5 °C, so a budget of half that binds.
    control = 'alpha = 1e-7\nbudget = 5\nlower = 0\ncontrol_boundary = "left"'
    path = wall(tmp_path, control=control)
    assert "the budget of 5 W/m decides" in printed(capsys, "check", path)
    text = printed(capsys, "solve", path, "--out", tmp_path / "out")
    assert re.search(r"at \(0, [\d.]+\) m total 5 W/m size [\d.]+ m\b", text)
    assert "(3 °C with no control)" in text
    stored = tmp_path / "out" / "problem.toml"
    done = cli("solve", stored, "--out", tmp_path / "out", "--resume", "--max-levels", 2, ranks=2)
    assert "(3 °C with no control)" in done.stdout


@pytest.mark.long
@pytest.mark.study
def test_a_sweep_converts_a_part_for_each_unit_of_length(tmp_path, capsys):
    (tmp_path / "stage.toml").write_text(
        f"domain.file = '{DATA / 'geometry' / 'stage.step'}'\n"
        "units = { length = 'm', state = 'K' }\n"
        "output = { report = false, fields = 'none' }\n"
        "adapt.max_levels = 1\n"
        "problem.diffusion = 1\n"
        "boundary.default.dirichlet = '300 + z'\n"
    )
    (tmp_path / "sweep.toml").write_text(
        "problem = 'stage.toml'\ncommand = 'simulate'\n[grid]\n'units.length' = ['m', 'cm']\n"
    )
    text = printed(capsys, "check", tmp_path / "stage.toml")
    assert "to (0.06, 0.04, 0.013) m.\nThe file's lengths are converted to m" in text
    assert "held at (300 + z) K" in text
    text = printed(capsys, "sweep", tmp_path / "sweep.toml", "--out", tmp_path / "out")
    assert "temperature 300 to 300.013 K" in text
    assert "temperature 300 to 301.3 K" in text


@pytest.mark.long
def test_a_run_as_a_field_is_converted_from_its_own_units(tmp_path, capsys):
    printed(capsys, "simulate", wall(tmp_path, "mm", 1e3), "--out", tmp_path / "first")
    path = wall(tmp_path, control='target = "earlier"\nobservation_boundary = "left"')
    field = ["--set", "data.earlier.file=first", "--set", "data.earlier.value=state"]
    text = printed(capsys, "check", path, *field)
    assert "values from 60 to 100 °C, at points from (0, 0) to (0.2, 0.1) m." in text
    (tmp_path / "sensors.csv").write_text("x,y,target\n0.05,0.03,366\n")
    assert call("check", path, *field, "--set", "units.state=K") == 2
    assert "its values are in °C, and units.state is K" in capsys.readouterr().err


def test_a_terminal_that_has_only_ascii_gets_escapes():
    stream = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    write("20 °C", stream)
    assert stream.buffer.getvalue() == b"20 \\xb0C\n"
