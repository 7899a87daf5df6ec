"""Prints the size of each file's domain, or the refusal. Edges are bent onto a curved one."""

import json
import sys

import firedrake as fd

import firedrake_sparse as fs
from firedrake_sparse.discretisation.curving import Curving
from firedrake_sparse.discretisation.spaces import Spaces


def size(path):
    try:
        mesh = fs.make_mesh(path)
    except fs.InputError as error:
        return str(error)
    mesh = fs.refine(mesh, fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1))
    bent = fd.Identity(mesh.geometric_dimension) + fd.grad(Curving(Spaces(mesh)).displacement)
    return fd.assemble(fd.det(bent) * fd.dx)


found = [size(path) for path in sys.argv[1:]]
if fd.COMM_WORLD.rank == 0:
    print(json.dumps(found))
