"""Meshes, refined and measured by Firedrake."""

import firedrake as fd

import firedrake_sparse as fs
from firedrake_sparse.meshes.tags import numbers_of


def refined(mesh, times):
    for _ in range(times):
        mesh = fs.refine(mesh, fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1))
    return mesh


def size(mesh, kind=None, tag=None):
    where = tuple(numbers_of(mesh, kind, tag, "test")) if kind else "everywhere"
    return fd.assemble(1 * (fd.ds if kind == "boundary" else fd.dx)(where, domain=mesh))
