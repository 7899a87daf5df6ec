"""Prints figures of the finest mesh of a `MeshHierarchy` on our unit square."""

import json

import firedrake as fd

import firedrake_sparse as fs


def figures(shape):
    coarse, _, fine = fd.MeshHierarchy(fs.make_mesh(shape, maxh=0.5), 2)
    one = fd.Function(fd.FunctionSpace(fine, "DG", 0)).assign(1)
    x = fd.Function(fd.FunctionSpace(coarse, "CG", 1)).interpolate(fd.SpatialCoordinate(coarse)[0])
    prolonged = fd.prolong(x, fd.Function(fd.FunctionSpace(fine, "CG", 1)))
    return {
        "jumps": fd.assemble(fd.jump(one) ** 2 * fd.dS),
        "inner": fd.assemble(fd.avg(one) * fd.dS),
        "outer": fd.assemble(one * fd.ds),
        "error": fd.assemble((prolonged - fd.SpatialCoordinate(fine)[0]) ** 2 * fd.dx),
    }


found = figures("unit-square")
if fd.COMM_WORLD.rank == 0:
    print(json.dumps(found))
