"""A control on the boundary, a misfit there or at points, and a price that varies."""

from dataclasses import replace

import firedrake as fd
import meshio
import numpy as np
import pytest
from manufactured import SIDES, on_sides, sensor_in_disc, text
from running import call, solved
from support import assert_same_history, cli, history, table

import firedrake_sparse as fs


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "scheme"),
    [("boundary control", "p0"), ("weight", "p1"), ("all, with flow and radiation", "variational")],
)
def test_a_manufactured_solution_is_reached(name, scheme):
    case = on_sides(**SIDES[name])
    *_, last = fs.adapt(case.problem, case.shape, scheme, marking="predictive", max_dofs=8e3)
    found = last.solution
    assert (found.objective, found.control_l1) == pytest.approx((case.objective, case.control_l1), rel=0.01)
    if scheme == "p0":
        assert fs.estimate_control_error(found).total == pytest.approx(case.errors(found)[2], rel=0.1)


@pytest.mark.long
def test_both_sides_in_3d_through_exact():
    case = on_sides(3)
    exact = {"state": text(case.state), "adjoint": text(case.adjoint)}
    derived = replace(case.problem, source=None, target=None, exact=exact)
    *_, before, last = fs.adapt(derived, case.shape, "p1", marking="uniform", max_levels=3)
    assert last.true_error.control < 0.5 * before.true_error.control
    assert last.solution.objective == pytest.approx(case.objective, rel=0.01)


@pytest.mark.parametrize(("offset", "scheme"), [(0, "p0"), (0.55, "variational")])
def test_a_sensor_in_the_disc_gives_greens_function(offset, scheme):
    case = sensor_in_disc(offset)
    *_, last = fs.adapt(case.problem, case.shape, scheme, marking="predictive", max_dofs=1e4)
    assert last.solution.objective == pytest.approx(case.objective, rel=0.01)
    assert case.errors(last.solution)[1] < 0.01 * fd.norm(last.solution.adjoint)


@pytest.mark.parametrize("length", [1, 1e-5])
def test_each_sensor_counts_once_wherever_it_lies(length):
    # With no control the state is 0. The sensors lie on a vertex, a facet, the boundary, and beside a coarse circle.
    places = np.array([[0, 0], [0.125, 0], [1, 0], [np.cos(0.1), np.sin(0.1)]]) * length
    problem = fs.Problem(alpha=1, beta=1e9, sensors=np.column_stack([places, [1, 2, 3, 4], [1, 1, 1, 0.5]]))
    mesh = fs.make_mesh("disc", scale=length)
    assert fs.solve(problem, mesh).objective == pytest.approx((1 + 4 + 9 + 8) / 2)
    with pytest.raises(fs.InputError, match="sensor 2, at .* is outside the domain, whose bounding box is from"):
        fs.solve(replace(problem, sensors=[[0, 0, 1], [0.8 * length, 0.8 * length, 1]]), mesh)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"control_boundary": 1, "boundary": {1: {"dirichlet": 0}}}, "where dirichlet fixes the state"),
        ({"control_boundary": 1, "control_region": 1}, "cannot be given beside control_boundary"),
        ({"observation_boundary": 1}, "the state is given there"),
        ({"beta_weight": "x - 0.5"}, "beta_weight: must be at least 0"),
        ({"target": None, "sensors": [[0.5, 0.5, 1]]}, "In 3D it needs 3 coordinates"),
        ({"target": None, "control_boundary": 1, "sensors": [[0, 0.4, 0.3, 1]]}, "no solution without both bounds"),
    ],
)
def test_faults_are_refused(keys, cause):
    with pytest.raises(fs.InputError, match=cause):
        fs.solve(fs.Problem(**{"alpha": 1, "beta": 0, "target": 1} | keys), fs.make_mesh("unit-cube", maxh=0.5))


PLATE = """
domain = { polygon = [[0, 0], [2, 0], [2, 1], [0, 1]], regions.west = [[0, 0], [1, 0], [1, 1], [0, 1]] }
boundary = { 2.robin = 3, 3.robin = 1 }
[problem]
alpha = 1e-2
beta = 2e-2
beta_weight = { west = 2, default = 1 }
target = "x"
control_boundary = [1, 2]
observation_boundary = 3
sensors = "probes.csv"
sensor_scale = 1e-3
"""


@pytest.mark.long
@pytest.mark.parametrize("scheme", ["p0", "variational"])
@pytest.mark.sampled
def test_a_run_is_stored_drawn_and_resumed_on_other_ranks(scheme, tmp_path):
    (tmp_path / "probes.csv").write_text("X (mm);Y (mm);Weight;Target\n1000;500;0,5;1,25\n1500;0;0,01;2\n")
    (problem := tmp_path / "plate.toml").write_text(PLATE)
    flags = f"--scheme={scheme}", "--marking=predictive", "--set=output.report=false"
    expected = solved(problem, whole := tmp_path / "whole", 3, *flags)
    solved(problem, parts := tmp_path / "parts", 2, *flags)
    (tmp_path / "probes.csv").unlink()
    cli("solve", parts / "problem.toml", "--out", parts, "--resume", "--max-levels=3", ranks=2)
    assert_same_history(history(parts), expected, rel=1e-6)
    assert table(parts / "actuators.csv") == [pytest.approx(row) for row in table(whole / "actuators.csv")]

    found, power = fs.load(parts).solution, pytest.approx(expected[-1]["control_l1"], rel=0.01)
    assert fd.assemble(abs(found.control_expression) * fd.ds(degree=8)) == power
    surface = meshio.read(parts / "solution" / "surface.vtu")
    lengths = np.linalg.norm(surface.points[::2] - surface.points[1::2], axis=1)
    assert lengths.sum() == pytest.approx(3) and abs(surface.point_data["control"]) @ lengths.repeat(2) / 2 == power
    assert call("report", parts) == 0 and {"outline", "misfit"} <= {path.stem for path in parts.glob("*.png")}
    assert "<td>1.25</td>" in (parts / "report.html").read_text()
