"""The state operator K, which can be applied, solved with and transposed."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from firedrake.petsc import PETSc

from ..common.parallel import dot, total
from .equations import AssembledForm, Equations
from .inverses import Inverse, SingularError, algebraic_hierarchy, stiffness_inverse
from .krylov import LinearMap, MapContext, python_matrix, solve_by_gmres

# A matrix is used as it is while rounding is at most this share of its smallest eigenvalue.
_TOLERATED_ROUNDING = 1e-2
# Otherwise this share of its diagonal is added, which makes it definite. Residuals then come from
# the forms, so the solution is still that of the true operator.
_SHIFT = 1e-13


@dataclass(frozen=True)
class LinearOperator:
    """A form with an `approximate` inverse, which may be exact, and may be for a shifted matrix.

    `apply` and `solve` take the nodal values of one field, or of several slices along a first axis.
    """

    form: AssembledForm
    approximate: LinearMap
    is_exact: bool
    is_shifted: bool

    def apply(self, z: np.ndarray) -> np.ndarray:
        """The true operator's product with z."""
        if z.ndim > 1:
            return np.stack([self.apply(each) for each in z])
        return self.form.apply(z, precise=self.is_shifted)

    def solve(self, load: np.ndarray) -> np.ndarray:
        """The true operator's solution, even if its matrix is singular to working precision."""
        if load.ndim > 1:
            return np.stack([self.solve(each) for each in load])
        if not self.is_shifted:
            return self.solve_with_matrix(load)
        comm = self.form.matrix.petsc.comm
        matrix = python_matrix(MapContext(self.apply), len(load), comm)
        return solve_by_gmres(matrix, self.approximate, load)

    def solve_with_matrix(self, load: np.ndarray) -> np.ndarray:
        """The solution for the matrix, shifted or not. It exists where the true one may not."""
        if self.is_exact:
            return self.approximate(load)
        return solve_by_gmres(self.form.matrix.petsc, self.approximate, load)


class StateOperator:
    """K as `forward` and Kᵀ as `transposed`, with MUMPS's factors or a multigrid cycle.

    `probe` is the adjoint for a misfit of 1, and so is near K's lowest mode. `observed` is the sum
    of the load that gives it. `rounding` is what rounding in the matrix does to that mode, as a
    share of its eigenvalue. Call `close` to free the inverses.
    """

    def __init__(self, equations: Equations, solver: str) -> None:
        self.equations = equations
        self.solver = solver
        self._inverses: list[Inverse] = []
        self._hierarchy: Inverse | None = None
        try:
            self.rounding = self._invert(is_shifted=False)
        except SingularError:
            self.rounding = np.inf
        if not self.rounding <= _TOLERATED_ROUNDING:
            self.close()
            equations.shift(_SHIFT)
            self._invert(is_shifted=True)

    @property
    def is_shifted(self) -> bool:
        return self.forward.is_shifted

    @property
    def cycles_with_drift(self) -> bool:
        """Whether the inverse is multigrid for a matrix that is not symmetric, which is weaker."""
        return self.solver == "iterative" and not self.equations.symmetric

    def moved_to(self, equations: Equations) -> "StateOperator":
        """The operator of nearby equations, which takes over the inverses as its approximations."""
        other = copy(self)
        other.equations = equations
        other.forward = replace(self.forward, form=equations.state, is_exact=False)
        other.transposed = replace(self.transposed, form=equations.adjoint, is_exact=False)
        return other

    def lent_to(self, equations: Equations) -> "StateOperator":
        """The operator of equations with the same matrices. It lasts as long as this one."""
        other = copy(self)
        other.equations = equations
        other.forward = replace(self.forward, form=equations.state)
        other.transposed = replace(self.transposed, form=equations.adjoint)
        other._inverses = []
        return other

    def observing(self, equations: Equations) -> "StateOperator":
        """The operator of equations that differ in their misfit alone."""
        other = copy(self)
        other.equations = equations
        other._find_probe()
        return other

    def prolongations(self) -> list[PETSc.Mat]:
        """The prolongations of K's multigrid, from the finest level down."""
        return self._prolongations_of(self.equations.state.matrix.petsc)

    def _prolongations_of(self, matrix: PETSc.Mat) -> list[PETSc.Mat]:
        pc = self._inverses[0].ksp.getPC()
        if pc.getType() not in ("gamg", "mg"):
            if self._hierarchy is None:
                self._hierarchy = algebraic_hierarchy(matrix)
            pc = self._hierarchy.ksp.getPC()
        found = []
        while pc.getType() in ("gamg", "mg"):
            found += [pc.getMGInterpolation(level) for level in range(pc.getMGLevels() - 1, 0, -1)]
            pc = pc.getMGCoarseSolve().getPC()
        return found

    def close(self) -> None:
        while self._inverses:
            self._inverses.pop().destroy()
        if self._hierarchy is not None:
            self._hierarchy.destroy()
            self._hierarchy = None

    def _invert(self, is_shifted: bool) -> float:
        """Set up both operators and the probe, and return the share that rounding has."""
        equations = self.equations
        K = equations.state.matrix
        inverse, transposed = self._approximations(equations)
        is_exact = self.solver == "direct"
        self.forward = LinearOperator(equations.state, inverse, is_exact, is_shifted)
        self.transposed = LinearOperator(equations.adjoint, transposed, is_exact, is_shifted)

        energy = self._find_probe()
        if not self.observed:
            return 0.0
        if not energy > 0:
            return np.inf
        on_diagonal = dot(equations.comm, self.probe, K.diagonal * self.probe)
        return np.finfo(float).eps * on_diagonal / energy

    def _approximations(self, equations: Equations) -> tuple[LinearMap, LinearMap]:
        """Invert the K of one slice, and its transpose."""
        is_iterative = self.solver == "iterative"
        nested = equations.prolongations() if is_iterative else []
        if is_iterative and not equations.symmetric:
            for form in (equations.state, equations.adjoint):
                matrix = equations.to_upwind(form)
                self._inverses.append(stiffness_inverse(matrix, self.solver, False, nested))
            return self._inverses[-2], self._inverses[-1]
        matrix = equations.state.matrix.petsc
        inverse = stiffness_inverse(matrix, self.solver, equations.symmetric, nested)
        self._inverses.append(inverse)
        return inverse, inverse if equations.symmetric else inverse.transposed

    def _find_probe(self) -> float:
        """Set `probe` and `observed`, and return the probe's energy."""
        equations = self.equations
        load = np.abs(equations.mass @ np.ones(len(equations.fixed)))
        self.probe = self.transposed.approximate(load)
        self.observed = total(equations.comm, load)
        return dot(equations.comm, self.probe, load)
