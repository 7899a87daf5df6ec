"""The inverse of the stiffness matrix, set up once for each mesh."""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..discretisation.matrices import Stiffness
from ..errors import SolverError
from .memory import available_megabytes
from .petsc_options import count_as_used, inserted

PREFIX = "stiffness_"
PRESETS: dict[str, dict[str, Any]] = {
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
    },
}
# These can only mean this solver, so users may leave out its prefix.
_UNAMBIGUOUS = ("mat_mumps_", "pc_gamg_", "pc_mg_", "mg_", "pc_factor_")

# MUMPS's INFOG(1).
_WORKSPACE_TOO_SMALL = (-8, -9, -11, -12, -14, -15, -17, -20)
_OUT_OF_MEMORY = (-5, -7, -13, -19)
_NO_PARALLEL_ORDERING = -38
_RETRIES = 5
_ROWS_TO_ORDER_IN_PARALLEL = 10_000


def _mumps_options(matrix: PETSc.Mat) -> dict[str, Any]:
    rows, comm, options = matrix.size[0], matrix.comm.tompi4py(), {}
    if comm.size > 1 and rows > _ROWS_TO_ORDER_IN_PARALLEL * comm.size:
        options["mat_mumps_icntl_28"] = 2
    # With a limit, MUMPS refuses before Linux kills it. But it reserves all of the limit, so it gets one only
    # if a generous guess at the factors, which grow like rows^(4/3) in 3D, might not fit.
    room = available_megabytes(comm)
    if room is not None and 4e-4 * rows ** (4 / 3) > room * comm.size:
        options["mat_mumps_icntl_23"] = max(room * 4 // 5, 1)
    return options


class StiffnessSolver:
    """Applies K⁻¹ by MUMPS's Cholesky factors, or approximately by one cycle of algebraic multigrid."""

    def __init__(self, stiffness: Stiffness, kind: str) -> None:
        self._matrix = stiffness.petsc
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._solution, self._load = self._matrix.createVecs()
        given = {
            name: value or None for name, value in PETSc.Options().getAll().items() if name.startswith(_UNAMBIGUOUS)
        }
        options = PRESETS[kind] | given
        if kind == "direct":
            options = _mumps_options(self._matrix) | options
        with inserted({PREFIX + name: value for name, value in options.items()}, override=False):
            self._set_up()
            for name in given:
                if PETSc.Options().used(PREFIX + name):
                    count_as_used(name)

    def _set_up(self) -> None:
        workspace = PREFIX + "mat_mumps_icntl_14"
        changes = {workspace: PETSc.Options().getInt(workspace, 0)}
        for _ in range(1 + _RETRIES):
            self.ksp = PETSc.KSP().create(self._matrix.comm)
            self.ksp.setOptionsPrefix(PREFIX)
            self.ksp.setOperators(self._matrix)
            with inserted(changes, override=True):
                self.ksp.setFromOptions()
                self.ksp.setUp()
            pc = self.ksp.getPC()
            if pc.getType() not in ("cholesky", "lu") or pc.getFactorSolverType() != "mumps":
                return
            status = pc.getFactorMatrix().getMumpsInfog(1)
            if status >= 0:
                return
            needed = pc.getFactorMatrix().getMumpsInfog(17)
            self.ksp.destroy()
            if status == _NO_PARALLEL_ORDERING:
                changes[PREFIX + "mat_mumps_icntl_28"] = 1
            elif status in _WORKSPACE_TOO_SMALL:
                changes[workspace] = 2 * max(changes[workspace], 20)
            else:
                break
        if status in _WORKSPACE_TOO_SMALL + _OUT_OF_MEMORY:
            need = f", which needs about {needed:,} MB" if needed > 0 else ""
            raise SolverError(
                f"there is not enough memory for MUMPS's factorisation{need} (INFOG(1) = {status}). "
                "Use --solver iterative, which needs far less, or more nodes."
            )
        cause = (
            "the operator is singular or not positive definite" if status in (-6, -10, -40) else "see MUMPS's manual"
        )
        raise SolverError(f"MUMPS could not factorise the stiffness matrix: {cause} (INFOG(1) = {status}).")

    def __call__(self, load: np.ndarray) -> np.ndarray:
        self._load.array[:] = load
        self.ksp.solve(self._load, self._solution)
        return self._solution.array_r.copy()

    def destroy(self) -> None:
        self.ksp.destroy()
