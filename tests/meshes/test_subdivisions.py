"""`adapt.subdivisions`: a graded mesh, which all ranks refine uniformly."""

import math
from functools import cache

import firedrake as fd
import numpy as np
import pytest
from exact_cases import CASES, cross_point
from netgen import occ
from support import assert_same_history, figures, long, program, settings

import firedrake_sparse as fs
from firedrake_sparse.discretisation.hierarchy import nested_prolongations
from firedrake_sparse.geometry.arrays import signed_volumes
from firedrake_sparse.inputs.options import Options
from firedrake_sparse.loop import subdividing
from firedrake_sparse.meshes.distribution import mesh_of
from firedrake_sparse.meshes.measuring import sizes_of_bodies
from firedrake_sparse.meshes.origins import origin

COSTS = {"alpha": 1e-2, "beta": 1e-2, "lower": -2, "upper": 3, "target": "1 + x - 2 * y"}
FLAT = ("corner", "side", "fichera")
GROUPS = [pytest.param(("corner",)), long(("disc", "cross", "side")), long(("fichera", "ball"))]


@cache
def runs(names, ranks):
    return program("subdivided.py", *names, ranks=ranks)


def subdivided(mesh, times):
    return mesh_of(origin(mesh).whole.bisection, mesh.comm, times)


@pytest.mark.parametrize("names", GROUPS, ids=" ".join)
@pytest.mark.sampled
def test_a_subdivided_mesh_gives_what_a_plain_copy_of_it_gives(names):
    for name, run in runs(names, 3).items():
        assert set(np.diff(run["subdivisions"])) <= {0, 1} and run["subdivisions"][-1] == run["wanted"], name
        assert run["history"][-1]["ndof"] <= (run["limit"] or math.inf)
        for key, expected in (run["plain"] or {}).items():
            found = np.array(run["subdivided"][key])
            assert found == pytest.approx(np.array(expected), rel=1e-6, abs=1e-9), (name, key)
        assert abs(sum(run["subdivided"]["inflows"])) < 1e-7 * run["history"][-1]["control_l1"], name
        linear, unrefined = run["carried"]
        assert unrefined < 1e-12 and (linear < 1e-12 or name not in FLAT), name


@pytest.mark.long
@pytest.mark.parametrize("names", GROUPS, ids=" ".join)
@pytest.mark.sampled
def test_the_meshes_do_not_depend_on_the_number_of_ranks(names):
    for name, run in runs(names, 3).items():
        alone = runs(names, 1)[name]
        assert_same_history(run["history"], alone["history"], rel=1e-6)
        assert run["subdivided"]["singular"] == pytest.approx(alone["subdivided"]["singular"])


@pytest.mark.parametrize(("shape", "size"), [("disc", math.pi), ("ball", 4 * math.pi / 3)])
def test_each_subdivision_quarters_the_error_in_a_curved_bodys_size(shape, size):
    graded = fs.make_mesh(shape, maxh=0.4)
    errors = []
    for times in range(4):
        mesh = subdivided(graded, times)
        (body,) = sizes_of_bodies(mesh)
        corners = mesh.coordinates.cell_node_map().values
        assert body.meshed == pytest.approx(np.abs(signed_volumes(mesh.coordinates.dat.data_ro, corners)).sum())
        errors.append(size - body.meshed)
    # The sizes tend to that of the quadratic cells, which is itself a little off.
    gains = -np.diff(errors)
    assert gains[:-1] / gains[1:] == pytest.approx(4, rel=0.05)
    assert 0 < errors[3] < 2 * errors[0] / 4**3


@pytest.mark.parametrize("dim", [2, 3])
def test_no_cell_folds_in_a_wall_that_is_thinner_than_its_bulges(dim):
    """The hole all but touches the block's side, so the cells between them have no room to bend."""
    if dim == 2:
        shape = occ.WorkPlane().MoveTo(-2, -2).Rectangle(3.02, 4).Face() - occ.WorkPlane().Circle(0, 0, 1).Face()
    else:
        shape = occ.Box((-2, -2, 0), (1.02, 2, 1)) - occ.Cylinder((0, 0, 0), occ.Z, r=1, h=1)
    netgen_mesh = occ.OCCGeometry(shape, dim=dim).GenerateMesh(maxh=2, curvaturesafety=0.7, grading=0.9)
    mesh = subdivided(fs.make_mesh(netgen_mesh), 3)
    subdivision = origin(mesh).subdivision
    lattice = subdivision.lattice
    points = mesh.coordinates.dat.data_ro
    straight = lattice.points_of(points[subdivision.nodes[:, : dim + 1].T])
    unbent = np.empty_like(points)
    unbent[subdivision.nodes.T] = straight
    cells = subdivision.child_nodes.reshape(-1, dim + 1)
    assert (signed_volumes(points, cells) / signed_volumes(unbent, cells)).min() >= 0.25
    # The vertices that were held back are known to lie off the geometry.
    edges, _ = subdivision.bulges
    assert (edges[:, 0] == edges[:, 1]).any()


