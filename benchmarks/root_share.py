"""The time and memory, for each cell, of what rank 0 does alone: refine, carry the warm start, sort."""

import resource
import sys
import time

import numpy as np

from firedrake_sparse.geometry.sources import first_mesh
from firedrake_sparse.meshes.bisection import Bisection, interpolate_to_fine
from firedrake_sparse.meshes.morton import morton_order

bisection = Bisection(first_mesh(sys.argv[1]))
start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
while len((coarse := bisection.arrays).cells) < 1e6:
    # A slab of the domain, so that the mesh grows about as it does in an adaptive run.
    height = coarse.points[coarse.cells[:, 0]] @ np.random.default_rng(len(coarse.cells)).normal(size=coarse.dim)
    marked = np.flatnonzero(height <= np.quantile(height, 0.15 if coarse.dim == 2 else 0.08))
    began = time.perf_counter()
    parents = bisection.refine(marked)
    interpolate_to_fine(coarse, bisection.arrays, parents, np.zeros((len(coarse.points), 2)))
    morton_order(bisection.arrays)
    seconds = time.perf_counter() - began
cells, peak = len(coarse.cells), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - start
print(f"{sys.argv[1]}: {cells:,} cells, {1e6 * seconds / cells:.1f} µs and {1024 * peak / cells:.0f} bytes a cell")
