"""Runs on subdivided meshes. Each last level is also solved on a plain copy, which rank 0 gathers and knows whole."""

import json
import sys
from pathlib import Path

import firedrake as fd
import numpy as np

import firedrake_sparse as fs
from firedrake_sparse.estimators.singularities import singularities_of
from firedrake_sparse.meshes.refinement import bisect, refined_mesh, refiner_of
from firedrake_sparse.runs.capture import history_row

sys.path.append(str(Path(__file__).parents[1]))
from exact_cases import cross_point  # noqa: E402

COSTS = {"alpha": 1e-2, "beta": 1e-2, "lower": -2, "upper": 3, "target": "1 + x - 2 * y"}
SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
KINDS = "boundary", "load", "control"
ON_SIDE = {"control_boundary": 2, "boundary": {3: {"robin": 2}}}
CASES = {
    "corner": lambda: (fs.Problem(**COSTS), "l-shape", {"subdivisions": 2, "max_dofs": 9000}),
    "disc": lambda: (
        fs.Problem(**COSTS),
        "disc",
        {"scheme": "p1", "subdivisions": 3, "max_dofs": 20_000, "marking": "predictive", "indicator": "paper"},
    ),
    "cross": lambda: (
        *cross_point(20),
        {"scheme": "variational", "subdivisions": 1, "control_rtol": 0.05, "max_dofs": 5000},
    ),
    "side": lambda: (
        fs.Problem(**COSTS, **ON_SIDE),
        fs.Domain(polygon=SQUARE),
        {"subdivisions": 2, "max_dofs": 4000, "marking": "doerfler", "solver": "iterative"},
    ),
    "fichera": lambda: (
        fs.Problem(**COSTS),
        "fichera",
        {"subdivisions": 2, "max_dofs": 60_000, "marking": "predictive", "solver": "iterative"},
    ),
    "ball": lambda: (fs.Problem(**COSTS), "ball", {"scheme": "p1", "subdivisions": 1, "max_levels": 3}),
}


def figures_of(solution):
    singular = singularities_of(solution)
    comm = solution.mesh.comm
    balance = solution.balance
    return {
        "ndof": solution.ndof,
        "objective": solution.objective,
        "singular": comm.allreduce(float((1 - singular.exponent).sum())),
        "actuators": [[row["total"], row["size"], row["x"], row["peak"]] for row in solution.actuators],
        # The plain copy has lost the names that divide the boundary.
        "inflows": [sum(flow["inflow"] for flow in balance if flow["kind"] == kind) for kind in KINDS],
        "sizes": [sum(flow["size"] for flow in balance if flow["kind"] == kind) for kind in KINDS],
    }


def carried_errors(mesh):
    """How far a linear field is off after a refinement, and a rough one's integral after a further subdivision."""
    x = fd.SpatialCoordinate(mesh)
    space = fd.FunctionSpace(mesh, "CG", 1)
    fields = [fd.Function(space).interpolate(each) for each in (1 + x[0] - 2 * x[1], fd.sin(9 * x[0] * x[1]))]
    marks = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x[0] + x[1] > 0.61, 1, 0))
    bisect(refiner := refiner_of(mesh, fields), marks)
    finer, (linear, _) = refined_mesh(refiner, mesh.comm, fields)
    off = linear.dat.data_ro - 1 - finer.coordinates.dat.data_ro[:, :2] @ [1, -2]
    _, (_, rough) = refined_mesh(refiner_of(mesh, fields), mesh.comm, fields)
    same = rough.dat.data_ro - fields[1].dat.data_ro
    return [max(mesh.comm.allgather(float(np.abs(each).max(initial=0)))) for each in (off, same)]


found = {}
for name in sys.argv[1:]:
    problem, domain, options = CASES[name]()
    *_, last = levels = list(fs.adapt(problem, domain, **options))
    plain = fd.Mesh(last.mesh.coordinates.copy(deepcopy=True))
    found[name] = {
        "history": [history_row(level) for level in levels],
        "subdivisions": [level.subdivisions for level in levels],
        "wanted": options["subdivisions"],
        "limit": options.get("max_dofs"),
        "subdivided": figures_of(last.solution),
        "plain": figures_of(fs.solve(problem, plain, last.solution.scheme)) if name != "cross" else None,
        "carried": carried_errors(last.mesh),
    }
if fd.COMM_WORLD.rank == 0:
    print(json.dumps(found))
