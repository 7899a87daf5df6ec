"""Costs on one adapted mesh of Example 2, warm-started from the one before. Each is the best of three."""

import time
from functools import partial

import firedrake as fd
from common import settings

import firedrake_sparse as fs
from firedrake_sparse.meshes.refinement import bisect, refined_mesh, refiner_of
from firedrake_sparse.model.model import Model
from firedrake_sparse.solvers.inverses import PRESETS
from firedrake_sparse.solvers.solve import Guess, solution_of, system_for

case = settings("example2")
*_, coarse = fs.adapt(case.problem, case.domain, indicator="paper", max_dofs=2e5, errors=False)
marks = fs.mark(coarse.indicator)


def best(task):
    times = []
    for _ in range(3):
        began = time.perf_counter()
        task()
        times.append(time.perf_counter() - began)
    return min(times)


def next_mesh(scheme):
    """The mesh, its warm start, and the seconds that building it took."""
    before = fs.solve(case.problem, coarse.mesh, scheme, guess=coarse.solution)
    carried = before.state, before.adjoint
    bisect(refiner := refiner_of(coarse.mesh, carried), marks)
    began = time.perf_counter()
    return *refined_mesh(refiner, fd.COMM_WORLD, carried), time.perf_counter() - began


def control_solve(mesh, guess, scheme, solver="direct"):
    state, adjoint = guess
    start = Guess([state], [adjoint])
    with system_for(Model(case.problem, mesh), scheme, solver, guess=start) as system:
        return solution_of(system, start)


def poisson(mesh, solver):
    """With the problem's own source, and to the accuracy of the control solve."""
    space = fd.FunctionSpace(mesh, "CG", 1)
    v, options = fd.TestFunction(space), PRESETS[solver] | {"ksp_rtol": 1e-11}
    fd.solve(
        fd.inner(fd.grad(fd.TrialFunction(space)), fd.grad(v)) * fd.dx
        == Model(case.problem, mesh).state.inside.load * v * fd.dx(degree=4),
        fd.Function(space),
        bcs=fd.DirichletBC(space, 0, "on_boundary"),
        solver_parameters=options | ({"ksp_type": "cg"} if solver == "iterative" else {}),
    )


mesh, guess, _ = next_mesh("p0")
print(f"{mesh.cell_set.size:,} cells")
for solver in PRESETS:
    ours, plain = best(partial(control_solve, mesh, guess, "p0", solver)), best(partial(poisson, mesh, solver))
    print(f"{solver}: warm-started solve {ours:.2f} s / Poisson {plain:.2f} s = {ours / plain:.2f}")


def solve_and_estimate(mesh, guess, scheme):
    fs.estimate(control_solve(mesh, guess, scheme))


times = {}
for scheme in ("p1", "variational"):
    mesh, guess, building = next_mesh(scheme)
    times[scheme] = best(partial(solve_and_estimate, mesh, guess, scheme))
for label, extra in (("solve and estimate", 0), ("with building the mesh", building)):
    variational, linear = times["variational"] + extra, times["p1"] + extra
    print(f"{label}: variational {variational:.2f} s / p1 {linear:.2f} s = {variational / linear:.2f}")
