"""Fields in problems: the formula's result, the detail that a mesh misses, and the run's own copy."""

import shutil
from dataclasses import replace

import firedrake as fd
import meshio
import numpy as np
import pytest
from PIL import Image
from running import call, solved
from scipy.spatial import Delaunay
from support import SCHEMES, assert_same_history, cli, column, history

import firedrake_sparse as fs

PROBLEM = """
domain.shape = "{shape}"
output = {{ report = false, fields = "none" }}
adapt = {{ marking = "uniform", max_levels = 2 }}
problem = {{ alpha = 1e-3, beta = 1e-3, target = "{target}" }}
{data}
"""
LINEAR = {2: "1 + 2*x - 3*y", 3: "1 + 2*x - 3*y + z/2"}


def cloud(dim):
    points = np.concatenate([np.indices([2] * dim).reshape(dim, -1).T, np.random.default_rng(dim).random((50, dim))])
    return points, 1 + points @ [2, -3, 0.5][:dim]


def write_files(folder, dim):
    """The tables for three files of the linear field."""
    points, values = cloud(dim)
    names, rows = [*"xyz"[:dim], "T"], np.column_stack([points, values])
    np.savetxt(folder / "a.csv", rows, delimiter=",", header=",".join(names), comments="")
    lines = [";".join(f"{value:.9f}".replace(".", ",") for value in row) for row in rows * [*[1000] * dim, 1]]
    head = ";".join([*(f"{name.upper()} (mm)" for name in names[:-1]), "Temperatur (°C)"])
    (folder / "b.csv").write_bytes("\r\n".join(["Messung vom 3.4.", "", head, *lines]).encode("cp1252"))
    cells = [("triangle" if dim == 2 else "tetra", Delaunay(points).simplices)]
    meshio.write(folder / "c.vtu", meshio.Mesh(np.pad(points, [(0, 0), (0, 3 - dim)]), cells, {"T": values}))
    return 'data = { a.file = "a.csv", b = { file = "b.csv", scale = 1e-3 }, c.file = "c.vtu" }'


def problem_file(folder, target, data="", dim=2):
    text = PROBLEM.format(shape=["unit-square", "unit-cube"][dim - 2], target=target, data=data)
    (path := folder / "problem.toml").write_text(text)
    return path


@pytest.mark.long
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.sampled
def test_a_linear_field_from_files_gives_the_formulas_objective(dim, tmp_path):
    data = write_files(tmp_path, dim)
    expected = column(solved(problem_file(tmp_path, LINEAR[dim], dim=dim), tmp_path / "formula", 2), "objective")
    for name in "abc":
        found = solved(problem_file(tmp_path, name, data, dim), tmp_path / name, 2)
        assert column(found, "objective") == pytest.approx(expected, rel=1e-6)
    cli("solve", problem_file(tmp_path, "a - b + c", data, dim), "--out", tmp_path / "ranks", ranks=2)
    assert column(history(tmp_path / "ranks"), "objective") == pytest.approx(expected, rel=1e-6)


