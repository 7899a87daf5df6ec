"""Call us while pyadjoint tapes. Prints how many blocks we added, and a gradient taken around us."""

import json
import sys

import firedrake as fd
import firedrake.adjoint as adjoint

import firedrake_sparse as fs
from firedrake_sparse.cli import main

file, out = sys.argv[1:]
mesh = fs.make_mesh("l-shape")
adjoint.continue_annotation()
factor = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=1.0)
tape = adjoint.get_working_tape()
before = len(tape.get_blocks())

problem = fs.Problem(alpha=1e-2, beta=1e-2, lower=-2, upper=3, target="1 + x - 2 * y")
for level in fs.adapt(problem, mesh, max_levels=2):
    assert adjoint.annotate_tape()
    fs.plots.plot_control(level)
solution = fs.solve(problem, mesh)
fs.estimate(solution), fs.estimate_control_error(solution)
fs.refine(mesh, fs.mark(fs.marking_indicator(solution)))
assert main(["check", file]) == main(["solve", file, "--out", out, "--max-levels=2"]) == 0
assert fs.load(out).solution.control_expression is not None
ours = len(tape.get_blocks()) - before

# The L-shape's area is 3.
functional = adjoint.ReducedFunctional(fd.assemble(factor**2 * fd.dx), adjoint.Control(factor))
print(json.dumps({"ours": ours, "gradient": float(functional.derivative().dat.data_ro[0])}))
