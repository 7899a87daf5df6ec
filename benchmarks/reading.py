"""What share of making a mesh from a Gmsh text file goes into checking that it is a domain, and how that grows."""

import tempfile
import time
from pathlib import Path

import meshio
import numpy as np
from common import markdown

import firedrake_sparse as fs
from firedrake_sparse.geometry.soundness import sound_surface
from firedrake_sparse.geometry.sources import first_mesh


def seconds(task):
    began = time.perf_counter()
    task()
    return time.perf_counter() - began


def row(shape, per_side, path):
    grid = first_mesh(shape, 1 / per_side).arrays
    cells, tags = [(("triangle", "tetra")[grid.dim - 2], grid.cells)], [np.ones(len(grid.cells), int)]
    mesh = meshio.Mesh(grid.points, cells, cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags})
    mesh.write(path, "gmsh22", binary=False)
    whole, reading = seconds(lambda: fs.make_mesh(path)), seconds(lambda: first_mesh(path))
    checks = seconds(lambda: sound_surface(grid))
    each = f"{1e6 * checks / len(grid.cells):.2f}"
    return [shape, f"{len(grid.cells):,}", each, f"{checks / reading:.0%}", f"{checks / whole:.0%}"]


fs.make_mesh("unit-square")
with tempfile.TemporaryDirectory() as folder:
    sizes = ("unit-square", 224), ("unit-square", 708), ("unit-cube", 26), ("unit-cube", 55)
    rows = [row(*size, Path(folder, "grid.msh")) for size in sizes]
print(markdown(["Grid", "Cells", "Checks, µs a cell", "Of reading", "Of make_mesh"], rows))
