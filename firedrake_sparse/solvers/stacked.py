"""The equations of several cases as one system, in which they are slices.

A case's misfit and its adjoint are multiplied by its weight. Cases whose K are equal share one
matrix, and one inverse.
"""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from ..discretisation.matrices import Matrix, Stiffness, reusing_matrices
from ..discretisation.stacks import stacked, stacked_matrix, unstacked
from ..inputs.load_cases import case_weights
from ..model.model import Model
from .equations import AssembledForm, Equations, Tangent
from .inverses import Inverse
from .krylov import LinearMap
from .state_operator import StateOperator


class _StackedForm(AssembledForm):
    def __init__(self, forms: Sequence[AssembledForm], fixed: np.ndarray) -> None:
        self._forms = forms
        self.matrix = Stiffness(stacked_matrix([each.matrix.petsc for each in forms]), fixed)

    def apply(self, z: np.ndarray, precise: bool = False) -> np.ndarray:
        if not precise:
            return self.matrix @ z
        slices = zip(self._forms, unstacked(z, len(self._forms)), strict=True)
        return stacked([form.apply(own, precise) for form, own in slices])


class StackedEquations(Equations):
    """`groups` has the indices of the `parts` that have each K."""

    def __init__(self, model: Model, tangents: Sequence[Tangent | None]) -> None:
        self._space = model.spaces.linear
        self.comm = model.spaces.comm
        self.shares = case_weights(model.problem)
        self.parts: list[Equations] = []
        self.groups: list[list[int]] = []
        with reusing_matrices():
            for case, tangent in zip(model.cases.values(), tangents, strict=True):
                self._add(Equations(case, self._space, tangent))
        parts = self.parts
        self.symmetric = all(part.symmetric for part in parts)
        self.is_stabilised = any(part.is_stabilised for part in parts)
        self.fixed = stacked([part.fixed for part in parts])
        self.lifted = stacked([part.lifted for part in parts])
        self.state = self.adjoint = _StackedForm([part.state for part in parts], self.fixed)
        if not self.symmetric:
            self.adjoint = _StackedForm([part.adjoint for part in parts], self.fixed)
        self.source_load = stacked([part.source_load for part in parts])
        self.target_load = self.weighted([part.target_load for part in parts])
        mass = stacked_matrix([part.mass.petsc for part in parts], self.shares)
        self.mass = Matrix(mass, self.fixed, self.fixed)
        self._unpenalised = None

    def shift(self, share: float) -> None:
        super().shift(share)
        for first, *_ in self.groups:
            self.parts[first].shift(share)

    def _add(self, part: Equations) -> None:
        for group in self.groups:
            if part.adopts_matrices(self.parts[group[0]]):
                break
        else:
            group = []
            self.groups.append(group)
        group.append(len(self.parts))
        self.parts.append(part)


class StackedOperator(StateOperator):
    """Each group's inverse solves for all of its slices at once."""

    equations: StackedEquations

    def prolongations(self) -> list[PETSc.Mat]:
        """Those of the first case serve all."""
        first = self.equations.parts[0].state.matrix.petsc
        count = len(self.equations.parts)
        return [stacked_matrix([each] * count) for each in self._prolongations_of(first)]

    def _approximations(self, equations: Equations) -> tuple[LinearMap, LinearMap]:
        parts = self.equations.parts
        groups = self.equations.groups
        pairs = [StateOperator._approximations(self, parts[first]) for first, *_ in groups]
        forward, transposed = zip(*pairs, strict=True)
        return _by_group(forward, groups), _by_group(transposed, groups)


def _by_group(inverses: Sequence[LinearMap], groups: list[list[int]]) -> LinearMap:
    count = sum(map(len, groups))

    def solve(load: np.ndarray) -> np.ndarray:
        loads = unstacked(load, count)
        found = np.empty_like(load)
        for inverse, group in zip(inverses, groups, strict=True):
            if isinstance(inverse, Inverse):
                unstacked(found, count)[group] = inverse.of_each(loads[group])
            else:
                unstacked(found, count)[group] = [inverse(each) for each in loads[group]]
        return found

    return solve


def equations_for(model: Model, tangents: Sequence[Tangent] | None = None) -> Equations:
    """A model's equations, linearised at a tangent for each of its slices."""
    given: Sequence[Tangent | None] = tangents or [None] * len(model.slices)
    if model.cases:
        return StackedEquations(model, given)
    return Equations(model, model.spaces.linear, *given)


def operator_for(equations: Equations, solver: str) -> StateOperator:
    kind = StackedOperator if isinstance(equations, StackedEquations) else StateOperator
    return kind(equations, solver)
