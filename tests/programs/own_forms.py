"""Prints what users' own forms give on our meshes: cubic elements, facet integrals, and Firedrake's other tools."""

import ctypes
import json
import sys
from itertools import product

import firedrake as fd
from firedrake.petsc import PETSc

import firedrake_sparse as fs


def figures(shape, maxh, refinements):
    mesh = fs.make_mesh(shape, maxh=maxh)
    x = fd.SpatialCoordinate(mesh)
    for _ in range(refinements):
        x = fd.SpatialCoordinate(mesh := fs.refine(mesh, marks(mesh, x[0] + x[1] < 0.8)))
    handle = ctypes.c_void_p(mesh.topology_dm.handle)
    library = ctypes.CDLL(PETSc.__file__)
    faults = [
        library.DMPlexCheckSymmetry(handle),
        library.DMPlexCheckSkeleton(handle, 0),
        library.DMPlexCheckFaces(handle, 0),
    ]
    faults += [library.DMPlexCheckPointSF(handle, None, 1), library.DMPlexCheckInterfaceCones(handle)]

    cubic = x[0] ** 3 + 2 * x[0] * x[1] * x[len(x) - 1] - x[1] ** 2
    space, normal = fd.FunctionSpace(mesh, "CG", 3), fd.FacetNormal(mesh)
    u, v, found = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space)
    load = -fd.div(fd.grad(cubic)) * v * fd.dx + fd.dot(fd.grad(cubic), normal) * v * fd.ds
    fd.solve(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx == load, found, bcs=fd.DirichletBC(space, cubic, (1, 4)))
    wall = fd.Function(space)
    fd.DirichletBC(space, cubic, "on_boundary").apply(wall)
    left = marks(mesh, x[0] < 0.5)
    with fd.CheckpointFile(sys.argv[1], "w") as file:
        file.save_function(found, name="found")
    with fd.CheckpointFile(sys.argv[1], "r") as file:
        again = file.load_function(file.load_mesh(), "found")
    return {
        "faults": sum(faults),
        "errors": [fd.assemble(form) for form in (
            (found - cubic) ** 2 * fd.dx, fd.jump(found) ** 2 * fd.dS, (wall - cubic) ** 2 * fd.ds,
            (fd.grad(found)("+") - fd.grad(found)("-")) ** 2 * fd.dS,
        )],
        "surface": fd.assemble(1 * fd.ds(domain=mesh)),
        "middle": fd.assemble(abs(fd.jump(left)) * fd.dS) if refinements else 1,
        "stored": fd.assemble(fd.grad(again) ** 2 * fd.dx) / fd.assemble(fd.grad(cubic) ** 2 * fd.dx),
        "fewest": min(mesh.comm.allgather(int(mesh.cell_set.size))),
    }  # fmt: skip


def marks(mesh, condition):
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(condition, 1, 0))


cases = product(["unit-square", "unit-cube"], [(0.5, 2), (1, 0)])
found = [figures(shape, *sizes) for shape, sizes in cases]
if fd.COMM_WORLD.rank == 0:
    print(json.dumps(found))
