"""Assembled forms that act on NumPy arrays of owned values."""

from copy import copy

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..meshes.internals import assemble_vector


def assembled(form: fd.Form) -> PETSc.Mat:
    return fd.assemble(form, mat_type="aij").petscmat


class Matrix:
    """A bilinear form's matrix. The rows and columns of nodes with Dirichlet conditions are zero."""

    def __init__(
        self,
        form: "fd.Form | PETSc.Mat",
        fixed_rows: np.ndarray,
        fixed_columns: np.ndarray | None = None,
    ) -> None:
        self._restrict(
            form if isinstance(form, PETSc.Mat) else assembled(form), fixed_rows, fixed_columns
        )

    def without(self, fixed_rows: np.ndarray, fixed_columns: np.ndarray) -> "Matrix":
        """A copy in which these rows and columns are zero too."""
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
        self._left.array[:] = values
        self.petsc.multTranspose(self._left, self._right)
        return self._right.array_r.copy()

    def gram(self, weights: np.ndarray) -> PETSc.Mat:
        """A diag(weights) Aᵀ."""
        transposed = self.petsc.transpose(PETSc.Mat())
        self._right.array[:] = weights
        transposed.diagonalScale(self._right)
        product = self.petsc.matMult(transposed)
        transposed.destroy()
        return product


class Stiffness(Matrix):
    """Dirichlet rows get a diagonal entry, so that the matrix is positive definite."""

    def __init__(self, form: fd.Form, fixed: np.ndarray) -> None:
        super().__init__(form, fixed, fixed)
        self.diagonal = fill_diagonal(self.petsc)
        if form.integrals_by_type(
            "interior_facet"
        ):  # A penalty widens the rows only where it acts.
            self.petsc = without_zeros(self.petsc)

    def transpose(self) -> "Stiffness":
        other = copy(self)
        other.petsc = self.petsc.transpose(PETSc.Mat())
        return other

    def shift(self, share: float) -> None:
        """Add this share of the diagonal."""
        self._left.array[:] = self.diagonal = self.diagonal * (1 + share)
        self.petsc.setDiagonal(self._left)


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    starts, columns, values = matrix.getValuesCSR()
    kept = values != 0
    csr = np.append(0, kept.cumsum())[starts].astype(PETSc.IntType), columns[kept], values[kept]
    return PETSc.Mat().createAIJ(matrix.sizes, csr=csr, comm=matrix.comm)


def fill_diagonal(matrix: PETSc.Mat) -> np.ndarray:
    """Give empty rows the largest diagonal entry. Returns the diagonal."""
    diagonal = matrix.getDiagonal()
    diagonal.array[diagonal.array_r == 0] = diagonal.max()[1] or 1.0
    matrix.setDiagonal(diagonal)
    return diagonal.array_r.copy()


def load_vector(fixed: np.ndarray, *forms: fd.Form) -> np.ndarray:
    return np.where(fixed, 0.0, sum(map(assemble_vector, forms)))
