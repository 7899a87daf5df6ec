"""Controls in time, against closed forms and against a general convex solver."""

from dataclasses import replace

import clarabel
import firedrake as fd
import numpy as np
import pytest
import scipy.sparse
from support import program
from time_cases import (
    SHAPES,
    assert_closes_in_time,
    known_optimum,
    known_problem,
    last_level,
    state_error,
)

import firedrake_sparse as fs

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore:The answer has not settled")]
INSULATED = {"default": {"neumann": 0}}


@pytest.mark.parametrize(
    ("sparsity", "scheme", "dim", "limited", "ranks"),
    [
        ("peak", "p0", 2, 0, 1),
        ("l1", "p1", 2, 0, 1),
        ("l1", "p0", 2, 1, 1),
        ("l2", "p0", 2, 0, 2),
        ("peak", "p1", 2, 1, 2),
        ("l1", "p0", 2, 0, 2),
        ("l2", "p1", 2, 0, 1),
        ("l2", "p0", 3, 0, 1),
        ("peak", "p0", 3, 0, 2),
        ("l1", "p1", 3, 1, 2),
    ],
)
@pytest.mark.sampled(5)
def test_the_known_optimum_is_reached(sparsity, scheme, dim, limited, ranks):
    found = program("in_time.py", sparsity, scheme, dim, limited, ranks=ranks, timeout=3000)
    print(found, known_optimum(sparsity, dim, limited))  # -rP shows how near they are.
    assert [found["objective"], found["cost"]] == pytest.approx(known_optimum(sparsity, dim, limited), rel=0.01)
    assert 0.8 < found["effectivity"] < 1.3


@pytest.mark.study
def test_the_optimal_state_is_of_second_order():
    levels = [last_level(known_problem("l2", 2, steps=n), "unit-square", "p1", maxh=1 / (2 * n)) for n in (12, 24, 48)]
    errors = [state_error(level.solution) for level in levels]
    assert -np.diff(np.log2(errors)) == pytest.approx([2, 2], abs=0.3)


def test_a_long_run_with_steady_data_tends_to_the_steady_optimum():
    steady = fs.Problem(alpha=1e-3, beta=2e-3, lower=-5, upper=8, target="x - y^2")
    mesh = fs.make_mesh("unit-square", maxh=0.1)
    expected = fs.solve(steady, mesh)
    found = last_level(
        replace(steady, capacity=1, sparsity="l1", time={"end": 20, "initial": 0, "steps": 10}), mesh
    ).solution
    assert found.controls[5].dat.data_ro == pytest.approx(expected.control.dat.data_ro, abs=1e-3)
    assert found.objective / 20 == pytest.approx(expected.objective, rel=0.003)


@pytest.mark.filterwarnings("error:PETSc did not use")
def test_a_looser_tolerance_is_kept_in_fewer_sweeps():
    problem = fs.Problem(
        alpha=1e-7, beta=1e-5, lower=0, capacity=1, target="x*t", time={"end": 1, "initial": 0, "steps": 4}
    )
    mesh = fd.UnitSquareMesh(6, 6)
    tight, loose = (last_level(problem, mesh, solver_options={"snes_rtol": rtol}).solution for rtol in (1e-8, 1e-2))
    squares = [fd.errornorm(a, b) ** 2 / 4 for a, b in zip(tight.controls, loose.controls, strict=True)]
    assert sum(squares) ** 0.5 < 1e-2 * loose.control_l2 and loose.krylov_iterations < tight.krylov_iterations


