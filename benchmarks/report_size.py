"""Print the seconds that a report takes, and the size of its page, for a million cells in 2D and in 3D.

The runs are synthetic, so nothing is solved. Their indicators are noise, which is the worst case for PNG.
"""

import argparse
import itertools
import math
import tempfile
import time
from pathlib import Path

import numpy as np

from firedrake_sparse.common.projection import control
from firedrake_sparse.geometry.arrays import FirstMesh, MeshArrays, facets_of
from firedrake_sparse.reports.pages import write_report
from firedrake_sparse.storage.directory import HISTORY, SUMMARY
from firedrake_sparse.storage.history import COLUMNS, COUNTS
from firedrake_sparse.storage.snapshot import Snapshot, StoredField, write_snapshot
from firedrake_sparse.storage.writing import write_csv, write_json


def graded_box(dim: int, cells: float) -> MeshArrays:
    """The unit square or cube, finest in the middle, with each small box cut into dim! simplices."""
    n = math.ceil((cells / math.factorial(dim)) ** (1 / dim))
    grid = np.indices((n + 1,) * dim).reshape(dim, -1).T
    first, strides = np.flatnonzero((grid < n).all(axis=1)), (n + 1) ** np.arange(dim)
    simplices = np.concatenate([first[:, None] + np.cumsum([0, *walk]) for walk in itertools.permutations(strides)])
    sides = np.concatenate([grid == 0, grid == n], axis=1) @ 2 ** np.arange(2 * dim)
    facets = facets_of(simplices).reshape(-1, dim)
    facets = facets[np.bitwise_and.reduce(sides[facets], axis=1) > 0]
    points = 0.5 + np.sinh(3 * (2 * grid / n - 1)) / (2 * np.sinh(3))
    return MeshArrays(points, simplices, np.ones(len(simplices), int), facets, np.ones(len(facets), int))


def write_run(directory: Path, mesh: MeshArrays) -> None:
    problem = {"alpha": 0.1, "beta": 0.3, "lower": -3.0, "upper": 4.0}
    state = np.sin(np.pi * mesh.points).prod(axis=1)
    adjoint = 2 * np.cos(np.pi * mesh.points[:, 0]) * state
    fields = {
        "state": StoredField("vertices", state),
        "adjoint": StoredField("vertices", adjoint),
        "control": StoredField("vertices", control(adjoint, **problem)),
        "target": StoredField("cells", (state - adjoint)[mesh.cells].mean(axis=1)),
        "indicator": StoredField("cells", np.random.default_rng(0).lognormal(-12, 1, len(mesh.cells))),
    }
    history = [dict.fromkeys(COLUMNS, 2.0**-level) | dict.fromkeys(COUNTS, 4 ** (level + 1)) for level in range(10)]
    tables = {"problem": problem, "adapt": {"scheme": "variational"}}
    directory.mkdir(parents=True, exist_ok=True)
    findings = {"alpha": 0.1, "beta": 0.3, "actuators": [], "anchors": [], "stray": 0, "sensors": []}
    progress = {"findings": findings, "forecast": {}}
    write_snapshot(directory, Snapshot(tables, history, progress, mesh, fields, FirstMesh(graded_box(mesh.dim, 1)), []))
    write_csv(directory / HISTORY, COLUMNS, history)
    write_json(directory / SUMMARY, {"status": "finished", "seconds": {"solve": 1.0}})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=float, default=1e6)
    parser.add_argument("--out", type=Path, help="keep the reports in this directory")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for dim in (2, 3):
            directory, mesh = (arguments.out or Path(scratch)) / f"{dim}d", graded_box(dim, arguments.cells)
            write_run(directory, mesh)
            began = time.perf_counter()
            page = write_report(directory)
            seconds = time.perf_counter() - began
            print(f"{dim}D  {len(mesh.cells):,} cells  {seconds:.1f} s  {page.stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    main()
