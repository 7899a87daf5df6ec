"""The Ndof that a subdivided mesh needs for a true error, over those that a fully adaptive one needs for the same."""

import sys
from pathlib import Path

import numpy as np
from common import markdown, settings

import firedrake_sparse as fs

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from exact_cases import ball, cross_point  # noqa: E402


def example(name):
    case = settings(name)
    return case.problem, case.domain


# Each has its problem, scheme, indicator and Ndof.
CASES = {
    "example1": (lambda: example("example1"), "p0", "paper", 1.6e6),
    "example2": (lambda: example("example2"), "p0", "paper", 1.6e6),
    "cross": (lambda: cross_point(100), "variational", "control", 8e5),
    "ball": (lambda: ball("dirichlet"), "p0", "paper", 1e6),
}


def last_levels(name, subdivisions):
    """The Ndof of the last two levels, and their true errors in what the indicator aims at."""
    make, scheme, indicator, limit = CASES[name]
    options = {"indicator": indicator, "marking": "predictive", "solver": "iterative", "errors": False}
    *_, before, last = fs.adapt(*make(), scheme, max_dofs=limit, subdivisions=subdivisions, **options)
    errors = [fs.true_error(level.solution) for level in (before, last)]
    return [before.ndof, last.ndof], [each.total if indicator == "paper" else each.control for each in errors]


rows = []
for name in sys.argv[1:] or CASES:
    ndofs, errors = last_levels(name, 0)
    slope, offset = np.polyfit(np.log(errors), np.log(ndofs), 1)
    rows.append([name, f"{ndofs[-1]:,}"])
    for subdivisions in (1, 2):
        (_, ndof), (_, error) = last_levels(name, subdivisions)
        rows[-1].append(f"{ndof / np.exp(offset + slope * np.log(error)):.2f}")
    print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
print(markdown(["Problem", "Ndof", "1 subdivision", "2 subdivisions"], rows))
