"""The whole misfit, as the sum of a problem's observations."""

import math
from collections.abc import Iterator
from copy import copy

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..common.errors import InputError
from ..discretisation.cut_cells import Values
from ..discretisation.matrices import diagonal_matrix, sum_of
from ..forms.observation import MisfitForm
from ..inputs.surroundings import surrounding_level
from .loads import StrongLoad
from .observations import KINDS
from .observations.base import Observation, Setting


class Observations:
    """A list of observations, which offers the sums of what `Observation` describes."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self._spaces = setting.spaces
        found = [kind.of(setting) for kind in KINDS]
        self._members = [member for member in found if member is not None]
        for member in self._members:
            if setting.manufactured is not None and member.form is None:
                raise InputError(f'exact: no target can be derived for "{member.where}".')

    def __iter__(self) -> Iterator[Observation]:
        return iter(self._members)

    def replaced_by(self, member: Observation) -> "Observations":
        """The list that has only this observation."""
        other = copy(self)
        other._members = [member]
        return other

    @property
    def exist(self) -> bool:
        """Whether anything loads the adjoint."""
        return bool(self._members)

    @property
    def forms(self) -> list[MisfitForm]:
        """The UFL of those observations that have one."""
        return [member.form for member in self if member.form is not None]

    @property
    def is_distributed(self) -> bool:
        return all(member.is_distributed for member in self)

    @property
    def expected_level(self) -> float:
        """A value that the optimal state will be near: the mean of the first target."""
        if not self._members:
            return surrounding_level(self.setting.problem) or 0.0
        return self._members[0].mean_target

    def value(self, state: fd.Function) -> float:
        """½ m(state − target, state − target)."""
        return float(sum(member.square(state) for member in self)) / 2

    def strength(self, state: fd.Function) -> float:
        """About the size of the misfit's load on the adjoint, or 1 if it has none."""
        return sum(math.sqrt(member.square(state) * member.size) for member in self) or 1.0

    def matrix(self, space: fd.FunctionSpace) -> PETSc.Mat:
        if not self._members:
            return diagonal_matrix(self._spaces.comm, np.zeros(space.node_set.size))
        return sum_of([member.matrix(space) for member in self])

    def target_load(self, space: fd.FunctionSpace) -> np.ndarray:
        return sum((member.target_load(space) for member in self), np.zeros(space.node_set.size))

    def adjoint_load(self, state: fd.Function) -> StrongLoad:
        return sum((member.adjoint_load(state) for member in self), StrongLoad())

    @property
    def damping(self) -> Values:
        return math.prod(member.damping for member in self)

    @property
    def trace_factor(self) -> Values:
        return math.prod(member.trace_factor for member in self)

    @property
    def point_table(self) -> np.ndarray:
        no_rows = np.empty((0, self._spaces.dim + 2))
        return np.concatenate([no_rows, *(member.point_table for member in self)])

    def at_points(self, state: fd.Function) -> np.ndarray:
        return np.concatenate([np.empty(0), *(member.at_points(state) for member in self)])

    def stored_fields(self) -> dict[str, fd.Function]:
        fields = {}
        for member in self:
            fields.update(member.stored_fields())
        if "target" not in fields:
            # The stored format says by an empty region that no volume is observed.
            fields["target"] = fd.Function(self._spaces.constant)
            fields["observation_region"] = fd.Function(self._spaces.constant)
        return fields


def product_of(matrix: PETSc.Mat, field: fd.Function) -> np.ndarray:
    """The owned entries of a matrix's product with a field."""
    right, left = matrix.createVecs()
    right.array[:] = field.dat.data_ro
    matrix.mult(right, left)
    return left.array_r.copy()
