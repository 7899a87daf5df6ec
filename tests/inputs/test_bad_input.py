"""Bad input gets exit status 2, a message with the key and the cause, and no output directory."""

import re
import subprocess
import sys
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from meshfiles import gmsh, rectangle
from netgen.geom2d import unit_square
from support import ENVIRONMENT

import firedrake_sparse as fs
from firedrake_sparse.cli import main

GOOD = '[domain]\nshape = "unit-square"\n[problem]\nalpha = 1e-3\nbeta = 1e-2\ntarget = 1\n'
MESH = GOOD.replace('shape = "unit-square"', 'file = "a.msh"')
EXACT = GOOD.replace("target = 1", '[exact]\nstate = "sin(pi*x) * sin(pi*y)"\nadjoint = "sin(pi*x) * sin(pi*y)"')


def polygon(text):
    return GOOD.replace('shape = "unit-square"', f"polygon = {text}")


def changed_mesh(change):
    mesh = rectangle()
    return gmsh(change(mesh) or mesh)


def two_bodies(mesh):
    twin = (2, [2], mesh.blocks[2][2] + len(mesh.points))
    return replace(mesh, points=np.vstack([mesh.points, mesh.points + [5, 0, 0]]), blocks=[*mesh.blocks, twin])


TRIANGLE = "[[0, 0], [4, 0], [0, 4]]"
CASES = [
    (GOOD, ["--alpha=0"], "problem.alpha: must be greater than 0"),
    (GOOD, ["--beta=-1"], "problem.beta: must be at least 0"),
    (GOOD, ["--alpha=x"], "problem.alpha: must be a number"),
    (GOOD.replace("1e-3", "nan"), [], "problem.alpha: must be finite"),
    (GOOD.replace("1e-3", "true"), [], "problem.alpha: must be a number"),
    (GOOD + "lower = 2\nupper = 1", [], "problem.lower: 2 is greater than upper"),
    (GOOD + "lower = inf", [], "problem.lower: must be finite"),
    (GOOD + 'lower = "x"\nupper = 0.9', [], r"problem.lower: is greater than upper near \(0\.[89]"),
    (GOOD + 'source = "1/x"', [], "problem.source: is not finite"),
    (GOOD, ["--set=problem.target=sqrt(x - 0.3)"], "problem.target: is not finite"),
    (GOOD + 'diffusion = "x - 0.5"', [], "problem.diffusion: must be greater than 0"),
    (GOOD + "diffusion = { 1 = 0 }", [], "problem.diffusion.1: must be greater than 0"),
    (GOOD + "reaction = -1", [], "problem.reaction: must be at least 0"),
    (GOOD + "[boundary.default]\nneumann = 0", [], "boundary: the operator is singular"),
    (GOOD + "[boundary.default]\nrobin = 0", [], "boundary: the operator is singular"),
    (GOOD + "[boundary.left]\nneumann = 0\ndirichlet = 1", [], "boundary.left: give either"),
    (GOOD + "[boundary.left]\nneumann = 0\n[boundary.1]\nneumann = 1", [], "boundary.1: overlaps boundary.left"),
    (GOOD + "[boundary.left]\ndirichlett = 0", [], "boundary.left.dirichlett: unknown key.*Did you mean 'dirichlet'"),
    (GOOD + "[boundary.rihgt]\nneumann = 0", [], "boundary.rihgt: unknown boundary.*Known: left, right, bottom, top"),
    (GOOD + "uper = 1", [], "problem.uper: unknown key 'uper'. Did you mean 'upper'"),
    (GOOD + "max_dofs = 1", [], r"problem.max_dofs: .*belongs in \[adapt\]"),
    (GOOD + "[adpat]", [], "adpat: unknown key.*Did you mean 'adapt'"),
    (GOOD.replace("beta = 1e-2\n", ""), [], "problem.beta: is required"),
    (GOOD.replace("target = 1\n", ""), [], "problem.target: is required"),
    (GOOD + 'source = "z"', [], "problem.source: uses z, but the domain is 2D"),
    (GOOD.replace("1e-3", "0,001"), [], "alpha = 0,001.*comma"),
    (GOOD.replace("1e-3", '"0,001"'), [], "problem.alpha: .*comma"),
    (GOOD, ["--theta=0,5"], "adapt.theta: .*comma"),
    (GOOD + "source = sin(x)", [], "source = sin.*need quotes"),
    (GOOD + 'source = "1 +', [], "not valid TOML"),
    (GOOD, ["--scheme=p2"], "adapt.scheme: unknown value 'p2'"),
    (GOOD, ["--solver=fast"], "solver.kind: unknown value"),
    (GOOD, ["--theta=2"], "adapt.theta: must be"),
    (GOOD, ["--max-levels=1.5"], "adapt.max_levels: must be a whole number"),
    (GOOD, ["--max-dofs=10"], "adapt.max_dofs: the first mesh already has 50 Ndof"),
    (GOOD, ["--max_dofs=10"], "Did you mean '--max-dofs'.*\n.*solve --help"),
    (GOOD, ["--set=adapt.solver=direct"], r"adapt.solver: .*belongs in \[solver\]"),
    ('problem = "cube"\n[grid]', [], "is a sweep file"),
    (GOOD, ["--tol=0"], "adapt.tol: must be greater than 0"),
    (GOOD, ["--set=alpha=1"], "problem.alpha"),
    (GOOD, ["--set=domain.maxh=1e-6"], "domain.maxh: .*limit is 10,000,000"),
    (GOOD, ["--set=domain.shape=ball", "--set=domain.maxh=1e-3"], "domain.maxh: .*limit is 10,000,000"),
    (GOOD, ["--set=domain.file=a.msh"], "domain: give exactly one"),
    (polygon("[[0, 0], [1, 1], [1, 0], [0, 1]]"), [], "domain.polygon: .*crosses"),
    (polygon("[[0, 0], [1, 1]]"), [], "domain.polygon: needs at least three"),
    (polygon("[]"), [], "domain.polygon: needs at least three"),
    (polygon("[[0, 0], [1,5, 0], [0, 1]]"), [], r"domain.polygon\[1\]: .*comma"),
    (polygon(TRIANGLE + "\nholes = [[[1, 1], [9, 1], [1, 2]]]"), [], r"domain.holes\[0\]: must lie inside"),
    (polygon(f"{TRIANGLE}\nregions = {{ a = {TRIANGLE}, b = {TRIANGLE} }}"), [], "domain.regions.b: overlaps"),
    (EXACT.replace("sin(pi*x)", "x", 1), [], "exact.state: breaks the boundary condition"),
    (EXACT.replace('adjoint = "', 'adjoint = "1 + '), [], "exact.adjoint: breaks the boundary condition"),
    (EXACT + "[boundary.top]\nneumann = 0", [], "exact.state: breaks the boundary condition of boundary.top"),
    (EXACT, ["--set=problem.diffusion=where(x < 0.25, 1, 2)"], "exact.state: its flux.*jumps"),
    (EXACT, ["--set=problem.target=1"], "problem.target: is derived from exact"),
    (MESH.replace("a.msh", "b.msh"), [], "domain.file: cannot read .*b.msh"),
    (MESH.replace("a.msh", "a.obj"), [], "domain.file: .*known formats"),
    (MESH.replace("a.msh", "script.geo"), [], "domain.file: .*Gmsh script.*gmsh -2 script.geo"),
    (
        MESH + 'control_region = "heater"',
        [],
        "problem.control_region: unknown region 'heater'.*Known: west, east, 1, 2",
    ),
    (MESH + "diffusion = { west = 1 }", [], "problem.diffusion: .*Add a default"),
    (MESH + "diffusion = { west = 1, 1 = 2, east = 1 }", [], "problem.diffusion: .*overlap"),
]
MESH_CASES = [
    (lambda mesh: mesh.blocks.append((2, [1], np.array([[0, 5, 6, 1]]))), "", "quadrilaterals"),
    (lambda mesh: mesh.blocks.append((2, [1], np.array([[0, 5, 10]]))), "", "degenerate"),
    (lambda mesh: mesh.blocks.append((2, [1], np.array([[0, 6, 12]]))), "", "overlap|degenerate"),
    (lambda mesh: mesh.points.__setitem__((3, 2), 0.5), "", "not lie in a plane"),
    (lambda mesh: mesh.points.__setitem__((3, 0), np.nan), "", "not finite"),
    (lambda mesh: replace(mesh, blocks=mesh.blocks[:2]), "", "no triangles"),
    (lambda mesh: mesh.blocks.append((1, [9], np.array([[11, 12]]))), "[boundary.9]\nneumann = 0", "lies inside"),
    (two_bodies, "[boundary.inlet]\ndirichlet = 0\n[boundary.default]\nneumann = 0", r"singular.*near \(5"),
]


