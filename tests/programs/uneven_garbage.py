"""End with a PETSc object that only rank 0 has left for collection, as the timing of Python's collector can."""

import firedrake as fd
from firedrake.petsc import PETSc

import firedrake_sparse as fs

fs.make_mesh("unit-square")
vector = PETSc.Vec().createMPI(4)
if fd.COMM_WORLD.rank > 0:
    vector.destroy()
del vector
