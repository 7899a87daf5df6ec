"""Prints figures of problems with the observation or the control of docs/contributing.md, and leaves a run."""

import json
import sys
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import tomli_w

import firedrake_sparse as fs
from firedrake_sparse.cli import main
from firedrake_sparse.runs.capture import history_row

KEYS = {"alpha": 4e-3, "beta": 0.12, "lower": -5, "upper": 12, "target": "4*x + 4*y"}


def run_in_two_parts(keys, *flags):
    if fd.COMM_WORLD.rank == 0:
        Path("input.toml").write_text(tomli_w.dumps({"domain": {"shape": "unit-square"}, "problem": keys}))
    fd.COMM_WORLD.barrier()
    for count in (2, 3):
        assert main(["solve", "input.toml", "--out=results", "--resume", f"--max-levels={count}", *flags]) == 0
    return fs.load("results").solution


def observation():
    new = fs.Problem(**KEYS, state_cost=3)
    plain = replace(new, state_cost=None, target="x + y", alpha=new.alpha / 4, beta=new.beta / 4)

    def last_row(problem, scheme):
        *_, last = fs.adapt(problem, "unit-square", scheme, max_levels=4)
        return history_row(last) | {"control_error_estimate": fs.estimate_control_error(last.solution).total}

    pairs = [[last_row(problem, scheme) for problem in (new, plain)] for scheme in ("p0", "p1", "variational")]
    return {"pairs": pairs, "state_norm": fd.norm(run_in_two_parts(KEYS | {"state_cost": 3}).state)}


def control():
    exact = {"state": "sin(pi*x) * sin(pi*y)", "adjoint": "sin(2*pi*x) * sin(pi*y)"}
    problem = fs.Problem(alpha=0.1, beta=0.2, lower=-4, upper=5, exact=exact)
    levels = list(fs.adapt(problem, "unit-square", "broken", marking="uniform", max_dofs=4e4))
    last = levels[-1]
    points = last.mesh.coordinates.dat.data_ro
    within_budget = fs.Problem(**KEYS | {"beta": None, "budget": 0.01})
    return {
        "levels": list(map(history_row, levels)),
        "inner_vertices": fd.COMM_WORLD.allreduce(int((abs(points - 0.5) < 0.5 - 1e-9).all(axis=1).sum())),
        "estimate_over_error": fs.estimate_control_error(last.solution).total / last.true_error.control,
        "spent": fd.assemble(fs.solve(within_budget, levels[2].mesh, "broken").control * fd.dx),
        "stored_objective": run_in_two_parts(KEYS, "--scheme=broken").objective,
    }


found = {"observation": observation, "control": control}[sys.argv[1]]()
if fd.COMM_WORLD.rank == 0:
    print(json.dumps(found))
