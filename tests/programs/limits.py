"""Print the objective and the L1 norm of three problems whose limit is touched."""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
from limit_cases import known_run, touching_problem

found = []
for where, dim in [("region", 2), ("point", 2), ("line", 3)]:
    solution = known_run(touching_problem(where, dim), dim, "variational", subdivisions=int(where == "region"))
    found.append([solution.objective, solution.control_l1])
if solution.mesh.comm.rank == 0:
    print(json.dumps(found))
