"""The preconditioners of one mesh, from the cheapest to the surest. A solve climbs when one proves too weak."""

from enum import Enum, auto

import numpy as np
from firedrake.petsc import PETSc

from ..common.errors import SolverError
from ..common.parallel import dot, total
from ..common.warning import warn
from ..discretisation.matrices import Matrix, Stiffness
from .controls import Linearisation
from .coupled import coupled_inverse
from .equations import Equations
from .inverses import Inverse, SingularError, algebraic_hierarchy, stiffness_inverse
from .jacobian import Applying, NewtonMatrix, Solve, by_krylov, sweep, together


class Rung(Enum):
    SWEEP = auto()
    MULTIGRID = auto()
    FACTORS = auto()


# The Krylov steps that one linear solve may take before the next rung is tried.
_PATIENCE = {Rung.SWEEP: 40, Rung.MULTIGRID: 200, Rung.FACTORS: 40}
# The sweep leaves out K⁻¹ M K⁻¹ D. Beyond this norm, it is slow and loses digits.
_STRONGEST_COUPLING = 1e4
# The share of K's smallest eigenvalue that rounding may be: for the sweep, and for a matrix that is used as it is.
_ROUNDING_FOR_SWEEP, _ROUNDING_FOR_MATRIX = 1e-7, 1e-2
# Makes such a matrix definite. Residuals come from the forms then, so the solution is that of the true operator.
_SHIFT = 1e-13
# Damps Jacobi's method in P2, which the largest eigenvalues of D⁻¹K need.
_SMOOTHING = 0.6


