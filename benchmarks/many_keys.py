"""How the CPU time of `check` grows with the number of parameters and of regions. Linear growth has the exponent 1."""

import math
import tempfile
import time
from itertools import product
from pathlib import Path

import meshio
from common import markdown

from firedrake_sparse.geometry.sources import first_mesh
from firedrake_sparse.inputs.settings import read_settings
from firedrake_sparse.runs.check import describe

PROBLEM = "[problem]\nalpha = 1\nbeta = 1\ntarget = 1\n"


def chained_parameters(count, _):
    chain = "".join(f'p{k} = "p{k - 1} + 1"\n' for k in range(1, count))
    return f'[domain]\nshape = "unit-square"\n{PROBLEM}source = "p{count - 1}"\n[parameters]\np0 = 1\n{chain}'


def tiles(count):
    """The left, bottom, right and top of each of so many tiles of the unit square."""
    side = math.isqrt(count)
    return [(i / side, j / side, (i + 1) / side, (j + 1) / side) for i, j in product(range(side), repeat=2)]


def with_regions(domain, count):
    values = "".join(f"r{k} = {1 + k / count}\n" for k in range(count))
    return f"[domain]\n{domain}\n{PROBLEM}[problem.diffusion]\n{values}"


def rectangles(sides):
    rings = [[[x0, y0], [x1, y0], [x1, y1], [x0, y1]] for x0, y0, x1, y1 in sides]
    regions = "".join(f"regions.r{k} = {ring}\n" for k, ring in enumerate(rings))
    return with_regions(f"polygon = [[0, 0], [1, 0], [1, 1], [0, 1]]\n{regions}", len(sides))


def polygons(count, _):
    return rectangles(tiles(count))


def islands(count, _):
    """Each region is the middle of its tile, so the rest of the domain has as many holes."""
    gap = 0.25 / math.isqrt(count)
    middles = [(x0 + gap, y0 + gap, x1 - gap, y1 - gap) for x0, y0, x1, y1 in tiles(count)]
    return rectangles(middles) + "default = 3\n"


def boxes(count, folder):
    write_grid(count, folder, named=False)
    corners = [[[x0, y0], [x1, y1]] for x0, y0, x1, y1 in tiles(count)]
    regions = "".join(f"regions.r{k}.box = {box}\n" for k, box in enumerate(corners))
    return with_regions(f'file = "grid.msh"\n{regions}', count)


def groups_in_a_mesh(count, folder):
    write_grid(count, folder, named=True)
    return with_regions('file = "grid.msh"', count)


def write_grid(count, folder, named):
    """A Gmsh file with eight triangles in each tile."""
    side = math.isqrt(count)
    grid = first_mesh("unit-square", 0.5 / side).arrays
    tile = (side * grid.points[grid.cells].mean(axis=1)).astype(int) @ [side, 1]
    tags = dict.fromkeys(["gmsh:physical", "gmsh:geometrical"], [1 + named * tile])
    names = {f"r{k}": [k + 1, 2] for k in range(count * named)}
    mesh = meshio.Mesh(grid.points, [("triangle", grid.cells)], cell_data=tags, field_data=names)
    mesh.write(folder / "grid.msh", "gmsh22", binary=False)


def seconds(problem, count, folder):
    path = folder / "problem.toml"
    path.write_text(problem(count, folder))
    began = time.process_time()
    describe(read_settings(path))
    return time.process_time() - began


def row(problem, counts, folder):
    seconds(problem, 4, folder)  # This compiles the kernels.
    times = [seconds(problem, count, folder) for count in counts]
    exponent = math.log(times[1] / times[0]) / math.log(counts[1] / counts[0])
    name = problem.__name__.replace("_", " ")
    return [name, "{:,} and {:,}".format(*counts), "{:.2f} and {:.2f}".format(*times), f"{exponent:.2f}"]


with tempfile.TemporaryDirectory() as scratch:
    rows = [row(chained_parameters, (2_500, 10_000), Path(scratch))]
    rows += [row(problem, (225, 900), Path(scratch)) for problem in (polygons, islands, boxes, groups_in_a_mesh)]
print(markdown(["Problem", "Counts", "Seconds", "Exponent"], rows))
