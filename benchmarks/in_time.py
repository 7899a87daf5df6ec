"""What a free control in time costs, on one mesh. Each figure comes from a process of its own.

A block is warmed from a strip along its bottom, towards an even temperature. Name "steps", "peer", "thin"
or "memory" to measure only the growth with the steps, the plain script, a thin plate whose target can nearly be met,
or the bytes that a cell takes for each stage.
"""

import json
import sys
import time

from common import timed

ALPHA, BETA, UPPER, STRIP = 1e-4, 2e-3, 30, 0.25
# With p0, a square of n cells a side has about 4 n² Ndof.
SIDE = 160
# The plain script's time is taken as it comes within each of these shares of our objective.
GAPS = (1e-4, 1e-6, 1e-8)
THIN = {"alpha": 1e-7, "beta": 1e-6, "upper": 30, "target": "0.2 * t * (1 + x * y)", "diffusion": 0.05}


def ours(side, steps, is_thin, dim=2, rtol=None):
    import firedrake as fd
    from firedrake.petsc import PETSc

    import firedrake_sparse as fs

    keys = {"alpha": ALPHA, "beta": BETA, "upper": f"{UPPER} * (y < {STRIP})", "target": 1}
    problem = fs.Problem(
        **(THIN if is_thin else keys),
        lower=0,
        capacity=1,
        reaction=1,
        sparsity="l1",
        boundary={"default": {"neumann": 0}},
        time={"end": 1, "initial": 0, "steps": steps},
    )
    PETSc.Log.begin()
    events = [PETSc.Log.Event(name) for name in ("MatSolve", "MatMult", "MatMultTranspose")]
    for count in (2, side):  # The first compiles the kernels.
        mesh = fd.UnitSquareMesh(count, count) if dim == 2 else fd.UnitCubeMesh(count, count, count)
        before = sum(event.getPerfInfo()["time"] for event in events)
        began = time.perf_counter()
        (level,) = fs.adapt(problem, mesh, max_levels=1, max_dofs=1e7, solver_options=rtol and {"snes_rtol": rtol})
    solution = level.solution
    return {
        "seconds": time.perf_counter() - began,
        "in_petsc": sum(event.getPerfInfo()["time"] for event in events) - before,
        "ndof": level.ndof,
        "cells": solution.cells,
        "newton": solution.newton_iterations,
        "products": solution.krylov_iterations,
        "objective": solution.objective,
        "cost_l2": solution.cost_l2,
    }


def peer(side, steps, objective):
    """The same discrete problem by pyadjoint and L-BFGS-B, until it has this objective."""
    import firedrake as fd
    import numpy as np
    from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
    from scipy.optimize import minimize

    began = time.perf_counter()
    mesh = fd.UnitSquareMesh(side, side)
    V, Q = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)
    in_strip = fd.Function(Q).interpolate(fd.SpatialCoordinate(mesh)[1]).dat.data_ro < STRIP
    g, tau = 1 - 0.5**0.5, 1 / steps
    z, v = fd.TrialFunction(V), fd.TestFunction(V)
    lumped = fd.dx(scheme="KMV", degree=1)
    controls = [fd.Function(Q) for _ in range(steps)]
    continue_annotation()
    u, known, stage, y = fd.Function(Q), fd.Function(V), fd.Function(V), fd.Function(V)
    a = z * v / (g * tau) * lumped + (fd.inner(fd.grad(z), fd.grad(v)) + z * v) * fd.dx
    linear = fd.LinearVariationalProblem(
        a, known * v / (g * tau) * lumped + u * v * fd.dx, stage, constant_jacobian=True
    )
    solver = fd.LinearVariationalSolver(
        linear, solver_parameters={"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    )
    J = 0
    for control in controls:
        u.assign(control)
        J += tau * fd.assemble((ALPHA / 2 * u**2 + BETA * u) * fd.dx)
        known.assign(y)
        for weight in (1 - g, g):
            solver.solve()
            J += weight * tau / 2 * fd.assemble((stage - 1) ** 2 * fd.dx)
            known.assign(y + (1 - g) / g * (stage - y))
        y.assign(stage)
    reduced = ReducedFunctional(J, [Control(each) for each in controls])
    pause_annotation()
    # In this unit, Euclid's product of the unknowns is that of L².
    unit = (tau / (2 * side**2)) ** -0.5
    values = []

    def evaluate(x):
        for control, own in zip(controls, x.reshape(steps, -1), strict=True):
            control.dat.data[in_strip] = unit * own
        values.append(float(reduced(controls)))
        return values[-1], unit * np.concatenate([each.dat.data_ro[in_strip] for each in reduced.derivative()])

    reached = {}

    def stop(intermediate_result):
        for gap in GAPS:
            if intermediate_result.fun <= (1 + gap) * objective:
                reached.setdefault(f"{gap:g}", time.perf_counter() - began)
        if len(reached) == len(GAPS):
            raise StopIteration

    start = np.zeros(steps * in_strip.sum())
    bounds = np.column_stack([start, start + UPPER / unit])
    minimize(evaluate, start, jac=True, method="L-BFGS-B", bounds=bounds, callback=stop, options={"ftol": 0, "gtol": 0})
    return reached | {"objective": min(values), "evaluations": len(values)}


def measured(*arguments):
    process = timed(sys.executable, __file__, "one", json.dumps(arguments))
    found = json.loads(process.output.splitlines()[-1]) | {"megabytes": process.megabytes}
    print(" ", arguments, {name: float(f"{value:.6g}") for name, value in found.items()}, flush=True)
    return found


def steps():
    few, many = (measured("ours", SIDE, count, False) for count in (16, 160))
    seconds, memory = (many[figure] / few[figure] for figure in ("seconds", "megabytes"))
    print(f"160 steps / 16 = {seconds:.1f} in time, and {memory:.1f} in memory")
    print("In PETSc's solves and products:", *(f"{each['in_petsc'] / each['seconds']:.0%}" for each in (few, many)))


def against_peer():
    own = measured("ours", SIDE, 16, False)
    measured("peer", 4, 2, 1)  # This compiles its kernels.
    theirs = measured("peer", SIDE, 16, own["objective"])
    for gap in GAPS:
        # The duality gap is at most rtol² times the L² cost.
        alike = measured("ours", SIDE, 16, False, 2, (gap * own["objective"] / own["cost_l2"]) ** 0.5)
        assert alike["objective"] <= (1 + gap) * own["objective"]
        default, same = (each["seconds"] / theirs[f"{gap:g}"] for each in (own, alike))
        print(f"Within {gap:g} of the optimum, ours / pyadjoint = {same:.2f}, or {default:.2f} if ours goes on")


def thin():
    measured("ours", SIDE // 4, 16, True)


def memory():
    for dim, side in ((2, 80), (3, 16)):
        few, many = (measured("ours", side, count, False, dim) for count in (16, 64))
        each = 2**20 * (many["megabytes"] - few["megabytes"]) / many["cells"] / (2 * 48)
        print(f"{dim}D: {each:.0f} bytes for each cell and stage")


if __name__ == "__main__":
    if sys.argv[1:2] == ["one"]:
        kind, *arguments = json.loads(sys.argv.pop())
        print(json.dumps({"ours": ours, "peer": peer}[kind](*arguments)))
    else:
        for part in sys.argv[1:] or ("steps", "peer", "thin", "memory"):
            {"steps": steps, "peer": against_peer, "thin": thin, "memory": memory}[part]()
