"""Print the figures of a known problem in time. It takes the sparsity, the scheme, dim, and 1 for a limit."""

import json
import math
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from time_cases import SHAPES, assert_closes_in_time, control_error, known_problem, last_level

from firedrake_sparse.solvers.in_time.solution import course_of

sparsity, scheme = sys.argv[1:3]
dim, limited = map(int, sys.argv[3:])
problem = known_problem(sparsity, dim, limited, steps=12)
level = last_level(problem, SHAPES[dim], scheme, maxh=1 / 48 if dim == 2 else 1 / 32, max_dofs=1e6)
found = level.solution
assert_closes_in_time(found.balance)
assert all(margin["met"] for margin in found.limits)
indicator = math.hypot(level.estimate.control, course_of(found)["control_error"])
effectivity = indicator / control_error(found, sparsity, limited)
if found.mesh.comm.rank == 0:
    print(json.dumps({"objective": found.objective, "cost": found.control_l1, "effectivity": effectivity}))