def dense_optimum(problem, mesh, loads, sizes, bounds):
    """The least objective of controls with these loads, by Clarabel. Nothing of the package takes part.

    The sides are insulated, the reaction is 1, and the target is x (1 + t).
    """
    space = fd.FunctionSpace(mesh, "CG", 1)
    z, v = fd.TrialFunction(space), fd.TestFunction(space)
    M, K = (
        fd.assemble(form * fd.dx, mat_type="aij").petscmat[:, :] for form in (z * v, fd.inner(fd.grad(z), fd.grad(v)))
    )
    x = mesh.coordinates.dat.data_ro[:, 0]
    steps, count, g = problem.time.steps, len(loads), 1 - 0.5**0.5
    tau, size = problem.time.end / steps, steps * len(loads)
    C = np.diag(problem.capacity * M.sum(axis=1))
    y = np.zeros((len(x), size))
    H = problem.alpha * tau * np.diag(np.tile(sizes, steps))
    q, constant, stages = np.zeros(size), 0, []
    for k in range(steps):
        f = np.zeros_like(y)
        f[:, k * count : (k + 1) * count] = loads.T
        # Butcher's tableau, in the slopes.
        first = np.linalg.solve(C + g * tau * (K + M), f - (K + M) @ y)
        second = np.linalg.solve(C + g * tau * (K + M), f - (K + M) @ (y + (1 - g) * tau * first))
        stages += [y + g * tau * first, y + tau * ((1 - g) * first + g * second)]
        y = stages[-1]
        weights = (0, k == steps - 1) if problem.time.observe == "end" else ((1 - g) * tau, g * tau)
        for Y, weight, share in zip(stages[-2:], weights, (g, 1), strict=True):
            target = x * (1 + (k + share) * tau)
            H += weight * Y.T @ M @ Y
            q -= weight * Y.T @ M @ target
            constant += weight * target @ M @ target / 2

    # Further unknowns bound φ: one for each control, or with `l1` for each control and step.
    eye = np.eye(size)
    spread = eye if problem.sparsity == "l1" else np.tile(np.eye(count), (steps, 1))
    costs = np.tile(sizes * tau, steps) if problem.sparsity == "l1" else sizes
    none = 0 * spread
    rows = [(np.hstack([eye, none]), np.full(size, bounds[1])), (np.hstack([-eye, none]), np.full(size, -bounds[0]))]
    if problem.budget:
        rows.append((np.append(np.zeros(size), costs)[None], [problem.budget]))
    for limit in problem.limits.values():
        rows += [(np.pad(Y, [(0, 0), (0, len(costs))]), np.full(len(x), limit.upper)) for Y in stages]
    if problem.sparsity != "l2":
        rows += [(np.hstack([sign * eye, -spread]), np.zeros(size)) for sign in (1, -1)]
    cones = [clarabel.NonnegativeConeT(sum(len(ends) for _, ends in rows))]
    for i in range(count * (problem.sparsity == "l2")):
        whole = np.eye(size + count)
        rows.append((-np.vstack([whole[size + i], tau**0.5 * whole[i:size:count]]), np.zeros(steps + 1)))
        cones.append(clarabel.SecondOrderConeT(steps + 1))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = 1e-10
    found = clarabel.DefaultSolver(
        scipy.sparse.csc_array(np.triu(np.pad(H, (0, len(costs))))),
        np.append(q, (problem.beta or 0) * costs),
        scipy.sparse.csc_array(np.vstack([matrix for matrix, _ in rows])),
        np.concatenate([ends for _, ends in rows]),
        cones,
        settings,
    ).solve()
    return found.obj_val + constant


