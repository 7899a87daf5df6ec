"""Print the figures of three problems with two cases."""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
from limit_cases import known_run
from shared_cases import figures_of, shared_problem

found = []
for sparsity, dim in [("peak", 2), ("l1", 2), ("l2", 3)]:
    solution = known_run(shared_problem(sparsity, dim), dim, "p1", subdivisions=int(sparsity == "l1"))
    found.append(figures_of(solution))
if solution.mesh.comm.rank == 0:
    print(json.dumps(found))
