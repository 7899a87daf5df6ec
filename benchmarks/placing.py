"""The time of a run that places six discs, over that with a free control of the same density and budget.

Both runs have the same max_dofs. They cannot have the same meshes, since the discs are cut into one's.
"""

import math
import time
from dataclasses import replace

import firedrake_sparse as fs
from firedrake_sparse.inputs.settings import locate, read_settings

PLATE = fs.Domain(polygon=[[0, 0], [2, 0], [2, 1], [0, 1]])
ON_PLATE = fs.Problem(target="1 + x * y", reaction=20, boundary={"default": {"robin": 2}}, budget=60, alpha=1e-6)
PLATEN = read_settings(locate("platen"))
# A problem, its domain, and a disc's diameter and largest total.
CASES = {"2D": (ON_PLATE, PLATE, 0.15, 15), "platen": (PLATEN.problem, PLATEN.domain, 0.03, 20)}


def seconds(problem, domain):
    for limit in (5e3, 1e5):  # The first run compiles the kernels.
        began = time.perf_counter()
        *_, last = fs.adapt(problem, domain, marking="predictive", max_dofs=limit)
    spent = time.perf_counter() - began
    solution = last.solution
    print(f"  {spent:.1f} s, {solution.cells:,} cells, {len(solution.actuators)} actuators")
    return spent


for name, (problem, domain, diameter, upper) in CASES.items():
    six = fs.Layout(count=6, shape={"disc": diameter}, lower=0, upper=upper)
    placed = seconds(replace(problem, lower=None, upper=None, layout=six), domain)
    free = seconds(replace(problem, lower=0, upper=upper / (math.pi * diameter**2 / 4)), domain)
    print(f"{name}: placed / free = {placed / free:.2f}")
