"""Solve `cube` once the caches hold a kernel that GCC 15 spoils, and print how wrong that kernel is afterwards."""

import json

import firedrake as fd
import numpy as np

import firedrake_sparse as fs
from firedrake_sparse.inputs.settings import locate, read_settings


def error():
    mesh = fd.UnitCubeMesh(2, 2, 2)
    x, y, z = position = fd.SpatialCoordinate(mesh)
    waves = fd.as_vector([fd.sin(k * np.pi * x) * fd.sin(np.pi * y) * fd.sin(np.pi * z) for k in (1, 2)])
    values, points = (
        fd.Function(fd.VectorFunctionSpace(mesh, "DG", 4, variant="equispaced", dim=len(v))).interpolate(v).dat.data_ro
        for v in (waves, position)
    )
    return np.abs(values[:, 0] - np.sin(np.pi * points).prod(axis=1)).max()


error()
cube = read_settings(locate("cube"), [])
objective = fs.solve(cube.problem, fs.make_mesh(cube.domain)).objective
print(json.dumps({"error": error(), "objective": objective}))
