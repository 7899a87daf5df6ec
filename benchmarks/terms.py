"""Anisotropy, convection and nonlinear terms: manufactured solutions, boundary layers, and what each term costs."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import markdown, solve, span

import firedrake_sparse as fs

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from manufactured import TERMS, layers, manufactured, text  # noqa: E402

SCHEMES = "p0", "p1", "variational"


def accuracy():
    rows = []
    for name, terms in TERMS.items():
        known = manufactured(**terms)
        for scheme in SCHEMES:
            levels = list(fs.adapt(known.problem, known.shape, scheme, marking="predictive", max_dofs=4e4))[-3:]
            last, errors = levels[-1].solution, np.array([known.errors(level.solution) for level in levels])
            slopes = np.polyfit(np.log([level.ndof for level in levels]), np.log(errors), 1)[0]
            off = last.objective / known.objective - 1, last.control_l1 / known.control_l1 - 1
            ratio = fs.estimate_control_error(last).total / errors[-1, 2]
            rows.append(
                [name, scheme, *(f"{each:.2f}" for each in slopes), *(f"{each:+.2%}" for each in off), f"{ratio:.2f}"]
            )
    print(markdown(["Terms", "Scheme", "Rate of y", "of p", "of u", "Objective", "‖u‖₁", "Estimate / error"], rows))


def share_of(uniform, wanted, history):
    """Of the uniform Ndof, at which (Ndof, error) pairs reach the error. Levels double them, so it interpolates."""
    ndofs, errors = np.log(history).T
    return np.exp(np.interp(-np.log(wanted), -np.minimum.accumulate(errors), ndofs, right=np.nan)) / uniform.ndof


def compare_in_energy(known, epsilon):
    """In the norm that `p0` and the default indicator aim at."""
    exact = {"state": text(known.state), "adjoint": text(known.adjoint)}
    problem = replace(known.problem, source=None, target=None, exact=exact)
    *_, uniform = fs.adapt(problem, known.shape, marking="uniform", max_dofs=3e5)
    history = [(level.ndof, level.error) for level in fs.adapt(problem, known.shape, max_dofs=1e5)]
    print(f"diffusion {epsilon:g}, p0: {share_of(uniform, uniform.error, history):.2f} of {uniform.ndof:,} Ndof")


def boundary_layers():
    for epsilon in (1e-2, 1e-3):
        known, run = layers(epsilon), {"scheme": "variational", "errors": False}
        compare_in_energy(known, epsilon)
        *_, uniform = fs.adapt(known.problem, known.shape, marking="uniform", max_dofs=1.4e5, **run)
        wanted = np.hypot(*known.errors(uniform.solution)[:2])
        for indicator in ("paper", "control", "balanced"):
            history, ratios = [], []
            for level in fs.adapt(known.problem, known.shape, indicator=indicator, max_dofs=1e5, **run):
                if level.ndof > 2000:
                    *fields, control = known.errors(level.solution)
                    history.append((level.ndof, np.hypot(*fields)))
                    if (estimate := fs.estimate_control_error(level.solution)).resolved:
                        ratios.append(estimate.total / control)
            print(f"variational, {indicator}: {share_of(uniform, wanted, history):.2f} of {uniform.ndof:,};", end=" ")
            print(f"estimate / error {span(ratios, '.2f')}")


def cost():
    seconds = []
    for term in ("reaction=0", "velocity=[30, 10]", "velocity=[3000, 1000]", "nonlinearity=1000 * state^3"):
        task = "stadler1", f"--set=problem.{term}", "--marking=predictive"
        solve(*task, "--max-dofs=2e4")
        process, summary = solve(*task, "--max-dofs=3e5")
        seconds.append(process.seconds)
        print(f"{term}: {process.seconds:.1f} s, {summary['last_level']['ndof']:,} Ndof;", end=" ")
        print(f"/ plain = {seconds[-1] / seconds[0]:.2f}")


for name in sys.argv[1:] or ["accuracy", "boundary_layers", "cost"]:
    {"accuracy": accuracy, "boundary_layers": boundary_layers, "cost": cost}[name]()
