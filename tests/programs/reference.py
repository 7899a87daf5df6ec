"""Level 0 of the reference problems, and Stadler's problem as an outside code solved it."""

import json
import sys
from pathlib import Path

import firedrake as fd

import firedrake_sparse as fs
from firedrake_sparse.inputs.settings import read_settings
from firedrake_sparse.runs.capture import history_row

found = {}
for name in ("square", "cube"):
    case = read_settings(Path(sys.argv[1], f"{name}.toml"))
    for scheme in ("p0", "p1", "variational"):
        for solver in ("direct", "iterative"):
            (level,) = fs.adapt(case.problem, case.domain, scheme, solver=solver, max_levels=1)
            found[f"{name} {scheme} {solver}"] = history_row(level)

mesh = fd.UnitSquareMesh(64, 64, diagonal="right")
x, y = fd.SpatialCoordinate(mesh)
cellwise = fd.FunctionSpace(mesh, "DG", 0)
target = fd.Function(cellwise).interpolate(fd.exp(2 * x) * fd.sin(2 * fd.pi * x) * fd.sin(2 * fd.pi * y) / 6)
solution = fs.solve(fs.Problem(alpha=1e-5, beta=1e-3, lower=-30, upper=30, target=target), mesh, "p0")
acts = fd.conditional(abs(fd.Function(cellwise).interpolate(solution.adjoint)) > 1e-3, 1, 0)
found["outside"] = fd.assemble(((solution.state - target) ** 2 / 2 + 30 * 1e-3 * acts) * fd.dx(degree=2))
if mesh.comm.rank == 0:
    print(json.dumps(found))