def test_a_picture_gives_it_to_its_resolution(tmp_path):
    x, y = np.meshgrid((np.arange(200) + 0.5) / 200, (np.arange(100)[::-1] + 0.5) / 100)
    Image.fromarray(np.uint16(np.rint((3 + 2 * x - 3 * y) / 5 * 65535))).save(tmp_path / "a.png")
    field, formula = fs.Field(tmp_path / "a.png", range=[-2, 3]), fs.Problem(alpha=1e-3, beta=1e-3, target=LINEAR[2])
    mesh = fs.make_mesh("unit-square")
    found = fs.solve(replace(formula, target=field), mesh)
    assert found.objective == pytest.approx(fs.solve(formula, mesh).objective, rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(("scheme", "length", "level"), list(zip(SCHEMES, (1, 1e-4, 1e3), (1, 1e5, 1e-3), strict=True)))
@pytest.mark.sampled
def test_a_field_serves_every_key_in_any_units(scheme, length, level):
    def problem(f):
        sides = {1: {"dirichlet": f"Y * {f}"}, 2: {"robin": f"({f} + 3) / L", "neumann": f"Y / L * {f}"}}
        loads = {"target": f"Y * 4 * {f}", "source": f"Y / L^2 * {f}", "upper": f"Y / L^2 * (5 + {f})"}
        terms = {"diffusion": f"3 + {f}", "reaction": f"(2 + {f}) / L^2"}
        parameters = {"L": length, "Y": level}
        costs = {"alpha": "1e-3 * L^4", "beta": "1e-3 * Y * L^2"}
        return fs.Problem(**costs, **loads, **terms, boundary=sides, parameters=parameters, data={"f": field})

    points, values = cloud(2)
    field, mesh = fs.Field(points=length * points, values=values), fs.make_mesh("unit-square", scale=length)
    found, expected = (fs.solve(problem(f), mesh, scheme) for f in ("f", "(1 + (2*x - 3*y) / L)"))
    assert found.objective == pytest.approx(expected.objective, rel=1e-6)
    assert fs.estimate(found).total == pytest.approx(fs.estimate(expected).total, rel=1e-5)


@pytest.mark.parametrize(("quadrilateral", "rel"), [(False, 1e-9), (True, 1e-3)])
def test_a_function_on_another_mesh_follows_refinement(quadrilateral, rel):
    other = fd.UnitSquareMesh(7, 6, quadrilateral=quadrilateral)
    x = fd.SpatialCoordinate(other)
    given = fd.Function(fd.FunctionSpace(other, "CG", 2)).interpolate(x[0] ** 2 - x[0] * x[1])
    costs, data = {"alpha": 1e-3, "beta": 1e-3}, {"data": {"g": given}}
    problems = [
        fs.Problem(**costs, **each) for each in ({"target": given}, {"target": "g", **data}, {"target": "x^2 - x*y"})
    ]
    *found, expected = (
        [level.solution.objective for level in fs.adapt(each, "unit-square", marking="uniform", max_levels=2)]
        for each in problems
    )
    assert found == [pytest.approx(expected, rel=5 * rel)] * 2


@pytest.mark.long
def test_the_marks_find_a_spot_that_the_first_mesh_misses_and_the_tolerance_holds():
    spot = "1000 * exp(-((x - 0.37)^2 + (y - 0.58)^2) / 0.005^2)"
    x, y = np.meshgrid(*[np.linspace(0, 1, 1001)] * 2, indexing="ij")
    grid = fs.Field(values=1000 * np.exp(-((x - 0.37) ** 2 + (y - 0.58) ** 2) / 0.005**2))
    problem = fs.Problem(alpha=1e-3, beta=1e-3, target=grid)
    first, *_, last = fs.adapt(problem, "unit-square", "variational", control_rtol=0.02)
    # ½ ∫ spot² dominates the objective.
    assert first.solution.objective == pytest.approx(1e6 * np.pi * 0.005**2 / 4, rel=0.03)
    finer = fs.refine(last.mesh, fs.mark(last.indicator, "uniform"))
    reference = fs.solve(replace(problem, target=spot), finer, "variational")
    assert last.solution.control_l2 == pytest.approx(reference.control_l2, rel=0.02)


def test_stripes_in_a_coefficient_count_in_the_controls_estimate():
    # They conduct as 0.18 across and 0.55 along, which a mesh that sees only their mean cannot know.
    stripes = fs.Field(values=np.where(np.arange(400) // 4 % 2, 1, 0.1)[:, None].repeat(2, axis=1))
    problems = (fs.Problem(alpha=1e-2, beta=0, target=1, diffusion=each) for each in (stripes, 0.55))
    found, smooth = (fs.solve(each, fs.make_mesh("unit-square", maxh=0.05), "variational") for each in problems)
    assert (
        fs.estimate_control_error(found).total > 0.2 * found.control_l2 > 10 * fs.estimate_control_error(smooth).total
    )


def test_data_must_cover_only_where_they_are_used():
    half = fs.Field(points=[[0, 0], [0.5, 0], [0, 1], [0.5, 1]], values=[1, 1, 1, 1])
    square, west = [[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 0], [0.5, 0], [0.5, 1], [0, 1]]
    mesh, problem = (
        fs.make_mesh(fs.Domain(polygon=square, regions={"west": west})),
        fs.Problem(alpha=1, beta=0, target=half),
    )
    with pytest.raises(
        fs.InputError, match=r"to \(1, 1\), well beyond the data, which reach from \(0, 0\) to \(0.5, 1\)"
    ):
        fs.solve(problem, mesh)
    found, expected = (fs.solve(replace(problem, target=each, observation_region="west"), mesh) for each in (half, 1))
    assert found.objective == pytest.approx(expected.objective)


def test_a_run_keeps_its_data_and_can_be_data_itself(tmp_path, capsys):
    (inputs := tmp_path / "inputs").mkdir()
    problem = problem_file(inputs, "a * b + c", write_files(inputs, 2))
    expected = solved(problem, tmp_path / "whole", 3)
    solved(problem, tmp_path / "part", 2)
    assert call("check", problem) == 0
    (inputs / "a.csv").write_text((inputs / "a.csv").read_text() + "0.5,0.5,9\n")
    assert call("solve", problem, "--out", tmp_path / "part", "--resume") == 2
    printed = capsys.readouterr()
    assert "a: 54 values from -2 to 3, at points from (0, 0) to (1, 1)" in printed.out and "cover 100.0%" in printed.out
    assert "data.a.file" in printed.err and "is not the file that the run began with" in printed.err
    shutil.rmtree(inputs)
    moved = shutil.move(tmp_path / "part", tmp_path / "moved")
    assert_same_history(solved(moved / "problem.toml", moved, 3, "--resume"), expected)

    # At this price there is no control, so the objective is half the square of the old state's norm.
    follower = problem_file(tmp_path, "old", 'data.old = { file = "whole", value = "state" }')
    assert call("solve", follower, "--out", tmp_path / "whole", "--overwrite") == 2
    found, state = solved(follower, tmp_path / "next", 3, "--beta=100")[-1], fs.load(tmp_path / "whole").solution.state
    assert found["objective"] == pytest.approx(fd.assemble(state**2 / 2 * fd.dx))
    shutil.rmtree(tmp_path / "whole")
    assert len(solved(tmp_path / "next" / "problem.toml", tmp_path / "next", 4, "--resume")) == 4
