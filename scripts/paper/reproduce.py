"""Run every experiment of the paper's section 6, draw its figures, and write rates.csv.

Running it again continues what is unfinished.
"""

import argparse
import os
import subprocess
import sys
from dataclasses import dataclass
from multiprocessing.pool import ThreadPool
from pathlib import Path

import numpy as np
import tomli_w
from figures import draw_all

from firedrake_sparse.common.subprocesses import python_module
from firedrake_sparse.inputs.cases import read_cases
from firedrake_sparse.inputs.schemes import SCHEMES
from firedrake_sparse.inputs.settings import read_settings
from firedrake_sparse.storage.history import read_history
from firedrake_sparse.storage.outcomes import outcome
from firedrake_sparse.storage.writing import write_csv

DECADES = [1, 1e-1, 1e-2, 1e-3]
SWEEPS = {
    "example1-alpha": ("example1", {"problem.beta": 0.7}, {"problem.alpha": DECADES}),
    "example1-beta": ("example1", {"problem.alpha": 1e-3}, {"problem.beta": DECADES}),
    "example2": ("example2", {}, {"adapt.marking": ["uniform", "maximum"]}),
}
# max_dofs for a quick and for a full run, and the Ndof that each case of a full run must reach.
QUICK, FULL, AT_LEAST = 20_000, 600_000, 500_000
# Slopes are fitted over the levels that have at least this share of the last one's Ndof.
FITTED = 1 / 30
# The max_dofs of a case that the sweep's limit stopped short. A level can have four times the Ndof
# of the one before.
LIFTED = 10**8
SLURM = Path(__file__).parents[2] / "slurm"
COLUMNS = (
    "example",
    "scheme",
    "marking",
    "alpha",
    "beta",
    "ndof",
    "error_rate",
    "estimator_rate",
    "effectivity",
)


@dataclass
class Case:
    sweep: str
    example: str
    scheme: str
    marking: str
    alpha: float
    beta: float
    history: list

    def row(self):
        last = self.history[-1]
        fine = [level for level in self.history if level["ndof"] >= FITTED * last["ndof"]]
        logs = {
            name: np.log([level[name] for level in fine]) for name in ("ndof", "error", "estimator")
        }
        rates = {
            f"{name}_rate": float(np.polyfit(logs["ndof"], logs[name], 1)[0])
            for name in ("error", "estimator")
        }
        return vars(self) | last | rates


def write_sweeps(out, max_dofs):
    out.mkdir(parents=True, exist_ok=True)
    for name, (example, fixed, grid) in SWEEPS.items():
        fixed = fixed | {
            "adapt.max_dofs": max_dofs,
            "output.fields": "none",
            "output.report": False,
        }
        tables = {"problem": example, "set": fixed, "grid": grid | {"adapt.scheme": list(SCHEMES)}}
        (file := out / f"{name}.toml").write_text(tomli_w.dumps(tables))
        yield file


def run(*command):
    subprocess.run(list(map(str, command)), check=True)


def firedrake_sparse(*arguments):
    subprocess.run(**python_module("firedrake_sparse", *arguments), check=True)


def is_swept(file):
    """Whether its cases have finished. Limits are only lifted after that."""
    out, cases = file.with_suffix(""), read_cases(file)
    lifted = any(
        read_settings(path).options.max_dofs == LIFTED for path in out.glob("*/problem.toml")
    )
    return lifted or all(outcome(out, case)["status"] == "finished" for case in cases)


def one_more_level(directory):
    limits = (
        f"--max-levels={len(read_history(directory / 'history.csv')) + 1}",
        f"--max-dofs={LIFTED}",
    )
    return "solve", directory / "problem.toml", f"--out={directory}", *limits


def solve_all(files, at_least, jobs, slurm):
    """Returns whether every case is done. With `slurm`, it only submits the next step."""
    for file in (unswept := [file for file in files if not is_swept(file)]):
        if slurm:
            run(SLURM / "submit-sweep", file, file.with_suffix(""))
        else:
            firedrake_sparse("sweep", file, f"--out={file.with_suffix('')}", f"--jobs={jobs}")
    if slurm and unswept:
        return False
    directories = [file.with_suffix("") / case.name for file in files for case in read_cases(file)]
    while short := [
        path for path in directories if read_history(path / "history.csv")[-1]["ndof"] < at_least
    ]:
        if slurm:
            for path in short:
                run(
                    "sbatch",
                    "--ntasks=1",
                    f"--chdir={path}",
                    SLURM / "job.sbatch",
                    *one_more_level(path.absolute()),
                )
            return False
        with ThreadPool(jobs) as pool:
            pool.map(
                lambda path: firedrake_sparse(*one_more_level(path), "--resume"), short, chunksize=1
            )
    return True


def stored_cases(file):
    for case in read_cases(file):
        problem, options = case.settings.problem, case.settings.options
        history = read_history(file.with_suffix("") / case.name / "history.csv")
        yield Case(
            file.stem,
            SWEEPS[file.stem][0],
            options.scheme,
            options.marking,
            problem.alpha,
            problem.beta,
            history,
        )


def write_results(cases, out):
    write_csv(out / "rates.csv", COLUMNS, [case.row() for case in cases])
    draw_all(cases, out)
    print(f"rates.csv and the figures are in {out}")


def main():
    parser = argparse.ArgumentParser(prog="scripts/reproduce-paper", description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help=f"stop at {QUICK:,} Ndof, not beyond {AT_LEAST:,}"
    )
    parser.add_argument("--out", type=Path, default=Path("paper-results"), metavar="DIR")
    parser.add_argument(
        "--jobs",
        type=int,
        default=min(os.cpu_count() or 1, 4),
        metavar="J",
        help="cases side by side",
    )
    parser.add_argument(
        "--slurm", action="store_true", help="submit what is unfinished, and draw once nothing is"
    )
    arguments = parser.parse_args()

    max_dofs, at_least = (QUICK, 0) if arguments.quick else (FULL, AT_LEAST)
    files = list(write_sweeps(arguments.out, max_dofs))
    if solve_all(files, at_least, arguments.jobs, arguments.slurm):
        write_results([case for file in files for case in stored_cases(file)], arguments.out)
    else:
        print("Run the same command again once these jobs have ended.")


if __name__ == "__main__":
    try:
        main()
    except subprocess.CalledProcessError as error:  # It has said why.
        sys.exit(error.returncode)
