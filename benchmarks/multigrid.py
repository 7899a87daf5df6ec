"""Geometric multigrid against GAMG alone, on one subdivided mesh: setting up, and three solves with K."""

import time

import numpy as np
from common import markdown, settings

import firedrake_sparse as fs
from firedrake_sparse.solvers.equations import Equations
from firedrake_sparse.solvers.inverses import stiffness_inverse
from firedrake_sparse.solvers.krylov import solve_by_gmres
from firedrake_sparse.solvers.solution import model_of


def seconds(equations, is_geometric):
    matrix = equations.state.matrix.petsc
    load = equations.mass @ np.ones(len(equations.fixed))
    began = time.perf_counter()
    inverse = stiffness_inverse(matrix, "iterative", True, equations.prolongations() if is_geometric else [])
    for _ in range(3):
        solve_by_gmres(matrix, inverse, load)
    return time.perf_counter() - began


rows = []
for name, ndof, subdivisions in (("example2", 1.2e6, 2), ("fichera", 1e6, 1), ("platen", 1e5, 1)):
    case = settings(name)
    options = {"marking": "predictive", "solver": "iterative", "errors": False, "subdivisions": subdivisions}
    *_, last = fs.adapt(case.problem, case.domain, case.options.scheme, max_dofs=ndof, **options)
    model = model_of(last.solution)
    equations = Equations(model, model.spaces.linear)
    geometric, algebraic = np.median([[seconds(equations, each) for each in (True, False)] for _ in range(3)], axis=0)
    rows.append(
        [name, f"{last.solution.cells:,}", f"{geometric:.2f} s / {algebraic:.2f} s", f"{geometric / algebraic:.2f}"]
    )
print(markdown(["Problem", "Cells", "Geometric / GAMG", "Ratio"], rows))
