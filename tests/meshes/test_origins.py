"""What is remembered about a mesh."""

import gc

from mpi4py import MPI

import firedrake_sparse as fs
from firedrake_sparse.meshes.origins import names_of, origin


def test_meshes_on_different_communicators_keep_their_own_names():
    """Firedrake numbers the meshes of each communicator from 1, and compares them by that number."""
    comms = [MPI.COMM_SELF.Dup() for _ in range(2)]
    square = fs.make_mesh("unit-square", comm=comms[0])
    triangle = fs.make_mesh(fs.Domain(polygon=[[0, 0], [1, 0], [0, 1]]), comm=comms[1])
    assert names_of(square).numbers("boundary", "left") and origin(square) is not origin(triangle)
    del square
    gc.collect()
    assert names_of(triangle).numbers("boundary", "outer")
