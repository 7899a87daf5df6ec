"""The time of a run that places six discs, over that with a free control under the same limits and max_dofs."""

import math
import time

import firedrake_sparse as fs

COMMON = {"target": "1 + x * y", "reaction": 20, "boundary": {"default": {"robin": 2}}, "budget": 60}
SIX = {"count": 6, "shape": {"disc": 0.15}, "lower": 0, "upper": 15}
PROBLEMS = {
    "placed": fs.Problem(**COMMON, layout=SIX),
    "free": fs.Problem(**COMMON, alpha=0, lower=0, upper=15 / (math.pi * 0.075**2)),
}
PLATE = fs.Domain(polygon=[[0, 0], [2, 0], [2, 1], [0, 1]])

seconds = {}
for name, problem in PROBLEMS.items():
    for limit in (2e3, 1e5):  # The first run compiles the kernels.
        began = time.perf_counter()
        *_, last = fs.adapt(problem, PLATE, marking="predictive", max_dofs=limit)
        seconds[name] = time.perf_counter() - began
    solution = last.solution
    print(f"{name}: {seconds[name]:.1f} s, {solution.cells:,} cells, {len(solution.actuators)} actuators")
print(f"placed / free = {seconds['placed'] / seconds['free']:.2f}")
