"""Short runs that use every feature, for comparison between numbers of ranks."""

import json
import sys
from pathlib import Path

import firedrake as fd

import firedrake_sparse as fs
from firedrake_sparse.inputs.settings import locate, read_settings
from firedrake_sparse.runs.capture import history_row

DATA = Path(__file__).parents[1] / "data"
comm, found = fd.COMM_WORLD, {}


def record(name, problem, domain, scheme, **options):
    found[name] = []
    for level in fs.adapt(problem, domain, scheme, **options):
        found[name].append(history_row(level))
        cells = comm.allgather(level.mesh.cell_set.size)
        assert level.number == 0 or max(cells) - min(cells) <= 1, cells


plain = fs.Problem(alpha=1e-3, beta=2e-3, lower=-2, upper=3, source=1, target=1)
record("two cells", plain, fd.UnitSquareMesh(1, 1), "p1", max_levels=4, marking="doerfler")
record("one cell", plain, DATA / "triangle.msh", "variational", max_levels=4)
record("one tetrahedron", plain, DATA / "tetrahedron.msh", "p0", max_levels=3)
record("symmetric", plain, fd.UnitSquareMesh(4, 4, diagonal="crossed"), "p0", max_levels=4, marking="doerfler")
record("ball", plain, "ball", "p0", max_levels=2)
for example in sys.argv[1:]:
    case = read_settings(locate(example))
    for scheme in ("p0", "p1", "variational"):
        record(f"{example} {scheme}", case.problem, case.domain, scheme, max_levels=5 if example == "example2" else 2)
case = read_settings(locate("example2"))
record("control_tol", case.problem, case.domain, "p0", control_tol=0.07)
if comm.rank == 0:
    print(json.dumps(found))
