"""Boundary controls, observed boundaries, sensors, a budget and α = 0: known solutions, and what each costs."""

import sys
import tempfile
from pathlib import Path

import numpy as np
from common import markdown, solve

import firedrake_sparse as fs

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from manufactured import SIDES, bang_off_bang, on_sides, sensor_in_disc  # noqa: E402

SCHEMES = "p0", "p1", "variational"


def accuracy(dim=2, ndof=4e4):
    """This and `solid` can run under mpiexec."""
    cases = {name: on_sides(dim, **keys) for name, keys in SIDES.items()}
    cases |= {f"sensor at {offset}": sensor_in_disc(offset) for offset in (0, 0.55) if dim == 2}
    for name, known in cases.items():
        for scheme in SCHEMES:
            solver = "direct" if dim == 2 else "iterative"
            *_, last = fs.adapt(known.problem, known.shape, scheme, marking="predictive", max_dofs=ndof, solver=solver)
            found, estimate = last.solution, fs.estimate_control_error(last.solution, solver=solver)
            norm = f"{found.control_l1 / known.control_l1 - 1:+.2%}" if known.control_l1 else "-"
            ratio = f"{estimate.total / known.errors(found)[2]:.2f}" if estimate.resolved else "not trusted"
            if last.mesh.comm.rank == 0:
                objective = f"{found.objective / known.objective - 1:+.2%}"
                print(
                    f"{dim}D {name}, {scheme}: objective {objective}, ‖u‖₁ {norm}, estimate / error {ratio}", flush=True
                )


def solid():
    accuracy(3, 6e4)


def limit():
    rows = []
    for dim, shape, ndof in ((2, "unit-square", 4e4), (3, "unit-cube", 6e5)):
        problem, objective, island = bang_off_bang(dim)
        for scheme in SCHEMES:
            *_, last = fs.adapt(problem, shape, scheme, marking="predictive", max_dofs=ndof, solver="iterative")
            found = last.solution
            off = found.objective / objective - 1, found.control_l1 / (2 * island) - 1
            rows.append([f"{dim}D", scheme, f"{last.ndof:,}", *(f"{each:+.2%}" for each in off), len(found.actuators)])
    print(markdown(["Bang-off-bang", "Scheme", "Ndof", "Objective", "‖u‖₁", "Actuators"], rows))


def compare(label, plain, changed, flags):
    seconds = []
    for each in (plain, changed):
        solve("stadler1", *each, *flags, "--max-levels=3")
        process, summary = solve("stadler1", *each, *flags)
        seconds.append(process.seconds)
        print(f"  {process.seconds:.1f} s, {summary['last_level']['ndof']:,} Ndof", end="")
    print(f"  {label} / plain = {seconds[1] / seconds[0]:.2f}")


def cost():
    flags = "--marking=predictive", "--max-dofs=3e5"
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
        points = np.random.default_rng(0).random((1000, 2))
        np.savetxt(file.name, np.column_stack([points, points[:, 0] / 10, np.full(1000, 1e-4)]))
        sensors = f"--set=problem.sensors={file.name}", "--set=problem.observation_region=1"
        compare("1,000 sensors", (), sensors, flags)
    side, uniform = "--set=boundary.top.robin=1", ("--marking=uniform", "--max-levels=6", "--max-dofs=inf")
    compare("boundary control", (side,), (side, "--set=problem.control_boundary=top"), uniform)
    compare("budget", (), ("--budget=3",), flags)
    compare("α = 0", ("--alpha=1e-4",), ("--alpha=0",), flags)


for name in sys.argv[1:] or ["accuracy", "solid", "limit", "cost"]:
    {"accuracy": accuracy, "solid": solid, "limit": limit, "cost": cost}[name]()
