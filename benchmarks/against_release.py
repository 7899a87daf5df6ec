"""This checkout against release 0.2.0, which git provides: a first run, the kernels of a changed problem, warm runs."""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from common import markdown, timed

ROOT = Path(__file__).parents[1]
RELEASE = "cb7a136"
REPEATS = 3
QUIET = [f"--set=output.{key}" for key in ("errors=false", "fields=none", "report=false", "checkpoint=false")]


def solve(tree, caches, *arguments):
    """The seconds of a whole process that runs the package in `tree`."""
    env = os.environ | {
        "PYTHONPATH": f"{tree}{os.pathsep}{os.environ.get('PYTHONPATH', '')}",
        "PYOP2_CACHE_DIR": f"{caches}/pyop2",
        "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": f"{caches}/tsfc",
        "XDG_CACHE_HOME": f"{caches}/other",
        # matplotlib's list of fonts is no kernel cache.
        "MPLCONFIGDIR": f"{caches.parent}/matplotlib",
    }
    with tempfile.TemporaryDirectory() as out:
        return timed(sys.executable, "-P", "-m", "firedrake_sparse", "solve", *arguments, "--out", out, env=env).seconds


def kernels_in(caches):
    return len(list(caches.rglob("*.so")))


def ratio_row(label, by_tree):
    ours, theirs = map(statistics.median, by_tree)
    return [label, f"{ours:.1f} s", f"{theirs:.1f} s", f"{ours / theirs:.2f}"]


def first_run(trees, scratch):
    cold, warm = [[], []], [[], []]
    for repeat in range(REPEATS):
        for index, tree in enumerate(trees):
            caches = scratch / f"first-{repeat}-{index}"
            cold[index].append(solve(tree, caches, "platen"))
            warm[index].append(solve(tree, caches, "platen"))
    yield ratio_row("`platen` with empty caches", cold)
    yield ratio_row("`platen` again", warm)
    yield ["Its kernels", *(kernels_in(scratch / f"first-0-{index}") for index in range(2)), ""]


def changes(trees, scratch):
    def problem(emissivity, source):
        loss = f"2 * {emissivity} * 5.67e-8 * (state^4 - 300^4) / 0.005"
        return "furnace", "--max-dofs=2000", f"--set=problem.nonlinearity={loss}", f"--set=problem.source={source}"

    steps = problem(0.6, "1e5 * x"), problem(0.7, "1e5 * x"), problem(0.7, "1e5 * x * y")
    counts = [[], []]
    for index, tree in enumerate(trees):
        for step in steps:
            solve(tree, scratch / f"warm-{index}", *step, *QUIET)
            counts[index].append(kernels_in(scratch / f"warm-{index}"))
    for step, label in ((1, "Kernels for another emissivity"), (2, "Kernels for another source formula")):
        yield [label, *(each[step] - each[step - 1] for each in counts), ""]


def warm_runs(trees, scratch):
    for label, *arguments in (
        ("`example2`, `p0`, to 300,000 Ndof", "example2", "--max-dofs=3e5"),
        ("`stadler1`, `variational`, to a tolerance", "stadler1", "--scheme=variational", "--control-tol=2e-3"),
        ("`fichera`, `p1`, `iterative`", "fichera", "--scheme=p1", "--solver=iterative", "--max-dofs=6e4"),
    ):
        seconds = [[], []]
        for repeat in range(1 + REPEATS):
            for index, tree in enumerate(trees):
                if repeat:
                    seconds[index].append(solve(tree, scratch / f"warm-{index}", *arguments, *QUIET))
                else:  # This compiles the kernels.
                    solve(tree, scratch / f"warm-{index}", *arguments, *QUIET, "--max-levels=3")
        yield ratio_row(label, seconds)


with tempfile.TemporaryDirectory() as name:
    scratch = Path(name)
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE, "firedrake_sparse"])
    subprocess.run(["tar", "-x", "-C", scratch], input=archive, check=True)
    trees = ROOT, scratch
    for tree in trees:
        compileall.compile_dir(tree / "firedrake_sparse", quiet=1)
    studies = {study.__name__: study for study in (first_run, changes, warm_runs)}
    rows = []
    for chosen in sys.argv[1:] or studies:
        for row in studies[chosen](trees, scratch):
            rows.append(row)
            print(row, file=sys.stderr)
    print(markdown(["Measure", "Now", "0.2.0", "Ratio"], rows))
