"""Prints the histories of curved-part.toml, and of its 2D twin, for each file=scheme."""

import json
import sys
from pathlib import Path

import firedrake as fd
from netgen import occ

import firedrake_sparse as fs
from firedrake_sparse.inputs.settings import read_settings
from firedrake_sparse.runs.capture import history_row

folder = Path(__file__).parents[1] / "data" / "geometry"
found = {}
for task in sys.argv[2:]:
    name, scheme = task.split("=")
    problem, domain = read_settings(folder / "curved-part.toml").problem, folder / name
    if name == "ring":
        problem = fs.Problem(alpha=1, beta=0.1, target=1, reaction=1, boundary={"default": {"neumann": 0}})
        domain = occ.WorkPlane().Circle(0, 0, 20).Face() - occ.WorkPlane().Circle(0.3, 0, 19.5).Face()
    limit = float(sys.argv[1]) // (3 if name == "ring" else 1)
    found[task] = [history_row(level) for level in fs.adapt(problem, domain, scheme, max_dofs=limit)]
if fd.COMM_WORLD.rank == 0:
    print(json.dumps(found))
