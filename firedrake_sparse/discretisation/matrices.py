"""Assembled forms that act on NumPy arrays of owned values."""

import firedrake as fd
import numpy as np

from ..meshes.shortcuts import assemble_vector


class Matrix:
    """A bilinear form's matrix. The rows and columns of nodes with Dirichlet conditions are zero."""

    def __init__(self, form: fd.Form, fixed_rows: np.ndarray, fixed_columns: np.ndarray | None = None) -> None:
        self.petsc = fd.assemble(form, mat_type="aij").petscmat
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


class Stiffness(Matrix):
    """Dirichlet rows get a diagonal entry, so that the matrix is positive definite."""

    def __init__(self, form: fd.Form, fixed: np.ndarray) -> None:
        super().__init__(form, fixed, fixed)
        diagonal = self.petsc.getDiagonal()
        diagonal.array[fixed] = diagonal.max()[1] or 1.0
        self.petsc.setDiagonal(diagonal)
        self.diagonal = diagonal.array_r.copy()


def load_vector(fixed: np.ndarray, *forms: fd.Form) -> np.ndarray:
    return np.where(fixed, 0.0, sum(map(assemble_vector, forms)))
