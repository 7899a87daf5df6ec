"""The time of a run with 200 given candidates, over that with a free control on the same meshes."""

import time

import firedrake_sparse as fs

PADS = {
    f"pad_{i}_{j}": [[(i + 0.2) / 10, (j + 0.2) / 10], [(i + 0.8) / 10, (j + 0.8) / 10]]
    for i in range(20)
    for j in range(10)
}
COMMON = {"target": "sin(3 * x) * y", "beta": 1e-3, "alpha": 1e-4}
PROBLEMS = {
    "given": fs.Problem(**COMMON, actuators={name: {"region": name} for name in PADS}),
    "free": fs.Problem(**COMMON),
}

rings = {name: [[a, b], [c, b], [c, d], [a, d]] for name, ((a, b), (c, d)) in PADS.items()}
mesh = fs.make_mesh(fs.Domain(polygon=[[0, 0], [2, 0], [2, 1], [0, 1]], regions=rings))
seconds = {}
for name, problem in PROBLEMS.items():
    for levels in (1, 4):  # The first run compiles the kernels.
        began = time.perf_counter()
        *_, last = fs.adapt(problem, mesh, marking="uniform", max_levels=levels, max_dofs="inf")
        seconds[name] = time.perf_counter() - began
    active = sum(row["total"] != 0 for row in last.solution.actuators)
    print(f"{name}: {seconds[name]:.1f} s, {last.solution.cells:,} cells, {active} actuators")
print(f"given / free = {seconds['given'] / seconds['free']:.2f}")
