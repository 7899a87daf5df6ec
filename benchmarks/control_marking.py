"""How many Ndof the indicators need for the control error that the paper's has at NDOF."""

import sys

import numpy as np
from common import markdown, settings

import firedrake_sparse as fs

NDOF = float(sys.argv[1]) if len(sys.argv) > 1 else 10_000
CASES = [("example1", 1e-1), ("example1", 1e-3), ("example2", 1e-1), ("example2", 1e-3), ("stadler1", 1e-4)]
INDICATORS = "balanced", "control"


def curve(case, scheme, name, goal=0.0):
    """Ndof and the control's estimated error on each level, until it is below `goal` or the meshes are too large."""
    mesh, points = fs.make_mesh(case.domain), []
    while len(points) < 40:
        solution = fs.solve(case.problem, mesh, scheme)
        # Small meshes are not needed for the comparison.
        error = fs.estimate_control_error(solution) if solution.ndof > NDOF / 40 else None
        if error and error.resolved:
            points.append((solution.ndof, error.total))
        if solution.ndof > NDOF * (1.5 if goal else 1) or (points and points[-1][1] < goal):
            break
        mesh = fs.refine(mesh, fs.mark(fs.marking_indicator(solution, name)))
    return np.log(points)


rows = []
for example, alpha in CASES:
    case = settings(example, f"problem.alpha={alpha}")
    for scheme in ("p0", "p1", "variational"):
        goal = np.interp(np.log(NDOF), *curve(case, scheme, "paper").T)
        rows.append([example, f"{alpha:g}", scheme, f"{np.exp(goal):.1e}"])
        for name in INDICATORS:
            points = curve(case, scheme, name, np.exp(goal))
            if len(points) and points[-1][1] <= goal:
                ndofs, errors = points[:-3:-1].T
                rows[-1].append(f"{np.exp(np.interp(goal, errors, ndofs)) / NDOF:.2f}")
            else:
                rows[-1].append("> 1.5")
        print(*rows[-1], file=sys.stderr, flush=True)
print(markdown(["Problem", "α", "Scheme", "Error", *(f"`{name}`" for name in INDICATORS)], rows))
