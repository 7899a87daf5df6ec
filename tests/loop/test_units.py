"""Problems in users' own units: their right values, and that a change of units changes nothing else."""

import math
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from measuring import refined, size
from netgen import occ
from support import DATA, SCHEMES, settings

import firedrake_sparse as fs


@pytest.mark.long
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.sampled
def test_a_bracket_in_si_units(scheme):
    """The values are from cubic elements on graded meshes, in NGSolve."""
    case = settings(DATA / "si-units.toml")
    *_, last = fs.adapt(case.problem, case.domain, scheme, max_dofs=3e4)
    assert (last.solution.objective, last.solution.control_l1) == pytest.approx((1.2414, 6086.8), rel=0.01)
    cells = fd.FunctionSpace(last.mesh, "DG", 0)
    x, h = fd.SpatialCoordinate(last.mesh), fd.CellDiameter(last.mesh)
    distances, sizes = (fd.Function(cells).interpolate(value).dat.data_ro for value in (fd.sqrt(x**2), h))
    assert sizes[distances.argmin()] < np.median(sizes) / 20  # The re-entrant corner is the origin.


def rescaled(dim, length=1.0, state=1.0, control=1.0, level=0.0, origin=0.0):
    """One problem with every kind of datum, in other units. Its objective is state² length^dim times the first's."""

    def datum(formula, unit, offset=0.0):
        # Constants, so that all units share their kernels.
        factor, shift, start, metre = map(fd.Constant, (unit, offset, origin, length))
        return lambda x: shift + factor * formula([(value - start) / metre for value in x])

    kappa, reaction = control * length**2 / state, 0.5 * control / state
    problem = fs.Problem(
        alpha=1e-3 * (state / control) ** 2,
        beta=4e-3 * state**2 / control,
        lower=-3 * control,
        upper=datum(lambda x: 4 + x[1], control),
        target=datum(lambda x: fd.sin(3 * x[0]) + x[1] / 2, state, level),
        source=datum(lambda x: x[0], control, reaction * level),
        diffusion=kappa,
        reaction=reaction,
        boundary={
            1: {"dirichlet": datum(lambda x: x[1] / 5, state, level)},
            2: {"robin": kappa / length, "neumann": kappa / length * (level + state / 3)},
            "default": {"neumann": 0},
        },
    )
    if dim == 2:
        corners = np.array([[-1, -1], [0, -1], [0, 0], [1, 0], [1, 1], [-1, 1]])
        return problem, fs.Domain(polygon=(origin + length * corners).tolist())
    mesh = fs.make_mesh("fichera")
    mesh.coordinates.dat.data[:] = origin + length * mesh.coordinates.dat.data_ro
    return problem, mesh


def answer(dim, scheme, goal, **units):
    *_, last = fs.adapt(*rescaled(dim, **units), scheme, **goal)
    solution, volume = last.solution, units.get("length", 1) ** dim
    state, control = units.get("state", 1), units.get("control", 1)
    return last.ndof, [
        solution.objective / state**2 / volume,
        solution.control_l1 / control / volume,
        solution.control_l2 / control / math.sqrt(volume),
    ]


@pytest.mark.long
@pytest.mark.parametrize(
    ("dim", "scheme", "goal"),
    [
        (2, "p0", {"max_levels": 7}),
        (2, "p1", {"control_rtol": 0.04, "solver": "iterative"}),
        (2, "variational", {"control_rtol": 0.01}),
        (3, "p0", {"max_levels": 3, "indicator": "control", "solver": "iterative"}),
        (3, "p1", {"max_levels": 3}),
    ],
)
@pytest.mark.sampled(2)
def test_other_units_give_the_scaled_answer_on_a_mesh_of_the_same_size(dim, scheme, goal):
    ndof, figures = answer(dim, scheme, goal)
    random = np.random.default_rng([dim, SCHEMES.index(scheme)])
    for lengths in ((-6, -2), (1, 4)):
        length, state, control = 10.0 ** random.integers([lengths[0], -6, -9], [lengths[1], 7, 10])
        shifts = {"level": 2930 * state, "origin": length * 10.0 ** random.integers(1, 5)}
        units = {"length": length, "state": state, "control": control} | shifts
        found = answer(dim, scheme, goal, **units)
        assert found == (pytest.approx(ndof, rel=0.03), pytest.approx(figures, rel=2e-3)), units


