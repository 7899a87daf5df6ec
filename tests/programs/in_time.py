"""Print the objective and ∫ φ(u) of a known problem in time. It takes the sparsity, dim, a limit, and 1 / h."""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from time_cases import SHAPES, assert_closes_in_time, known_problem, last_level

sparsity, (dim, limited, cells) = sys.argv[1], map(int, sys.argv[2:])
found = last_level(known_problem(sparsity, dim, limited, steps=12), SHAPES[dim], maxh=1 / cells, max_dofs=1e6).solution
assert_closes_in_time(found.balance)
if found.mesh.comm.rank == 0:
    print(json.dumps([found.objective, found.control_l1]))
