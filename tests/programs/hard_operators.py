"""Short runs that need the coupled solvers, a curved boundary or a singular point, to compare numbers of ranks."""

import json
from pathlib import Path

import firedrake as fd

import firedrake_sparse as fs
from firedrake_sparse.inputs.settings import locate, parse_assignment, read_settings

DATA = Path(__file__).parents[1] / "data"
found = {}


def record(name, scheme, *assignments, **options):
    case = read_settings(locate(DATA / name if name.endswith(".toml") else name), map(parse_assignment, assignments))
    *_, last = fs.adapt(case.problem, case.domain, scheme, **options)
    figures = [last.ndof, last.solution.objective, last.solution.control_l2]
    # The estimate's own solve is right to a few per cent only.
    found[f"{name} {scheme} {options}"] = [*figures, float(f"{last.control_error_estimate or 0:.1g}")]


for solver in ("direct", "iterative"):
    record("weak-robin.toml", "p1", solver=solver, max_levels=4)
    record("stadler2", "p0", "problem.beta=1e-4", "problem.alpha=1e-12", solver=solver, max_levels=5)
    record("checkerboard.toml", "p0", "problem.diffusion.a=1e6", solver=solver, max_levels=4)
record("checkerboard.toml", "variational", "problem.diffusion.a=5", "problem.diffusion.b=5", control_rtol=0.02)
record("disc.toml", "variational", control_rtol=0.02)
record("fichera", "p1", "problem.alpha=1e-10", max_levels=2)
if fd.COMM_WORLD.rank == 0:
    print(json.dumps(found))