@pytest.mark.long
@pytest.mark.parametrize("sparsity", [None, "peak", "l2"])
@pytest.mark.sampled
def test_limits_and_cases_give_the_scaled_answer_in_other_units(sparsity):
    def figures(length, state, control, level):
        problem, domain = rescaled(2, length, state, control, level, origin=100 * length)
        keys = {"limits": {"hot": {"upper": "hot"}}, "parameters": {"hot": level + 0.5 * state}}
        if sparsity:
            keys |= {"sparsity": sparsity, "cases": {"a": {}, "b": {"parameters": {"hot": level + 0.3 * state}}}}
        *_, last = fs.adapt(replace(problem, **keys), domain, max_levels=5)
        (hot,) = last.solution.limits
        assert hot["met"] and hot["margin"] < 0
        return (
            last.ndof,
            last.solution.objective / (state * length) ** 2,
            last.solution.control_l1 / control / length**2,
        )

    plain = figures(1, 1, 1, 0)
    assert figures(1e-3, 1e2, 1e8, 293e2) == pytest.approx(plain, rel=2e-3)
    assert figures(1e3, 1e-4, 1e-7, -1e-2) == pytest.approx(plain, rel=2e-3)


def pierced(dim, length, origin):
    """A square or a cube with a round hole, which takes π/16 of it."""
    plate = occ.WorkPlane().Rectangle(1, 1).Face() - occ.WorkPlane().Circle(0.5, 0.5, 0.25).Face()
    shape = plate if dim == 2 else plate.Extrude(1 * occ.Z)
    return shape.Scale((0, 0, 0), length).Move((origin, origin, 0))


def pierced_solid(length, origin):
    low, middle, high = origin, origin + length / 2, origin + length
    return (
        f"algebraic3d\nsolid block = orthobrick ({low}, {low}, 0; {high}, {high}, {length})\n"
        f"and not cylinder ({middle}, {middle}, 0; {middle}, {middle}, {length}; {length / 4});\ntlo block;\n"
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("source", "dim", "length", "origin"),
    [
        (".brep", 2, 1e-6, 0),
        (".brep", 3, 1e-3, 1e3),
        (".step", 3, 1e6, 0),
        ("shape", 3, 1e-6, 0),
        ("geometry", 2, 1e-5, 0),
        (".geo", 3, 1e4, 0),
    ],
)
def test_a_geometry_of_any_size_keeps_its_hole_and_its_curve(source, dim, length, origin, tmp_path):
    domain = shape = pierced(dim, length, origin)
    if source == "geometry":
        domain = occ.OCCGeometry(shape, dim=dim)
    elif source != "shape":
        domain = tmp_path / f"part{source}"
        writers = {".brep": shape.WriteBrep, ".step": shape.WriteStep}
        writers.get(source, lambda _: domain.write_text(pierced_solid(length, origin)))(str(domain))
    mesh = fs.make_mesh(domain)
    before, after = (size(each) / length**dim - (1 - math.pi / 16) for each in (mesh, refined(mesh, 1)))
    # The hole is at least a pentagon. In 3D, one round of bisection does not halve every edge.
    assert 0 < 2 * after < before < (math.pi - 2.5 * math.sin(2 * math.pi / 5)) / 16
    assert mesh.coordinates.dat.data_ro.min(axis=0)[:2] == pytest.approx([origin] * 2, abs=1e-9 * length)


def test_mesh_sizes_on_a_shape_are_in_its_own_units():
    plate = occ.WorkPlane().Rectangle(1e-3, 1e-3).Face()
    plate.faces.maxh = 1e-4
    assert 150 < fs.make_mesh(plate).num_cells() < 300  # 231 regular triangles would fill it.


def test_a_solid_that_is_too_small_for_netgens_own_format_is_refused(tmp_path):
    text = pierced_solid(1e-6, 0).replace("\n", "\nboundingbox (-1e-6, -1e-6, -1e-6; 2e-6, 2e-6, 2e-6);\n", 1)
    (path := tmp_path / "part.geo").write_text(text)
    with pytest.raises(fs.InputError, match="smaller unit"):
        fs.make_mesh(path)


def test_splines_of_any_size_get_the_same_first_mesh(tmp_path):
    cells = []
    for side in (1e-6, 1, 1e5):
        (path := tmp_path / "quadrant.in2d").write_text(
            f"splinecurves2dv2\n2\npoints\n1 0 0\n2 {side} 0\n3 {side} {side}\n4 0 {side}\n"
            "segments\n1 0 2 1 2 -bc=1\n1 0 3 2 3 4 -bc=2\n1 0 2 4 1 -bc=1\nmaterials\n1 slice\n"
        )
        cells.append(fs.make_mesh(path).num_cells())
    assert len(set(cells)) == 1


def test_faults_in_the_data_are_found_in_any_units():
    problem, domain = rescaled(2, length=1e-6, state=1e-6, control=1e-9, level=293e-5, origin=1e-3)
    exact = {"state": "293 + 0.1 * x", "adjoint": 0}
    for wrong, where, cause in [
        (replace(problem, lower=4.5e-9), domain, "lower: is greater than upper"),
        (fs.Problem(alpha=1, beta=0, exact=exact, boundary={"default": {"dirichlet": 293}}), "disc", "exact.state"),
    ]:
        with pytest.raises(fs.InputError, match=cause):
            next(fs.adapt(wrong, where))
