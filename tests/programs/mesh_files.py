"""Solve and refine twice on each file with each scheme. Prints the numbers of cells, or the refusal."""

import json
import sys
from pathlib import Path

import firedrake as fd

import firedrake_sparse as fs

found = {}
problem = fs.Problem(alpha=1e-2, beta=1e-3, lower=-5, upper=5, target=1)
for path in map(Path, sys.argv[1:]):
    try:
        mesh = fs.make_mesh(path)
    except fs.InputError as error:
        found[path.name] = str(error)
        continue
    found[path.name] = [
        [level.solution.cells for level in fs.adapt(problem, mesh, scheme, max_levels=3, theta=0.8)]
        for scheme in ("p0", "p1", "variational")
    ]
if fd.COMM_WORLD.rank == 0:
    print(json.dumps(found))
