"""Prints how far the closed forms with a contact are missed, in the dimension that is given."""

import json
import sys
from dataclasses import replace
from pathlib import Path

import firedrake as fd

import firedrake_sparse as fs

sys.path.append(str(Path(__file__).parents[1]))
from contact_cases import blocks, contact_row, tubes

dim = int(sys.argv[1])
found = {}
runs = {
    "blocks": (blocks(dim), "direct"),
    "tubes": (tubes(dim), "iterative"),
    "tight blocks": (blocks(dim, conductance=1e7), "iterative"),
}
if dim == 2:
    # This conductivity is all but constant, and yet gets the multigrid of an unsymmetric operator.
    tight = blocks(dim, conductance=1e7)
    problem = replace(tight.problem, diffusion={"a": "2 + 1e-12 * state", "b": 5})
    runs["tight blocks with a drift"] = (replace(tight, problem=problem), "iterative")
for name, (case, solver) in runs.items():
    problem = replace(case.problem, probes={"probe": case.point[:dim]})
    solution = fs.simulate(problem, case.domain, solver=solver, max_dofs=3000 if dim == 2 else 12_000).solution
    row = contact_row(solution)
    found[name] = {
        "crossing": row["crossing"] / case.crossing - 1,
        "jump": row["jump"] / case.jump - 1,
        "size": row["geometry_size"] / case.size - 1,
        "probe": solution.probes["probe"] / case.at_point - 1,
        "balance": sum(flow["inflow"] for flow in solution.balance) / case.crossing,
    }
if fd.COMM_WORLD.rank == 0:
    print(json.dumps(found))
