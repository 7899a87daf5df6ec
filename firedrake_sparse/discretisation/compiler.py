"""Firedrake's kernels are only as right as the C compiler. A known fault is avoided, and a new compiler is tested."""

import hashlib
import re
import shlex
import subprocess
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

import firedrake as fd
import numpy as np
import petsctools
from mpi4py import MPI
from ufl.core.expr import Expr

from ..common.errors import StackError
from ..common.parallel import anywhere, largest
from ..meshes.internals import kernel_cache, kernel_flags, prepare_compiling, use_kernel_flags

# From this version on, GCC's vectoriser spoils kernels that interpolate vectors.
_FIRST_FAULTY_GCC, _REMEDY = 15, "-fno-tree-vectorize"
_TRUSTED: set[str] = set()


def require_sound_kernels(comm: MPI.Comm) -> None:
    """The test runs once for each compiler, set of flags and cache of kernels."""
    prepare_compiling(comm)
    if not anywhere(comm, kernel_flags() not in _TRUSTED):
        return
    macros = comm.bcast(_macros() if comm.rank == 0 else None)
    is_gcc = "__GNUC__" in macros and not macros.keys() & {
        "__clang__",
        "__INTEL_COMPILER",
        "__NVCOMPILER",
    }
    if is_gcc and int(macros["__GNUC__"]) >= _FIRST_FAULTY_GCC:
        # A user's own flags come later, and so win.
        use_kernel_flags(
            kernel_flags() if _REMEDY in kernel_flags() else f"{_REMEDY} {kernel_flags()}", comm
        )
    identity = repr([macros, kernel_flags(), metadata.version("firedrake")])
    record = Path(
        kernel_cache(), f"firedrake-sparse-{hashlib.sha256(identity.encode()).hexdigest()[:16]}"
    )
    if anywhere(comm, not record.exists()):
        if wrong := [kind for kind, error in _errors(comm).items() if not error < 1e-10]:
            name = ("GCC " if is_gcc else "") + macros.get(
                "__VERSION__", "of unknown version"
            ).strip('"')
            raise StackError(
                f"the C compiler ({_compiler()}, {name}) makes kernels that give wrong values, in "
                f"{' and '.join(wrong)}. Set PYOP2_CFLAGS=-O1, or put another compiler behind it, with OMPI_CC or "
                "MPICH_CC. If it still fails, run firedrake-clean."
            )
        with suppress(OSError):
            record.touch()
    _TRUSTED.add(kernel_flags())


def _compiler() -> str:
    return petsctools.get_petscvariables()["CC"]


@cache
def _macros() -> dict[str, str]:
    """What the compiler predefines. A wrapper's name, such as mpicc, says nothing of what is behind it."""
    with suppress(OSError):
        command = [*shlex.split(_compiler()), "-dM", "-E", "-x", "c", "/dev/null"]
        printed = subprocess.run(
            command, capture_output=True, text=True, stdin=subprocess.DEVNULL, check=False
        ).stdout
        return dict(sorted(re.findall(r"#define (\w+) (.*)", printed)))
    return {}


def _errors(comm: MPI.Comm) -> dict[str, float]:
    """For each kind of kernel that we use, how far it is from NumPy or from an exact integral."""
    mesh = fd.UnitCubeMesh(2, 2, 2, comm=comm)
    x, y, z = position = fd.SpatialCoordinate(mesh)

    def sample(vector: Expr, dim: int) -> np.ndarray:
        space = fd.VectorFunctionSpace(mesh, "DG", 4, variant="equispaced", dim=dim)
        return fd.Function(space).interpolate(vector).dat.data_ro

    waves = fd.as_vector(
        [fd.sin(k * np.pi * x) * fd.sin(np.pi * y) * fd.sin(np.pi * z) for k in (1, 2)]
    )
    points = sample(position, 3)
    sampled = sample(waves, 2) - np.sin(np.pi * points[:, None] * [[1, 1, 1], [2, 1, 1]]).prod(
        axis=2
    )

    space = fd.FunctionSpace(mesh, "CG", 1)
    u, v, field = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space)
    field.dat.data_wo[:] = values = mesh.coordinates.dat.data_ro @ [1, 2, 3]
    load = fd.assemble(
        fd.exp(x) * v * fd.dx(degree=10) + v * fd.ds + fd.jump(fd.grad(field)) ** 2 * v("+") * fd.dS
    )
    matrix = fd.assemble((fd.inner(fd.grad(u), fd.grad(v)) + u * v) * fd.dx).petscmat
    vector, product = matrix.createVecs()
    vector.array[:] = values
    matrix.mult(vector, product)
    # With f = x + 2y + 3z: ∫ f eˣ, then f over the faces; and ∫ |∇f|², then ∫ f².
    return {
        "interpolation": largest(comm, np.nan_to_num(np.abs(sampled), nan=1)),
        "loads": abs(comm.allreduce(load.dat.data_ro @ values) - (1 + 2.5 * (np.e - 1) + 18)),
        "matrices": abs(vector.dot(product) - (14 + 9 + 14 / 12)),
    }
