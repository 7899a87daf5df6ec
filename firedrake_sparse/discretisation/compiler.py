"""Check the C compiler, since Firedrake's kernels are only as right as it is.

A known fault is avoided, and a compiler that has not been seen before is tested.
"""

import hashlib
import re
import shlex
import subprocess
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

import firedrake as fd
import loopy
import numpy as np
import petsctools
from mpi4py import MPI

from ..common.errors import StackError
from ..common.parallel import anywhere, largest
from ..meshes.internals import (
    kernel_cache,
    kernel_flags,
    order_constants_by_age,
    prepare_compiling,
    use_kernel_flags,
)
from .precompiled import use_precompiled_header
from .spaces import nodes_of

# From this version on, GCC's vectoriser spoils kernels that interpolate vectors.
_FIRST_FAULTY_GCC = 15
_NO_VECTORISER = "-fno-tree-vectorize"
# These compilers define __GNUC__ too, and each gives itself away by one of these macros.
_GCC_IMITATORS = {"__clang__", "__INTEL_COMPILER", "__NVCOMPILER"}
# Sound kernels miss the test's values by rounding alone, which is far below this.
_TOLERANCE = 1e-10

# The sets of flags that have passed the test in this process.
_TRUSTED: set[str] = set()


def require_sound_kernels(comm: MPI.Comm) -> None:
    """Raise a StackError if the compiler makes kernels that give wrong values.

    The test runs once for each compiler, set of flags and cache of kernels.
    """
    prepare_compiling(comm)
    order_constants_by_age()
    if not anywhere(comm, kernel_flags() not in _TRUSTED):
        return
    macros = comm.bcast(_macros() if comm.rank == 0 else None)
    if _is_gcc(macros) and int(macros["__GNUC__"]) >= _FIRST_FAULTY_GCC:
        flags = kernel_flags()
        if _NO_VECTORISER not in flags:
            # A user's own flags come later, and so win.
            flags = f"{_NO_VECTORISER} {flags}"
        use_kernel_flags(flags, comm)

    versions = [metadata.version(name) for name in ("firedrake", "petsc4py")]
    identity = repr([macros, kernel_flags(), versions, petsctools.get_petsc_dirs()])
    digest = hashlib.sha256(identity.encode()).hexdigest()[:16]
    passed_before = Path(kernel_cache(), f"firedrake-sparse-{digest}")
    if _is_gcc(macros):
        folder = Path(f"{passed_before}-header")
        use_precompiled_header(folder, _compiler(), kernel_flags(), may_make=comm.rank == 0)
    # PyOP2 caches what loopy makes, so loopy's own cache only costs time.
    loopy.set_caching_enabled(False)
    if anywhere(comm, not passed_before.exists()):
        _test_kernels(comm, macros)
        with suppress(OSError):
            passed_before.touch()
    _TRUSTED.add(kernel_flags())


def _compiler() -> str:
    return petsctools.get_petscvariables()["CC"]


@cache
def _macros() -> dict[str, str]:
    """Return the macros that the compiler predefines.

    They identify it, whereas the name of a wrapper such as mpicc does not.
    """
    try:
        command = [*shlex.split(_compiler()), "-dM", "-E", "-x", "c", "/dev/null"]
        process = subprocess.run(
            command, capture_output=True, text=True, stdin=subprocess.DEVNULL, check=False
        )
    except OSError:
        return {}
    return dict(sorted(re.findall(r"#define (\w+) (.*)", process.stdout)))


def _is_gcc(macros: dict[str, str]) -> bool:
    return "__GNUC__" in macros and _GCC_IMITATORS.isdisjoint(macros)


def _test_kernels(comm: MPI.Comm, macros: dict[str, str]) -> None:
    """Run each kind of kernel that we use, and raise a StackError if one is wrong."""
    mesh = fd.UnitCubeMesh(2, 2, 2, comm=comm)
    f = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    f.dat.data_wo[:] = mesh.coordinates.dat.data_ro @ [1, 2, 3]
    errors = {
        "interpolation": _interpolation_error(mesh),
        "loads": _load_error(mesh, f),
        "matrices": _matrix_error(f),
    }
    # An error that is NaN counts as wrong.
    wrong = [kind for kind, error in errors.items() if not error < _TOLERANCE]
    if not wrong:
        return
    name = macros.get("__VERSION__", "of unknown version").strip('"')
    if _is_gcc(macros):
        name = f"GCC {name}"
    raise StackError(
        f"the C compiler ({_compiler()}, {name}) makes kernels that give wrong values, in "
        f"{' and '.join(wrong)}. Set PYOP2_CFLAGS=-O1, or put another compiler behind it, "
        "with OMPI_CC or MPICH_CC. If it still fails, run firedrake-clean."
    )


def _interpolation_error(mesh: fd.MeshGeometry) -> float:
    """Return how far the interpolant of a vector of two waves is from NumPy's values."""
    x, y, z = fd.SpatialCoordinate(mesh)
    space = fd.VectorFunctionSpace(mesh, "DG", 4, variant="equispaced", dim=2)
    waves = [fd.sin(k * np.pi * x) * fd.sin(np.pi * y) * fd.sin(np.pi * z) for k in (1, 2)]
    found = fd.Function(space).interpolate(fd.as_vector(waves)).dat.data_ro
    corners = mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.cell_node_map().values]
    points = nodes_of(fd.FunctionSpace(mesh, "DG", 4, variant="equispaced")) @ corners
    wave_numbers = [[1, 1, 1], [2, 1, 1]]
    expected = np.sin(np.pi * points[:, :, None] * wave_numbers).prod(axis=3)
    errors = np.abs(found[space.cell_node_map().values] - expected)
    return largest(mesh.comm, np.nan_to_num(errors, nan=1))


def _load_error(mesh: fd.MeshGeometry, f: fd.Function) -> float:
    """Return the error of a load vector, applied to f = x + 2y + 3z on the unit cube."""
    x = fd.SpatialCoordinate(mesh)[0]
    v = fd.TestFunction(f.function_space())
    load = fd.assemble(fd.exp(x) * v * fd.dx(degree=10))
    # ∫ f eˣ.
    exact = 1 + 2.5 * (np.e - 1)
    return abs(mesh.comm.allreduce(load.dat.data_ro @ f.dat.data_ro) - exact)


def _matrix_error(f: fd.Function) -> float:
    """Return the error of a matrix's quadratic form, at f = x + 2y + 3z on the unit cube."""
    u = fd.TrialFunction(f.function_space())
    v = fd.TestFunction(f.function_space())
    matrix = fd.assemble((fd.inner(fd.grad(u), fd.grad(v)) + u * v) * fd.dx).petscmat
    vector, product = matrix.createVecs()
    vector.array[:] = f.dat.data_ro
    matrix.mult(vector, product)
    # ∫ |∇f|², and then ∫ f².
    exact = 14 + 9 + 14 / 12
    return abs(vector.dot(product) - exact)
