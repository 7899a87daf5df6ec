"""Prints figures of a problem with the `drift` of docs/contributing.md, whose data SymPy derives."""

import json
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import sympy
import tomli_w

import firedrake_sparse as fs
from firedrake_sparse.cli import main
from firedrake_sparse.runs.capture import history_row

x, y = sympy.symbols("x y")
b, state = 3 + 2 * x, sympy.sin(sympy.pi * x / 2) * sympy.sin(sympy.pi * y)
# On the right, ∂p/∂x + b p = 0.
adjoint = x * (sympy.Rational(7, 6) - x) * sympy.sin(2 * sympy.pi * y)
control = f"max(-1.5, min(2, -sign({adjoint}) * max(abs({adjoint}) - 0.05, 0) / 0.1))"
source = f"{-state.diff(x, 2) - state.diff(y, 2) + b * state.diff(x)} - {control}"
target = str(state + adjoint.diff(x, 2) + adjoint.diff(y, 2) + (b * adjoint).diff(x))

keys = {"alpha": 0.1, "beta": 0.05, "lower": -1.5, "upper": 2, "drift": "3 + 2*x"}
tables = {"boundary": {"right": {"neumann": 0}}, "exact": {"state": str(state), "adjoint": str(adjoint)}}
problem = fs.Problem(**keys, **tables)
by_hand = replace(problem, exact=None, source=source, target=target)

levels = {
    scheme: list(fs.adapt(problem, "unit-square", scheme, marking="uniform", indicator="paper", max_levels=4))
    for scheme in ("p0", "p1", "variational")
}
last = levels["p0"][-1]
found = {
    "levels": {scheme: list(map(history_row, each)) for scheme, each in levels.items()},
    "by_hand": fs.solve(by_hand, last.mesh).objective,
    "estimate_over_error": fs.estimate_control_error(last.solution).total / last.true_error.control,
    # The second takes the coupled solvers.
    "solvers": [
        [fs.solve(each, last.mesh, solver=solver).control_l2 for solver in ("direct", "iterative")]
        for each in (by_hand, replace(by_hand, alpha=1e-9, lower=None, upper=None))
    ],
}
if fd.COMM_WORLD.rank == 0:
    Path("drift.toml").write_text(tomli_w.dumps({"domain": {"shape": "unit-square"}, "problem": keys, **tables}))
fd.COMM_WORLD.barrier()
for count in (1, 2):
    flags = "--marking=uniform --indicator=paper --resume --set=output.report=false --set=output.fields=none"
    assert main(["solve", "drift.toml", f"--max-levels={count}", *flags.split()]) == 0
run = fs.load("drift-results")
found["stored"] = run.problem.drift, run.solution.objective
if fd.COMM_WORLD.rank == 0:
    print(json.dumps(found))
