"""What data from files cost: a run beside one with a formula, and the loading of ten times the points."""

import sys
import tempfile
from pathlib import Path

import numpy as np
from common import solve, timed, warm
from PIL import Image

FORMULA = "sin(2*pi*x) * y"
# getrusage would begin at this process's own peak, which a child inherits.
LOAD = """
import re, sys, time, numpy
from firedrake_sparse.data.sources import Field, read_source
def peak(): return int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1]) / 1024
def now(): return numpy.array([time.perf_counter(), peak()])
start = now()
read_source(Field(sys.argv[1]), "", numpy.eye(2))(numpy.full((1, 2), 0.5))
print(*now() - start)
"""


def table(path, count):
    points = np.concatenate([[[0, 0], [1, 0], [0, 1], [1, 1]], np.random.default_rng(0).random((count, 2))])
    rows = np.column_stack([points, np.sin(2 * np.pi * points[:, 0]) * points[:, 1]])
    np.savetxt(path, rows, "%.8f", ",", header="x,y,T")
    return path


with tempfile.TemporaryDirectory() as name:
    folder, centres = Path(name), (np.arange(2000) + 0.5) / 2000
    grey = (1 + np.outer(centres[::-1], np.sin(2 * np.pi * centres))) / 2
    Image.fromarray(np.uint16(np.rint(65535 * grey))).save(folder / "a.png")
    small, large = table(folder / "small.csv", 10**5), table(folder / "large.csv", 10**6)
    seconds = []
    for label, target, data in (
        ("formula", FORMULA, ""),
        ("100,000 points", "f", 'data.f.file = "small.csv"'),
        ("4 megapixels", "f", 'data.f = { file = "a.png", range = [-1, 1] }'),
    ):
        problem = f'domain.shape = "unit-square"\nproblem = {{ alpha = 1e-4, beta = 1e-3, target = "{target}" }}\n'
        (path := folder / "problem.toml").write_text(problem + data)
        warm(path)
        process, summary = solve(path, "--max-dofs=5e5")
        seconds.append(process.seconds)
        print(f"{label}: {process.seconds:.1f} s, of which data {summary['seconds']['data']:.1f} s,", end=" ")
        print(f"{summary['levels']} levels to {summary['last_level']['ndof']:,} Ndof;", end=" ")
        print(f"/ formula = {process.seconds / seconds[0]:.2f}")
    few, many = (np.array(timed(sys.executable, "-c", LOAD, path).output.split(), float) for path in (small, large))
    print(
        f"loading, in s and MB: {few.round(1)} and {many.round(1)}; ten times the points cost {(many / few).round(1)}"
    )
