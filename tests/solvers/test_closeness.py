"""How near the state comes to its target, with its control and with none."""

import json

import pytest
from running import call
from support import cli

# With s = 1 − x / L, the state is 293 + T (1 + u L² / 2T) (1 − s²). No control pays, so u is at its lower bound.
BAR = """
[parameters]
L = {length}
T = {rise}

[domain]
polygon = [[0, 0], [{length}, 0], [{length}, {length}], [0, {length}]]
regions = {{ far = [[{half}, 0], [{length}, 0], [{length}, {length}], [{half}, {length}]] }}
maxh = {cell}

[problem]
alpha = "L^4"
beta = "100 * T * L^2"
lower = "4 * T / L^2"
source = "2 * T / L^2"
target = "where(x <= L / 2, 1e6, 293 + T)"
observation_region = "far"

[boundary]
4.dirichlet = 293
default.neumann = 0

[output]
report = false
"""


def misfits(directory):
    rows = json.loads((directory / "summary.json").read_text())["misfits"]
    figures = "rms", "worst", "uncontrolled_rms", "uncontrolled_worst"
    return {row["where"]: [row[name] for name in figures] for row in rows}


@pytest.mark.long
@pytest.mark.parametrize(("length", "rise", "ranks"), [(1, 1, 1), (1e-4, 1e-2, 2)])
def test_the_misfit_in_a_region_beside_a_jump_of_the_target(length, rise, ranks, tmp_path):
    """It is T (2 − 3s²) with the control, and T s² without, for s up to ½."""
    (tmp_path / "bar.toml").write_text(BAR.format(length=length, half=length / 2, cell=length / 30, rise=rise))
    output = cli("solve", "bar.toml", "--max-levels=1", ranks=ranks, cwd=tmp_path).stdout
    expected = [rise * figure for figure in ((4 - 1 + 9 / 80) ** 0.5, 2, 80**-0.5, 1 / 4)]
    assert misfits(tmp_path / "bar-results") == {"region": pytest.approx(expected, rel=5e-3)}
    assert "Misfit, region: root mean square" in output and "with no control" in output


CUBE = """
domain.shape = "unit-cube"
output.report = false

[problem]
alpha = 1
beta = 1e3
lower = 7
source = 1
nonlinearity = "state^3"
target = "3 * x"
observation_boundary = "top"
sensors = [[0.5, 0.5, 0.5, 5, 1], [0.2, 0.2, 0.2, 1, 3], [0.7, 0.7, 0.7, 99, 0]]

[boundary.default]
neumann = 0
"""


@pytest.mark.long
def test_the_misfit_on_a_side_and_at_sensors_of_a_nonlinear_problem(tmp_path):
    """The state is 2 everywhere, and would be 1."""
    (tmp_path / "cube.toml").write_text(CUBE)
    assert call("solve", tmp_path / "cube.toml", "--max-levels=1", "--out", tmp_path / "out") == 0
    assert misfits(tmp_path / "out") == {
        "boundary": pytest.approx([1, 2, 1, 2]),
        "sensors": pytest.approx([3**0.5, 3, 2, 4]),
    }


INSULATED = """
domain.shape = "unit-square"
output.report = false
problem = { alpha = 1, beta = 1e20, target = "1 + 2*x", source = "4 * r * (5 + 1e3 * (x - 0.5))" }
parameters.r = 1e-14
boundary.default.robin = "r"
"""


@pytest.mark.long
@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.study
def test_a_body_that_loses_next_to_no_heat(solver, tmp_path, capsys):
    """K is singular to working precision. The state is 5, so 4 − 2x too high, and the adjoint is 3 / 4r."""
    (path := tmp_path / "a.toml").write_text(INSULATED)
    assert call("solve", path, "--max-levels=1", "--solver", solver, "--out", tmp_path / "out") == 0
    assert misfits(tmp_path / "out") == {"region": pytest.approx([(28 / 3) ** 0.5, 4] * 2, rel=1e-4)}
    assert call("check", path, "--solver", solver) == 0
    assert float(capsys.readouterr().out.rpartition("beta >= ")[2].partition(";")[0]) == pytest.approx(7.5e13, rel=1e-3)


def test_check_gives_no_beta_where_a_nonlinear_loss_is_below_rounding(tmp_path, capsys):
    """The right one is 1 / 12r, and the shifted matrix would give far less."""
    text = INSULATED.replace('robin = "r"', "neumann = 0").replace("1e-14", "1e-30").replace("1 + 2*x", "2*x")
    (path := tmp_path / "a.toml").write_text(
        text.replace('"4 * r * (5 + 1e3 * (x - 0.5))"', '"8 * r", nonlinearity = "r * state^3"')
    )
    assert call("check", path) == 0
    assert "No beta is known" in capsys.readouterr().out