class Ladder:
    """`stiffness` applies K⁻¹, exactly or not, and `adjoint_stiffness` its transpose."""

    def __init__(self, equations: Equations, kind: str, dim: int) -> None:
        self.equations, self._kind = equations, kind
        # In 3D the coupled factors cost far more than multigrid.
        coupled = (
            [Rung.FACTORS, Rung.MULTIGRID]
            if (kind, dim) == ("direct", 2)
            else [Rung.MULTIGRID, Rung.FACTORS]
        )
        # The coupled cycle's smoother cannot follow a strong drift.
        self._rungs = [Rung.SWEEP, *([Rung.FACTORS] if equations.is_steadied else coupled)]
        self._others: list[Inverse] = []
        self._hierarchy: Inverse | None = None
        self._inverse: Inverse | None = None
        try:
            rounding = self._invert_stiffness()
        except SingularError:
            rounding = np.inf
        self.is_shifted = not rounding <= _ROUNDING_FOR_MATRIX
        if self.is_shifted:
            equations.shift(_SHIFT)
            self._invert_stiffness()
        if not rounding <= _ROUNDING_FOR_SWEEP:
            self.climb()

    def _invert_stiffness(self) -> float:
        """Returns the share of K's smallest eigenvalue that rounding may be. The response to a unit load shows it."""
        K, comm = self.equations.stiffness, self.equations.comm
        self.stiffness = stiffness_inverse(K.petsc, self._kind, self.equations.symmetric)
        self.adjoint_stiffness: Solve = (
            self.stiffness if self.equations.symmetric else self.stiffness.transposed
        )
        if self._cycles_with_drift:
            self.adjoint_stiffness = self._kept(
                stiffness_inverse(self.equations.adjoint_stiffness.petsc, self._kind, False)
            )
        load = np.abs(self.equations.mass @ np.ones(len(K.diagonal)))
        self._probe, self._observed = self.adjoint_stiffness(load), total(comm, load)
        energy = dot(comm, self._probe, load)
        if not self._observed:
            return 0.0
        return (
            np.finfo(float).eps * dot(comm, self._probe, K.diagonal * self._probe) / energy
            if energy > 0
            else np.inf
        )

    def _kept(self, inverse: Inverse) -> Inverse:
        self._others.append(inverse)
        return inverse

    @property
    def _cycles_with_drift(self) -> bool:
        return self._kind == "iterative" and not self.equations.symmetric

    @property
    def coupled(self) -> bool:
        return self._rungs[0] is not Rung.SWEEP

    @property
    def exact(self) -> bool:
        """Whether the preconditioner of a P1 matrix is its inverse."""
        return self._rungs[0] is Rung.FACTORS

    @property
    def patience(self) -> int:
        return _PATIENCE[
            Rung.MULTIGRID if self._cycles_with_drift and not self.coupled else self._rungs[0]
        ]

    def climb(self) -> bool:
        """Returns whether there was a next rung."""
        if len(self._rungs) == 1:
            return False
        del self._rungs[0]
        if self._cycles_with_drift and self.exact and self.equations.comm.rank == 0:
            warn(
                "solver",
                "multigrid is too weak for this velocity and this alpha, so MUMPS's factors take its place. "
                "They need more memory.",
            )
        return True

    def solve(self, load: np.ndarray, transposed: bool = False) -> np.ndarray:
        """K⁻¹ load, where `stiffness` is only an approximation."""
        K, inverse = (
            (self.equations.adjoint_stiffness, self.adjoint_stiffness)
            if transposed
            else (self.equations.stiffness, self.stiffness)
        )
        if self._kind == "direct":
            return inverse(load)
        return by_krylov(K.petsc, inverse, load)

    def solve_unshifted(self, load: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The same, and right too where K is singular to working precision."""
        if not self.is_shifted:
            return self.solve(load, transposed)
        operator = self.equations.adjoint if transposed else self.equations.state
        context = Applying(lambda z: operator.apply(z, precise=True))
        matrix = (
            PETSc.Mat()
            .createPython(operator.matrix.petsc.sizes, context, comm=self.equations.comm)
            .setUp()
        )
        return by_krylov(matrix, self.adjoint_stiffness if transposed else self.stiffness, load)

    def match(self, control: Linearisation) -> None:
        """Leave the sweep if a Rayleigh quotient shows that it leaves out too much of this derivative in P1."""
        if not self.coupled:
            z = self._probe
            coupling = -dot(
                self.equations.comm, z, control.load(z, -control.coupling(z) / control.diagonal)
            )
            if coupling > _STRONGEST_COUPLING * self._observed:
                self.climb()

    def preconditioner(self, matrix: NewtonMatrix, embedding: Matrix | None = None) -> Solve:
        """For a matrix in P1, or in P2 with the `embedding` of P1. It lasts until the next is asked for."""
        if not self.coupled:
            inverses: list[Solve] = [self.stiffness, self.adjoint_stiffness]
            if (
                embedding is not None and matrix.equations.is_steadied
            ):  # Jacobi's method would diverge.
                factors = self._kept(
                    stiffness_inverse(matrix.equations.stiffness.petsc, "direct", False)
                )
                inverses = [factors, factors.transposed]
            elif embedding is not None:
                operators = matrix.equations.stiffness, matrix.equations.adjoint_stiffness
                inverses = [
                    _two_level(K, coarse, embedding)
                    for K, coarse in zip(operators, inverses, strict=True)
                ]
            return sweep(matrix, *inverses)
        self._release()
        while self._inverse is None:
            prolongations = self._prolongations() if self._rungs[0] is Rung.MULTIGRID else []
            if embedding is not None and len(self._rungs) > 1:
                prolongations.insert(0, embedding.petsc)
            try:
                self._inverse = coupled_inverse(matrix, prolongations)
            except SolverError:
                if not self.climb():
                    raise
        return together(matrix, self._inverse)

    def _prolongations(self) -> list[PETSc.Mat]:
        """Those of K's algebraic multigrid, from the finest down."""
        pc = self.stiffness.ksp.getPC()
        if pc.getType() != "gamg":
            self._hierarchy = self._hierarchy or algebraic_hierarchy(self.equations.stiffness.petsc)
            pc = self._hierarchy.ksp.getPC()
        return [pc.getMGInterpolation(level) for level in range(pc.getMGLevels() - 1, 0, -1)]

    def _release(self) -> None:
        if self._inverse is not None:
            self._inverse.destroy()
        self._inverse = None

    def close(self) -> None:
        self._release()
        for inverse in filter(None, (self.stiffness, self._hierarchy, *self._others)):
            inverse.destroy()


def _two_level(K: Stiffness, coarse: Solve, embedding: Matrix) -> Solve:
    """Approximately K⁻¹ in P2: smooth, correct in P1, and smooth again."""
    smooth = _SMOOTHING / K.diagonal

    def solve(load: np.ndarray) -> np.ndarray:
        z = smooth * load
        z += embedding @ coarse(embedding.transposed(load - K @ z))
        return z + smooth * (load - K @ z)

    return solve