def refusal(tmp_path, capsys, text, arguments=(), mesh=None):
    (tmp_path / "a.msh").write_bytes(mesh or gmsh(rectangle()))
    (tmp_path / "script.geo").write_text("Point(1) = {0, 0, 0, 0.1};\n")
    (tmp_path / "p.toml").write_text(text)
    assert main(["solve", str(tmp_path / "p.toml"), "--out", str(tmp_path / "out"), *arguments]) == 2
    assert not (tmp_path / "out").exists()
    return capsys.readouterr().err


@pytest.mark.parametrize(("text", "arguments", "message"), CASES, ids=[case[2][:40] for case in CASES])
def test_bad_problem(text, arguments, message, tmp_path, capsys):
    assert re.search(message, said := refusal(tmp_path, capsys, text, arguments)), said


@pytest.mark.parametrize(("change", "tables", "message"), MESH_CASES, ids=[case[2] for case in MESH_CASES])
def test_bad_mesh(change, tables, message, tmp_path, capsys):
    assert re.search(message, said := refusal(tmp_path, capsys, MESH + tables, mesh=changed_mesh(change))), said


def test_all_faults_are_reported_together(tmp_path, capsys):
    said = refusal(tmp_path, capsys, GOOD, ["--alpha=0", "--beta=-1", "--theta=9"])
    assert all(key in said for key in ("problem.alpha", "problem.beta", "adapt.theta"))


