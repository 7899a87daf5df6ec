"""The script that a Firedrake user would write for `p0`: RSLS, a monolithic LU, and refine_marked_elements.

Usage: python plain_firedrake.py example2|fichera MAX_DOFS. Prints Ndof and the estimator on each level.
"""

import sys

import firedrake as fd
import numpy as np
from common import settings
from firedrake import dS, dx, grad, inner
from netgen import occ

from firedrake_sparse.common.projection import control, subgradient
from firedrake_sparse.discretisation.fields import as_ufl

name, max_dofs = sys.argv[1], float(sys.argv[2])
problem = settings(name).problem
alpha, beta, a, b = map(fd.Constant, (problem.alpha, problem.beta, problem.lower, problem.upper))
if name == "example2":
    shape = occ.WorkPlane().MoveTo(-1, -1).Rectangle(2, 2).Face() - occ.WorkPlane().MoveTo(0, -1).Rectangle(1, 1).Face()
else:
    shape = occ.Box((-1, -1, -1), (1, 1, 1)) - occ.Box((0, 0, 0), (1, 1, 1))
mesh = fd.Mesh(occ.OCCGeometry(shape, dim=2 if name == "example2" else 3).GenerateMesh(maxh=0.5))
options = {
    "snes_type": "vinewtonrsls",
    "snes_linesearch_type": "none",
    "snes_rtol": 1e-10,
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_type": "aij",
}

while True:
    V, Q = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)
    ndof = 2 * (V.dim() - len(V.boundary_nodes("on_boundary"))) + Q.dim()
    if ndof > max_dofs:
        break
    if problem.exact:
        y_exact, p_exact = (as_ufl(z, "exact", mesh) for z in (problem.exact.state, problem.exact.adjoint))
        f = -fd.div(grad(y_exact)) - control(p_exact, alpha, beta, a, b)
        target = y_exact + fd.div(grad(p_exact))
    else:
        f, target = (as_ufl(datum, "datum", mesh) for datum in (problem.source, problem.target))

    W = V * V * Q * Q
    z, lower, upper = fd.Function(W), fd.Function(W), fd.Function(W)
    (y, p, plus, minus), (v, w, q, r) = fd.split(z), fd.TestFunctions(W)
    F = (inner(grad(y), grad(v)) - (plus - minus + f) * v) * dx(degree=4)
    F += (inner(grad(p), grad(w)) - (y - target) * w) * dx(degree=4)
    F += ((alpha * plus + beta + p) * q + (alpha * minus + beta - p) * r) * dx(degree=1)
    for index, (low, high) in enumerate([(-np.inf, np.inf)] * 2 + [(0, problem.upper), (0, -problem.lower)]):
        lower.sub(index).assign(low)
        upper.sub(index).assign(high)
    walls = [fd.DirichletBC(W.sub(index), 0, "on_boundary") for index in (0, 1)]
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F, z, walls), solver_parameters=options)
    solver.solve(bounds=(lower, upper))

    y, p, plus, minus = z.subfunctions
    u, mean = plus - minus, fd.Function(Q).interpolate(p)
    h, n, cell = fd.CellDiameter(mesh), fd.FacetNormal(mesh), fd.TestFunction(Q)
    inside = h**2 * ((u + f) ** 2 + (y - target) ** 2)
    inside += (control(p, alpha, beta, a, b) - u) ** 2 + (subgradient(p, beta) - subgradient(mean, beta)) ** 2
    jumps = fd.jump(grad(y), n) ** 2 + fd.jump(grad(p), n) ** 2
    squares = fd.assemble(inside * cell * dx(degree=4) + 2 * fd.avg(h * cell) * jumps * dS).dat.data_ro
    print(ndof, squares.sum() ** 0.5, flush=True)
    marks = fd.Function(Q)
    marks.dat.data[:] = squares > 0.25 * squares.max()
    mesh = mesh.refine_marked_elements(marks)
