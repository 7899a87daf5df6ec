"""The state and the adjoint solved together, which works however strongly the control couples them.

With the control eliminated, and p in units of √α, Newton's matrix is

    [ K         √α D ]
    [ −M / √α   Kᵀ   ].

Each node's y and p lie side by side. So MUMPS can pivot between them, and Gauss–Seidel relaxes them
together.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ..discretisation.matrices import csr_of, fill_diagonal
from ..inputs.options import OptionValue, PetscOptions
from .inverses import PRESETS, Inverse, mumps_options
from .jacobian import NewtonMatrix
from .petsc_options import COUPLED

# Pivoting makes MUMPS need more workspace than it foresees, most of all on a small coarse level.
_FACTORS: dict[str, OptionValue] = PRESETS["direct"] | {"pc_type": "lu", "mat_mumps_icntl_14": 50}
_COARSE_FACTORS: dict[str, OptionValue] = _FACTORS | {"mat_mumps_icntl_14": 200}
_CYCLE: PetscOptions = {
    "ksp_type": "preonly",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "sor",
    **{f"mg_coarse_{name}": value for name, value in _COARSE_FACTORS.items()},
}
# A row of the LU factors is about this many times as long as one of K's Cholesky factors.
_FILL = 4


def coupled_inverse(matrix: NewtonMatrix, prolongations: Sequence[PETSc.Mat]) -> Inverse:
    """A V-cycle with these `prolongations`, from the finest down, and MUMPS's LU at the bottom."""
    equations = matrix.equations
    if equations.symmetric:
        operators = [equations.state.matrix.petsc]
        blocks = [np.eye(2)]
    else:
        operators = [equations.state.matrix.petsc, equations.adjoint.matrix.petsc]
        blocks = [np.diag([1.0, 0.0]), np.diag([0.0, 1.0])]
    parts = [*operators, equations.mass.petsc, matrix.control.condensed()]
    blocks.append(np.array([[0, 0], [-1 / matrix.root_alpha, 0]]))
    blocks.append(np.array([[0, matrix.root_alpha], [0, 0]]))

    levels = []
    for prolongation in prolongations:
        levels.append(_paired(parts, blocks, slices=len(equations.shares)))
        parts = [part.ptap(prolongation) for part in parts]
        for operator in parts[: len(operators)]:
            fill_diagonal(operator)
    levels.append(_paired(parts, blocks))
    if not prolongations:
        return Inverse(levels[0], COUPLED, mumps_options(levels[0], _FILL) | _FACTORS)

    def prepare(pc: PETSc.PC) -> None:
        pc.setType("mg")
        pc.setMGLevels(len(levels))
        for number, level in enumerate(reversed(levels)):
            pc.getMGSmoother(number).setOperators(level)
        for number, prolongation in enumerate(reversed(prolongations), start=1):
            pc.setMGInterpolation(number, _paired([prolongation], [np.eye(2)]))

    return Inverse(levels[0], COUPLED + "cycle_", _CYCLE, prepare)


def _paired(
    parts: Sequence[PETSc.Mat], blocks: Sequence[np.ndarray], slices: int | None = None
) -> PETSc.Mat:
    """The sum of each part's Kronecker product with its 2 × 2 block.

    With a number of `slices`, it is stored in a block for each node, which Gauss–Seidel relaxes.
    """
    comm = parts[0].comm
    sizes = [(2 * local, 2 * whole) for local, whole in parts[0].sizes]
    (local_rows, _), (_, all_columns) = sizes
    rows = scipy.sparse.bsr_array((local_rows, all_columns), blocksize=(2, 2))
    for part, block in zip(parts, blocks, strict=True):
        starts, columns, values = part.getValuesCSR()
        entries = np.multiply.outer(values, block)
        rows += scipy.sparse.bsr_array((entries, columns, starts), rows.shape)
    rows = rows.tocsr() if slices is None else rows.tobsr((2 * slices, 2 * slices))
    rows.sort_indices()
    csr = csr_of(rows)
    if slices is None:
        return PETSc.Mat().createAIJ(sizes, 2, csr=csr, comm=comm)
    paired = PETSc.Mat().createBAIJ(sizes, 2 * slices, csr=csr[:2], comm=comm)
    paired.setValuesBlockedCSR(*csr)
    paired.assemble()
    return paired