@pytest.mark.long
@pytest.mark.parametrize(
    "text", [GOOD + "uper = 1", MESH, GOOD + 'source = "1/x"'], ids=["file", "mesh", "one rank's data"]
)
def test_every_rank_exits_with_2(text, tmp_path):
    (tmp_path / "p.toml").write_text(text)
    # The shell stands between, so that mpiexec sees no failure and lets each rank end by itself.
    command = [
        "mpiexec",
        "-n",
        "2",
        "sh",
        "-c",
        '"$0" -m firedrake_sparse solve p.toml; echo "status $?"',
        sys.executable,
    ]
    done = subprocess.run(command, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True, timeout=300)
    assert done.stdout.split() == ["status", "2"] * 2
    assert done.stderr.count("firedrake-sparse:") == 1 and "Traceback" not in done.stderr


def test_python_refusals():
    mesh, problem = fd.UnitSquareMesh(2, 2), fs.Problem(alpha=1, beta=1, target=1)
    field = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    for message, attempt in {
        "quadrilateral": lambda: fs.solve(problem, fd.UnitSquareMesh(2, 2, quadrilateral=True)),
        "periodic": lambda: fs.solve(problem, fd.PeriodicUnitSquareMesh(3, 3)),
        "target: is UFL on another mesh": lambda: fs.solve(replace(problem, target=2 * field), fd.UnitSquareMesh(1, 1)),
        "well beyond the data": lambda: fs.adapt(replace(problem, target=field), fd.SquareMesh(2, 2, 3)),
        "target: must be a scalar": lambda: fs.solve(replace(problem, target=lambda x: x), mesh),
        "target: .* in 2D": lambda: fs.solve(replace(problem, target=lambda x: x[2]), mesh),
        "scheme: unknown": lambda: fs.adapt(problem, mesh, "p2"),
        "marks: must be a DG0": lambda: fs.refine(mesh, field),
        "indicator: must be a DG0": lambda: fs.mark(None),
        "Did you mean 'unit-square'": lambda: fs.make_mesh("unit-sqare"),
        "maxh: must be greater than 0": lambda: fs.make_mesh(unit_square, maxh=-1),
        "maxh: has no effect on a netgen mesh": lambda: fs.make_mesh(unit_square.GenerateMesh(), maxh=0.1),
        "max_time: must be greater than 0": lambda: fs.sweep("sweep.toml", max_time=-1),
        "jobs: must be a whole number": lambda: fs.sweep("sweep.toml", jobs=0),
        "marks: must be 0 or 1": lambda: fs.refine(mesh, fs.estimate(fs.solve(problem, mesh)).indicator),
        "solution: must be a Solution.*Level": lambda: fs.estimate(next(fs.adapt(problem, mesh))),
        "guess: must be a Solution": lambda: fs.solve(problem, mesh, guess=field),
        "problem: must be a Problem": lambda: fs.adapt("example1", mesh),
        "boundary: must be a dictionary": lambda: replace(problem, boundary=[]),
        "weights: must be a dictionary": lambda: fs.adapt(problem, mesh, weights=[1, 1, 1, 1]),
        "solver_options: must be a dictionary": lambda: fs.solve(problem, mesh, solver_options="-ksp_monitor"),
        "errors: must be a bool": lambda: fs.adapt(problem, mesh, errors="no"),
        "exact.adjoint: is required": lambda: fs.Problem(alpha=1, beta=1, exact=fs.Exact(state=0, adjoint=None)),
        r"holes\[0\]: needs at least three": lambda: fs.Domain(polygon=[[0, 0], [4, 0], [0, 4]], holes=[[1, 1]]),
        "nowhere: does not exist": lambda: fs.load("nowhere"),
        "no exact solution": lambda: fs.true_error(fs.solve(problem, mesh)),
        "solver.options": lambda: fs.solve(problem, mesh, solver_options={"ksp_type": "quick"}),
    }.items():
        with pytest.raises(fs.InputError, match=message):
            attempt()


def test_only_mistyped_petsc_options_are_warned_of():
    mesh, problem = fd.UnitSquareMesh(2, 2), fs.Problem(alpha=1, beta=0, target=1)
    right = {"ksp_rtol": 1e-8, "-snes_max_it": 9, "mat_mumps_icntl_14": 50, "mat_mumps_icntl_7": 0}
    right |= {"stiffness_ksp_type": "preonly", "stiffness_mat_mumps_icntl_14": 60}
    with pytest.warns(UserWarning, match=r"option\(s\) ksp_rtoll, mat_mumps_icnt_7\."):
        fs.solve(problem, mesh, solver_options=right | {"ksp_rtoll": 1e-8, "mat_mumps_icnt_7": 0})
