"""Prints what refinement makes of meshes that were used, and then stretched to twice their size."""

import json

import firedrake as fd

import firedrake_sparse as fs

found = []
for mesh, side in ((fs.make_mesh("unit-square"), "right"), (fd.UnitSquareMesh(3, 3), 2)):
    problem = fs.Problem(alpha=1e-2, beta=1e-2, target=1, boundary={side: {"neumann": 0}})
    list(fs.adapt(problem, mesh, max_levels=2))
    mesh.coordinates.dat.data[:] *= 2
    *_, last = fs.adapt(problem, mesh, max_levels=3)
    found.append([fd.assemble(1 * fd.dx(last.mesh)), fd.assemble(fd.SpatialCoordinate(last.mesh)[0] * fd.ds(2))])
if mesh.comm.rank == 0:
    print(json.dumps(found))
