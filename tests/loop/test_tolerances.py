"""A control tolerance holds on curved domains and at strong singularities, or the run says that it does not."""

import json
import math

import firedrake as fd
import numpy as np
import pytest
from exact_cases import CASES, cross_point
from running import call
from support import DATA, SCHEMES, settings

import firedrake_sparse as fs
from firedrake_sparse.estimators.singularities import singularities
from firedrake_sparse.model.model import Model

CHECKERBOARD = DATA / "checkerboard.toml"


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        ("disc-neumann", "p0"),
        ("disc-robin", "variational"),
        ("ellipse-dirichlet", "p1"),
        ("annulus-neumann", "p1"),
        ("inclusion", "variational"),
        ("ball-neumann", "variational"),
        ("cross-20", "variational"),
        ("cross-20", "p0"),
        ("slit", "variational"),
        ("slit", "p1"),
        ("dirichlet-neumann", "variational"),
    ],
)
@pytest.mark.sampled
def test_the_estimate_is_within_ten_per_cent(name, scheme):
    *_, last = fs.adapt(*CASES[name](), scheme, indicator="control", max_dofs=6000, errors=False)
    error = fs.estimate_control_error(last.solution)
    assert error.resolved and 0.9 < error.total / fs.true_error(last.solution).control < 1.1


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_disc_reaches_its_tolerance(scheme):
    case, tolerance = settings(DATA / "disc.toml"), 2e-3 if scheme == "variational" else 2e-2
    *_, last = fs.adapt(case.problem, case.domain, scheme, control_rtol=tolerance)
    assert last.control_error_estimate == pytest.approx(last.true_error.control, rel=0.05)
    assert last.true_error.control < 1.05 * tolerance * last.solution.control_l2


def checkerboard(*assignments, shift=0):
    domain = settings(CHECKERBOARD).domain
    rings = {"polygon": domain.polygon} | {f"regions.{name}": ring for name, ring in domain.regions.items()}
    moved = [f"domain.{key}={(np.array(ring) + shift).tolist()}" for key, ring in rings.items()]
    case = settings(CHECKERBOARD, *moved, *assignments)
    return case.problem, case.domain


@pytest.mark.long
@pytest.mark.filterwarnings("error:the tolerance")
@pytest.mark.parametrize("shift", [0, 3])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.study
def test_conductors_that_touch_at_a_point(scheme, shift):
    """The values are from cubic elements on graded meshes, in NGSolve. The error is at least the norms' difference."""
    *_, last = fs.adapt(*checkerboard(shift=shift), scheme, control_rtol=0.05, max_dofs=3e5)
    solution = last.solution
    assert abs(solution.control_l2 - 10.20) < 1.1 * last.control_error_estimate < 0.05 * solution.control_l2
    assert solution.objective == pytest.approx(0.01586, rel=2 * 0.05)  # It is quadratic in the control.


@pytest.mark.filterwarnings("error:the tolerance")
@pytest.mark.parametrize("scheme", ["p0", "variational"])
def test_one_per_cent_at_a_contrast_of_20(scheme):
    case = checkerboard("problem.diffusion.a=20", "problem.diffusion.b=20")
    *_, last = fs.adapt(*case, scheme, control_rtol=0.01, max_dofs=3e5)
    assert last.control_error_estimate <= 0.01 * last.solution.control_l2


@pytest.mark.long
@pytest.mark.filterwarnings("error:the tolerance")
def test_reached_is_true_of_the_real_error_at_a_contrast_of_100():
    *_, last = fs.adapt(*cross_point(100, shift=3), "variational", control_rtol=0.05, max_dofs=3e5, errors=False)
    assert fs.true_error(last.solution).control <= 0.05 * last.solution.control_l2


def test_the_balanced_indicator_finds_the_point_too():
    *_, last = fs.adapt(*checkerboard(), "p1", max_dofs=8000)
    assert last.solution.control_l2 == pytest.approx(10.20, rel=0.02)


@pytest.mark.parametrize(
    ("name", "exponent"),
    [
        ("slit", 1 / 2),
        ("dirichlet-neumann", 1 / 2),
        ("cross-100", 4 / math.pi * math.atan(100**-0.5)),
        ("cross-edge", 4 / math.pi * math.atan(20**-0.5)),
        ("disc-dirichlet", 1),
    ],
)
def test_singular_exponents(name, exponent):
    problem, domain = CASES[name]()
    model = Model(problem, fs.make_mesh(domain))
    found = singularities(model.spaces, model.state, model.coefficients.conductivity)
    assert found.exponent.min() == pytest.approx(exponent, rel=0.1)


def test_a_run_that_meets_the_floor_ends_cleanly_and_says_so(tmp_path, capsys):
    """With an exponent of 0.013, no cell that doubles can hold removes the error."""
    _, domain = checkerboard(shift=1e6)
    rings = {"polygon": domain.polygon} | {f"regions.{name}": ring for name, ring in domain.regions.items()}
    flags = [f"--set=domain.{key}={json.dumps(ring)}" for key, ring in rings.items()]
    flags += [f"--set=problem.diffusion.{name}=1e4" for name in "ab"]
    assert call("solve", CHECKERBOARD, "--out", tmp_path, "--control-rtol=1e-3", *flags) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["stop_reason"], summary["tolerance_reached"]) == ("cell_size", False)
    said = capsys.readouterr().out.splitlines()[-1]
    assert "not reached" in said and "near (1000000, 1000000)" in said and "precision" in said
    assert "may be far off" in (tmp_path / "report.html").read_text()
    mesh = fs.load(tmp_path).mesh
    with pytest.raises(fs.InputError, match="marks: .* precision"):
        fs.refine(mesh, fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1))


@pytest.mark.long
def test_conductors_that_touch_at_a_point_in_3d_are_not_taken_for_resolved():
    """A point carries no current in 3D, but the vertex there does, in P1 and in P2 alike."""
    problem = fs.Problem(
        alpha=1e-4, beta=1e-3, target="x > 0.5 and y > 0.5 and z > 0.5",
        diffusion="where(min(x, y, z) > 0.5 or max(x, y, z) < 0.5, 1e4, 1)",
        boundary={"left": {"dirichlet": 0}, "default": {"neumann": 0}},
    )  # fmt: skip
    with pytest.warns(UserWarning, match="not reached.*singular point"):
        list(fs.adapt(problem, "unit-cube", "variational", control_rtol=0.2, max_levels=3))


def test_a_jump_in_the_dirichlet_data_does_not_take_every_mark():
    problem = fs.Problem(alpha=1e-3, beta=1e-3, target=0.5, boundary={4: {"dirichlet": 1}})
    *_, last = fs.adapt(problem, "unit-square", "variational", max_dofs=8000)
    uniform = fs.solve(problem, fd.UnitSquareMesh(128, 128), "variational")
    assert last.solution.control_l1 == pytest.approx(uniform.control_l1, rel=0.01)
