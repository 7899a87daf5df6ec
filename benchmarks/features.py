"""What the search for small features costs, and how α = 0 compares with fixed values where the target can be met."""

import sys
import time
import warnings
from pathlib import Path
from unittest.mock import patch

from common import markdown, settings

import firedrake_sparse as fs
from firedrake_sparse.model.features import FeatureSearch

CASES = Path(__file__).parents[1] / "tests" / "data" / "model"
SCHEMES = "p0", "p1", "variational"


def search():
    """The seconds inside the search, over the rest of the same run."""
    spent = []
    original = FeatureSearch.search

    def timed(*arguments):
        began = time.process_time()
        found = original(*arguments)
        spent.append(time.process_time() - began)
        return found

    for name, limit in (("example1", 1e5), ("example2", 1e5), (CASES / "small-chip.toml", 1e5)):
        chosen = settings(name)
        options = {"indicator": chosen.options.indicator, "errors": False}
        list(fs.adapt(chosen.problem, chosen.domain, max_dofs=2e3, **options))
        spent.clear()
        began = time.process_time()
        with patch.object(FeatureSearch, "search", timed):
            ndofs = [level.ndof for level in fs.adapt(chosen.problem, chosen.domain, max_dofs=limit, **options)]
        rest = time.process_time() - began - sum(spent)
        print(f"{Path(name).stem}, {ndofs[-1]:,} Ndof: {sum(spent):.2f} s / {rest:.1f} s = {sum(spent) / rest:.1%}")


def limit():
    """Each fixed α is solved on the last mesh of the run with α = 0, starting from the one before."""
    rows = []
    for name, most_dofs, exponents in (
        ("reachable", 3e3, (8, 12)),
        ("huge-bound", 3e3, (8, 13)),
        ("wafer", 5e3, (10, 14)),
    ):
        path = CASES / f"{name}.toml"
        for scheme in SCHEMES:
            chosen = settings(path)
            steps = 0
            for level in fs.adapt(chosen.problem, chosen.domain, scheme, max_dofs=most_dofs):
                steps = max(steps, level.solution.newton_iterations)
            best = min(fixed_misfits(path, scheme, level.solution, exponents))
            rows.append([name, scheme, f"{level.ndof:,}", steps, f"{(level.solution.cost_misfit / best) ** 0.5:.3f}"])
            print(rows[-1], file=sys.stderr)
    print(markdown(["Problem", "Scheme", "Ndof", "Most Newton steps", "Misfit / the best fixed α's"], rows))


def fixed_misfits(path, scheme, guess, exponents):
    for exponent in range(exponents[0], exponents[1] + 1):
        problem = settings(path, f"problem.alpha=1e-{exponent}").problem
        try:
            guess = fs.solve(problem, guess.mesh, scheme, guess=guess, solver_options={"snes_max_it": 400})
        except fs.SolverError:
            return
        yield guess.cost_misfit


warnings.simplefilter("ignore")
for study in sys.argv[1:] or ["search", "limit"]:
    {"search": search, "limit": limit}[study]()
