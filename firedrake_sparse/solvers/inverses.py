"""Inverses of assembled matrices: MUMPS's factors, or one cycle of multigrid."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ..common.errors import SolverError
from ..common.memory import available_megabytes
from ..discretisation.matrices import from_own_rows, own_rows
from ..inputs.options import OptionValue, PetscOptions
from .petsc_options import COUPLED, count_as_used, inserted

STIFFNESS = "stiffness_"
PRESETS: dict[str, dict[str, OptionValue]] = {
    "direct": {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
        # Scotch's nested dissection: least fill in 3D, and the quickest substitutions in 2D.
        "mat_mumps_icntl_7": 3,
        "mat_mumps_icntl_14": 20,
    },
    "iterative": {
        "ksp_type": "preonly",
        "pc_type": "gamg",
        # It is absolute, and so would depend on the units.
        "mg_coarse_sub_pc_factor_zeropivot": 0,
    },
}
# Chebyshev's smoother and smoothed aggregates need real eigenvalues.
_WITH_DRIFT: dict[str, OptionValue] = {
    "pc_gamg_agg_nsmooths": 0,
    "pc_gamg_aggressive_coarsening": 0,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
}
# A cycle on nested meshes, down to the graded one.
_GEOMETRIC: dict[str, OptionValue] = {
    "ksp_type": "preonly",
    "pc_type": "mg",
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_pc_type": "jacobi",
    # The graded mesh is small, and one algebraic cycle there would set the pace of the whole.
    "mg_coarse_ksp_type": "richardson",
    "mg_coarse_ksp_max_it": 3,
    "mg_coarse_ksp_norm_type": "none",
    "mg_coarse_ksp_rtol": 0,
    "mg_coarse_ksp_atol": 0,
}
# Across ranks, SOR is Jacobi's method. Undamped, it would only swap the errors at a tight contact's
# twin vertices.
_NESTED_WITH_DRIFT: dict[str, OptionValue] = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_richardson_scale": 0.6,
    "mg_levels_pc_type": "sor",
}
# These can only mean the stiffness matrix's solver, so users may leave out its prefix.
_UNAMBIGUOUS = ("mat_mumps_", "pc_gamg_", "pc_mg_", "mg_", "pc_factor_")

# MUMPS's INFOG(1).
_WORKSPACE_TOO_SMALL = (-8, -9, -11, -12, -14, -15, -17, -20)
_OUT_OF_MEMORY = (-5, -7, -13, -19)
_SINGULAR = (-6, -10, -40)
_NO_PARALLEL_ORDERING = -38
_RETRIES = 5
# Each retry has this many times the spare workspace.
_MORE_WORKSPACE = 4
_ROWS_TO_ORDER_IN_PARALLEL = 10_000
# A generous guess at the megabytes of Cholesky factors, for each rows^(4/3). That is how they grow
# in 3D.
_MEGABYTES_OF_FACTORS = 4e-4


class SingularError(SolverError):
    """The matrix is singular to working precision."""


def mumps_options(matrix: PETSc.Mat, fill: float = 1) -> dict[str, OptionValue]:
    """The options that depend on a matrix's size.

    A row of its factors is about `fill` times as long as one of K's Cholesky factors.
    """
    rows = matrix.size[0]
    comm = matrix.comm.tompi4py()
    options: dict[str, OptionValue] = {}
    if comm.size > 1 and rows > _ROWS_TO_ORDER_IN_PARALLEL * comm.size:
        options["mat_mumps_icntl_28"] = 2
    # With a limit, MUMPS refuses before Linux kills it. But it reserves all of the limit, so it
    # gets one only if the factors might not fit.
    room = available_megabytes(comm)
    if room is not None and _MEGABYTES_OF_FACTORS * fill * rows ** (4 / 3) > room * comm.size:
        options["mat_mumps_icntl_23"] = max(room * 4 // 5, 1)
    return options


class Inverse:
    """A KSP that acts on arrays.

    `options` are defaults, and `used` lists those that PETSc read. `prepare` may complete the PC
    before it is set up.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        prefix: str,
        options: PetscOptions,
        prepare: Callable[[PETSc.PC], None] | None = None,
    ) -> None:
        self._solution, self._load = matrix.createVecs()
        with inserted({prefix + name: value for name, value in options.items()}, override=False):
            self._set_up(matrix, prefix, prepare)
            self.used = [name for name in options if PETSc.Options().used(prefix + name)]

    def _set_up(
        self, matrix: PETSc.Mat, prefix: str, prepare: Callable[[PETSc.PC], None] | None
    ) -> None:
        """Try again where MUMPS fails for a reason that another option can mend."""
        workspace = prefix + "mat_mumps_icntl_14"
        changes = {workspace: PETSc.Options().getInt(workspace, 0)}
        for _ in range(1 + _RETRIES):
            self.ksp = PETSc.KSP().create(matrix.comm)
            self.ksp.setOptionsPrefix(prefix)
            self.ksp.setOperators(matrix)
            pc = self.ksp.getPC()
            if prepare is not None:
                prepare(pc)
            with inserted(changes, override=True):
                self.ksp.setFromOptions()
                self.ksp.setUp()
                pc.setUpOnBlocks()
            if pc.getType() not in ("cholesky", "lu") or pc.getFactorSolverType() != "mumps":
                return
            status = pc.getFactorMatrix().getMumpsInfog(1)
            if status >= 0:
                return
            megabytes = pc.getFactorMatrix().getMumpsInfog(17)
            self.ksp.destroy()
            if status == _NO_PARALLEL_ORDERING:
                changes[prefix + "mat_mumps_icntl_28"] = 1
            elif status in _WORKSPACE_TOO_SMALL:
                changes[workspace] = _MORE_WORKSPACE * max(changes[workspace], 20)
            else:
                break
        raise _mumps_error(status, megabytes)

    def __call__(self, load: np.ndarray) -> np.ndarray:
        self._load.array[:] = load
        self.ksp.solve(self._load, self._solution)
        return self._solution.array_r.copy()

    def of_each(self, loads: np.ndarray) -> np.ndarray:
        """The solution for each row. MUMPS is much quicker with all at once."""
        if len(loads) == 1 or self.ksp.getPC().getType() not in ("cholesky", "lu"):
            return np.array([self(each) for each in loads])
        sizes = (self._load.sizes, (PETSc.DECIDE, len(loads)))
        right, found = (PETSc.Mat().createDense(sizes, comm=self.ksp.comm) for _ in range(2))
        right.getDenseArray()[:] = loads.T
        right.assemble()
        found.assemble()
        self.ksp.matSolve(right, found)
        solutions = found.getDenseArray(readonly=True).T.copy()
        right.destroy()
        found.destroy()
        return solutions

    def transposed(self, load: np.ndarray) -> np.ndarray:
        self._load.array[:] = load
        self.ksp.solveTranspose(self._load, self._solution)
        return self._solution.array_r.copy()

    def destroy(self) -> None:
        self.ksp.destroy()