@pytest.mark.parametrize(("shape", "times"), [("l-shape", 3), ("unit-cube", 2)])
def test_the_prolongations_give_the_coarser_meshes_matrices(shape, times):
    graded = fs.make_mesh(shape)

    def stiffness(count):
        space = fd.FunctionSpace(subdivided(graded, count), "CG", 1)
        u, v = fd.TrialFunction(space), fd.TestFunction(space)
        return space, fd.assemble(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx, mat_type="aij").petscmat

    space, matrix = stiffness(times)
    prolongations = nested_prolongations(space, np.zeros(space.dim(), bool))
    assert len(prolongations) == times
    for count, prolongation in zip(range(times - 1, -1, -1), prolongations, strict=True):
        matrix = matrix.ptap(prolongation)
        expected = stiffness(count)[1]
        assert np.sort(matrix.getDiagonal().array) == pytest.approx(np.sort(expected.getDiagonal().array))
        assert matrix.norm() == pytest.approx(expected.norm())


@pytest.mark.parametrize(
    ("shape", "alpha"), [("l-shape", 1e-2), long("l-shape", 1e-9), long("fichera", 1e-2), long("fichera", 1e-8)]
)
def test_geometric_multigrid_gives_what_the_factors_give(shape, alpha):
    problem = fs.Problem(**COSTS | {"alpha": alpha})
    mesh = subdivided(fs.make_mesh(shape), 3 if shape == "l-shape" else 2)
    by_factors, by_cycles = (fs.solve(problem, mesh, solver=solver) for solver in ("direct", "iterative"))
    assert by_cycles.objective == pytest.approx(by_factors.objective, rel=1e-8)
    assert by_cycles.control_l1 == pytest.approx(by_factors.control_l1, rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    ("case", "scheme", "times"),
    [
        ("disc-dirichlet", "variational", 3),
        ("ball-neumann", "variational", 1),
        ("cross-20", "p0", 2),
        ("slit", "p1", 2),
    ],
)
def test_a_control_tolerance_holds(case, scheme, times):
    rtol = {"disc-dirichlet": 5e-4, "ball-neumann": 4e-2, "cross-20": 3e-2, "slit": 5e-3}[case]
    *_, last = fs.adapt(*CASES[case](), scheme, control_rtol=rtol, subdivisions=times)
    assert last.subdivisions == times
    assert last.true_error.control <= rtol * last.solution.control_l2
    assert 0.8 <= last.control_error_estimate / last.true_error.control <= 2


@pytest.mark.long
@pytest.mark.study
def test_a_singular_point_keeps_its_depth():
    problem, domain = cross_point(20)
    errors = {}
    for times in (0, 2):
        options = {"marking": "predictive", "indicator": "control", "max_dofs": 1e5, "subdivisions": times}
        *_, last = fs.adapt(problem, domain, "variational", **options)
        errors[times] = last.true_error.control * last.ndof
    assert errors[2] < 1.5 * errors[0]


def test_the_meshes_do_not_depend_on_the_units():
    def run(length, value):
        costs = {"alpha": 1e-2, "beta": 1e-2 * value, "lower": -2 * value, "upper": 3 * value}
        problem = fs.Problem(**costs, diffusion=length**2, target=f"{value} * (1 + (x - 2 * y) / {length})")
        domain = fs.Domain(shape="disc", scale=length)
        levels = fs.adapt(problem, domain, subdivisions=2, marking="predictive", max_levels=4)
        return [(level.ndof, level.solution.objective / (length * value) ** 2) for level in levels]

    assert np.array(run(1e-4, 1e5)) == pytest.approx(np.array(run(1, 1)), rel=1e-6)


@pytest.mark.parametrize(
    ("dim", "cells", "first", "expected"),
    [
        (2, 8e5, 10, 0),
        (2, 1e6, 10, 1),
        (2, 2e6, 10, 2),
        (2, 1e9, 10, 3),
        (3, 1e6, 10, 1),
        (3, 1e9, 10, 2),
        (3, 1e6, 1e5, 0),
    ],
)
def test_the_default_follows_from_the_size(dim, cells, first, expected):
    assert subdividing.final_subdivisions(Options(marking="predictive"), dim, cells, first) == expected
    assert subdividing.final_subdivisions(Options(marking="maximum"), dim, cells, first) == 0
    assert subdividing.final_subdivisions(Options(marking="predictive", subdivisions=0), dim, cells, first) == 0


@pytest.mark.parametrize("end", [{"max_dofs": 40_000}, {"tol": 0.11}])
def test_by_default_only_the_last_levels_are_subdivided(monkeypatch, end):
    monkeypatch.setattr(subdividing, "_FROM_CELLS", 15_000)
    monkeypatch.setattr(subdividing, "_LEAST_GRADED_CELLS", 900)
    example = settings("example2")
    levels = list(fs.adapt(example.problem, example.domain, marking="predictive", errors=False, **end))
    assert levels[-1].subdivisions == 2
    assert not any(level.subdivisions for level in levels if level.ndof < levels[-1].ndof / 20)
    last = figures(levels)[-1]
    assert 0.85 < (last["ndof"] / end["max_dofs"] if "max_dofs" in end else last["estimator"] / end["tol"]) <= 1


def test_a_users_marks_refine_a_subdivided_mesh():
    mesh = subdivided(fs.make_mesh("unit-square"), 2)
    marks = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1)
    assert fs.refine(mesh, marks).num_cells() == 4 * mesh.num_cells()


@pytest.mark.parametrize("count", [-1, 1.5, 4, "many"])
def test_a_count_that_cannot_be_used_is_refused(count):
    with pytest.raises(fs.InputError, match="subdivisions: "):
        fs.adapt(fs.Problem(**COSTS), "l-shape", subdivisions=count)
