"""Assembled forms that act on NumPy arrays of owned values."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI
from ufl.algorithms.analysis import extract_type
from ufl.utils.sorting import sorted_by_count

from ..common.parallel import anywhere
from ..meshes.internals import assemble_vector

# For each signature, the values in the last form that had it, and that form's matrix.
KeptMatrices = dict[str, tuple[np.ndarray, PETSc.Mat]]
_KEPT: ContextVar[KeptMatrices | None] = ContextVar("kept", default=None)


@contextmanager
def reusing_matrices(kept: KeptMatrices | None = None) -> Iterator[None]:
    """Within it, a form that repeats gets a copy of its matrix. All forms must be on one mesh.

    With the same `kept`, that also holds from one use to the next.
    """
    token = _KEPT.set({} if kept is None else kept)
    try:
        yield
    finally:
        _KEPT.reset(token)


def assembled(form: fd.Form) -> PETSc.Mat:
    """Assemble a bilinear form into a PETSc matrix."""
    kept = _KEPT.get()
    if kept is None:
        return fd.assemble(form, mat_type="aij").petscmat
    terminals = (*form.coefficients(), *sorted_by_count(extract_type(form, fd.Constant)))
    data = [each.dat.data_ro.ravel() for each in terminals]
    values = np.concatenate([np.empty(0), *data])
    known = kept.get(form.signature())
    if known is None or anywhere(form.ufl_domain().comm, values != known[0]):
        known = kept[form.signature()] = (values, fd.assemble(form, mat_type="aij").petscmat)
    return known[1].copy()


def own_rows(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    """The rows that this rank owns, with all columns."""
    starts, columns, values = matrix.getValuesCSR()
    return scipy.sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.size[1]))


def from_own_rows(rows: scipy.sparse.csr_array, sizes: Sequence, comm: MPI.Comm) -> PETSc.Mat:
    """The matrix of each rank's rows. `sizes` are PETSc's."""
    return PETSc.Mat().createAIJ(sizes, csr=csr_of(rows), comm=comm)


def csr_of(rows: scipy.sparse.csr_array | scipy.sparse.bsr_array) -> tuple[np.ndarray, ...]:
    """The three arrays by which PETSc takes sparse rows."""
    return rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data


def diagonal_matrix(comm: MPI.Comm, diagonal: np.ndarray) -> PETSc.Mat:
    """The matrix with these owned entries on its diagonal."""
    sizes = (len(diagonal), PETSc.DECIDE)
    first = sum(comm.allgather(len(diagonal))[: comm.rank])
    starts = np.arange(len(diagonal) + 1, dtype=PETSc.IntType)
    csr = (starts, first + starts[:-1], diagonal)
    return PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=comm)


def sum_of(matrices: Sequence[PETSc.Mat]) -> PETSc.Mat:
    """The sum of matrices whose patterns may differ. A single one is returned as it is."""
    first, *others = matrices
    if not others:
        return first
    whole = first.copy()  # Firedrake's own matrices take no new entries.
    whole.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    for matrix in others:
        whole.axpy(1.0, matrix, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    return whole


class Matrix:
    """A bilinear form's matrix A, with zeros in the rows and columns of Dirichlet nodes."""

    def __init__(
        self,
        form: "fd.Form | PETSc.Mat",
        fixed_rows: np.ndarray,
        fixed_columns: np.ndarray | None = None,
    ) -> None:
        matrix = form if isinstance(form, PETSc.Mat) else assembled(form)
        self._restrict(matrix, fixed_rows, fixed_columns)

    def without(self, fixed_rows: np.ndarray, fixed_columns: np.ndarray) -> "Matrix":
        """Return a copy in which these rows and columns are zero too."""
        other = copy(self)
        other._restrict(self.petsc.copy(), fixed_rows, fixed_columns)
        return other

    def _restrict(
        self, matrix: PETSc.Mat, fixed_rows: np.ndarray, fixed_columns: np.ndarray | None
    ) -> None:
        self.petsc = matrix
        self._right, self._left = self.petsc.createVecs()
        self._left.array[:] = ~fixed_rows
        self._right.array[:] = 1 if fixed_columns is None else ~fixed_columns
        self.petsc.diagonalScale(self._left, self._right)

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        self._right.array[:] = values
        self.petsc.mult(self._right, self._left)
        return self._left.array_r.copy()

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """Return Aᵀ times the values."""
        self._left.array[:] = values
        self.petsc.multTranspose(self._left, self._right)
        return self._right.array_r.copy()

    def gram(self, weights: np.ndarray) -> PETSc.Mat:
        """Return A diag(weights) Aᵀ."""
        transposed = self.petsc.transpose(PETSc.Mat())
        self._right.array[:] = weights
        transposed.diagonalScale(self._right)
        product = self.petsc.matMult(transposed)
        transposed.destroy()
        return product


class Stiffness(Matrix):
    """A square matrix whose Dirichlet rows have a diagonal entry, so that it can be inverted.

    It is the form's matrix, plus any that are `added`.
    """

    def __init__(
        self, form: "fd.Form | PETSc.Mat", fixed: np.ndarray, added: Sequence[PETSc.Mat] = ()
    ) -> None:
        matrix = form if isinstance(form, PETSc.Mat) else assembled(form)
        super().__init__(sum_of([matrix, *added]), fixed, fixed)
        self.diagonal = fill_diagonal(self.petsc)
        if isinstance(form, fd.Form) and form.integrals_by_type("interior_facet"):
            # A penalty on facets should widen the rows only where it acts.
            self.petsc = without_zeros(self.petsc)

    def transpose(self) -> "Stiffness":
        """Return the transposed matrix."""
        other = copy(self)
        other.petsc = self.petsc.transpose(PETSc.Mat())
        return other

    def shift(self, share: float) -> None:
        """Raise each diagonal entry by this share of itself."""
        self.diagonal = self.diagonal * (1 + share)
        self._left.array[:] = self.diagonal
        self.petsc.setDiagonal(self._left)


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return a copy of the matrix that stores none of its zeros."""
    starts, columns, values = matrix.getValuesCSR()
    kept = values != 0
    kept_before = np.append(0, kept.cumsum())
    new_starts = kept_before[starts].astype(PETSc.IntType)
    csr = (new_starts, columns[kept], values[kept])
    return PETSc.Mat().createAIJ(matrix.sizes, csr=csr, comm=matrix.comm)


def fill_diagonal(matrix: PETSc.Mat) -> np.ndarray:
    """Give empty rows the largest diagonal entry, and return the diagonal."""
    diagonal = matrix.getDiagonal()
    _, largest = diagonal.max()
    diagonal.array[diagonal.array_r == 0] = largest or 1.0
    matrix.setDiagonal(diagonal)
    return diagonal.array_r.copy()


def load_vector(fixed: np.ndarray, *forms: fd.Form) -> np.ndarray:
    """Assemble the sum of linear forms, with zeros at the `fixed` nodes."""
    return np.where(fixed, 0.0, sum(map(assemble_vector, forms)))