def _mumps_error(status: int, megabytes: int) -> SolverError:
    code = f"(INFOG(1) = {status})"
    if status in _WORKSPACE_TOO_SMALL + _OUT_OF_MEMORY:
        need = f", which needs about {megabytes:,} MB" if megabytes > 0 else ""
        return SolverError(
            f"there is not enough memory for MUMPS's factorisation{need} {code}. "
            "Use --solver iterative, which needs far less, or more nodes."
        )
    if status in _SINGULAR:
        return SingularError(f"MUMPS found the operator singular or not positive definite {code}.")
    return SolverError(f"MUMPS could not factorise the operator: see its manual {code}.")


def stiffness_inverse(
    matrix: PETSc.Mat, solver: str, symmetric: bool, nested: Sequence[PETSc.Mat] = ()
) -> Inverse:
    """K⁻¹, by factors or approximately by multigrid.

    Multigrid is algebraic below any `nested` prolongations, which go from the finest mesh down.
    """

    def set_levels(pc: PETSc.PC) -> None:
        pc.setType("mg")
        pc.setMGLevels(len(nested) + 1)
        for number, prolongation in enumerate(reversed(nested), start=1):
            pc.setMGInterpolation(number, prolongation)

    options = dict(PRESETS[solver])
    has_drift = solver == "iterative" and not symmetric
    if has_drift:
        options |= _WITH_DRIFT
    if nested:
        options = {f"mg_coarse_{name}": value for name, value in options.items()} | _GEOMETRIC
        options |= _NESTED_WITH_DRIFT if has_drift else {}
    if solver == "direct":
        options |= mumps_options(matrix, fill=1 if symmetric else 2)
    if symmetric:
        matrix.setOption(PETSc.Mat.Option.SPD, True)
    elif solver == "direct":
        options["pc_type"] = "lu"
    else:
        matrix = upwinded(matrix)
    given = {
        name: value or None
        for name, value in PETSc.Options().getAll().items()
        if name.startswith(_UNAMBIGUOUS)
    }
    inverse = Inverse(matrix, STIFFNESS, options | given, set_levels if nested else None)
    for name in given.keys() & inverse.used:
        count_as_used(name)
    return inverse


def upwinded(matrix: PETSc.Mat) -> PETSc.Mat:
    """Add the least symmetric diffusion that leaves no positive entry off the diagonal.

    Multigrid needs such a matrix.
    """
    start, _ = matrix.getOwnershipRange()
    own = own_rows(matrix)
    mirrored = own_rows(matrix.transpose(PETSc.Mat()))
    diagonal = scipy.sparse.eye_array(*own.shape, k=start, format="csr")
    added = own.maximum(mirrored).maximum(0)
    added = added - added.multiply(diagonal)
    rows = (own - added + diagonal.multiply(added.sum(axis=1)[:, None])).tocsr()
    rows.sort_indices()
    return from_own_rows(rows, matrix.sizes, matrix.comm)


def algebraic_hierarchy(matrix: PETSc.Mat) -> Inverse:
    """GAMG for K, where only its levels are wanted."""
    return Inverse(matrix, COUPLED + "hierarchy_", PRESETS["iterative"])