@pytest.mark.parametrize("seed", range(12))
def test_the_optimum_is_a_general_convex_solvers(seed):
    random = np.random.default_rng(seed)
    is_free, has_budget, is_limited = seed % 2 == 0, seed % 4 >= 2, seed in (1, 3, 4, 11)
    bounds = (-random.uniform(0, 3), random.uniform(3, 9))
    mesh = fd.UnitSquareMesh(3, 2)
    cells = fd.FunctionSpace(mesh, "DG", 0)
    loads = fd.assemble(fd.TestFunction(cells) * fd.TrialFunction(fd.FunctionSpace(mesh, "CG", 1)) * fd.dx).petscmat[
        :, :
    ]
    sizes = loads.sum(axis=1)
    keys = {"lower": bounds[0], "upper": bounds[1]}
    if not is_free:
        is_right = fd.Function(cells).interpolate(fd.SpatialCoordinate(mesh)[0]).dat.data_ro > 2 / 3
        loads = np.array([loads[is_right].sum(axis=0), loads[~is_right].sum(axis=0)])
        sizes = loads.sum(axis=1)
        profiles = {"right": "x > 2/3", "left": "x < 2/3"}
        keys = {
            "actuators": {
                name: {"profile": profile, "lower": bounds[0] * size, "upper": bounds[1] * size}
                for (name, profile), size in zip(profiles.items(), sizes, strict=True)
            }
        }
    problem = fs.Problem(
        alpha=0 if seed in (5, 6, 7) else 10 ** random.uniform(-4, -2),
        **({"budget": random.uniform(0.5, 1)} if has_budget else {"beta": 10 ** random.uniform(-3, -2)}),
        sparsity=("peak", "l2", "l1")[seed % 3],
        capacity=random.uniform(0.5, 2),
        reaction=1,
        boundary=INSULATED,
        target="x * (1 + t)",
        limits={"top": {"upper": 0.6}} if is_limited else {},
        time={"end": 1.5, "initial": 0, "steps": 4, "observe": "end" if seed % 5 == 3 else "all"},
        **keys,
    )
    found = last_level(problem, mesh).solution
    # A penalty leaves 0.3%, and the path to α = 0 a gap.
    rel = 4e-3 if is_free and is_limited else 1e-4 if is_free and not problem.alpha else 1e-6
    assert found.objective == pytest.approx(dense_optimum(problem, mesh, loads, sizes, bounds), rel=rel)
    assert_closes_in_time(found.balance)


@pytest.mark.parametrize(("length", "second", "kelvin", "dim"), [(1, 1, 1, 2), (1e-2, 1e3, 1e2, 2), (1, 1, 1, 3)])
@pytest.mark.parametrize("is_free", [False, True])
@pytest.mark.sampled(3)
def test_the_least_rating_that_warms_a_body_in_time(length, second, kelvin, dim, is_free):
    """y′ + y = u from y = 0 reaches 1 at t = 1 with the even power 1 / (1 − 1/e)."""
    unit = kelvin / second
    problem = fs.Problem(
        capacity=1,
        reaction=1 / second,
        diffusion=length**2 / second,
        boundary=INSULATED,
        limits={"warm": {"lower": f"where(t > {0.99 * second}, {273 + kelvin}, 0)"}},
        source=273 / second,
        time={"end": second, "initial": 273, "steps": 8},
        **({"alpha": 0, "beta": 1, "lower": 0, "upper": 9 * unit} if is_free else {"actuators": {"all": {"lower": 0}}}),
    )
    found = last_level(problem, SHAPES[dim], scale=length, maxh=length / 2).solution
    assert found.control_l1 == pytest.approx(unit * length**dim / (1 - 1 / np.e), rel=0.004)


def test_shapes_and_a_free_control_agree_in_other_units():
    def objectives(length, second, kelvin):
        problem = fs.Problem(
            alpha=1e-3 * second**2,
            beta=1e-3 * kelvin * second**2,
            capacity=1,
            diffusion=length**2 / second,
            target=f"{kelvin} * x / {length}",
            time={"end": second, "initial": 0, "observe": [0.3 * second, 0.9 * second]},
        )
        shaped = replace(problem, actuators={"all": {"profile": f"x / {length}"}})
        levels = [last_level(each, "unit-square", scale=length, max_levels=2) for each in (problem, shaped)]
        scale = kelvin**2 * length**2 * second
        return [
            figure
            for each in levels
            for figure in (each.solution.objective / scale, each.ndof, len(each.solution.times))
        ]

    assert objectives(1e-3, 1e2, 1e4) == pytest.approx(objectives(1, 1, 1), rel=1e-4)
