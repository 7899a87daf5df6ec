"""Prints the size of each file's domain, or the refusal. A curved one's is extrapolated from one refinement."""

import json
import sys

import firedrake as fd

import firedrake_sparse as fs


def size(path):
    try:
        coarse = fs.make_mesh(path)
    except fs.InputError as error:
        return str(error)
    fine = fs.refine(coarse, fd.Function(fd.FunctionSpace(coarse, "DG", 0)).assign(1))
    return (4 * fd.assemble(1 * fd.dx(domain=fine)) - fd.assemble(1 * fd.dx(domain=coarse))) / 3


found = [size(path) for path in sys.argv[1:]]
if fd.COMM_WORLD.rank == 0:
    print(json.dumps(found))
