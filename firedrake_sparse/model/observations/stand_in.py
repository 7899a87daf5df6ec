"""A target that stands in for the limits, where a layout's search needs one and there is none."""

from typing import Self

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ...common.parallel import dot, total
from ...discretisation.matrices import diagonal_matrix
from ..limits import Limits
from ..loads import StrongLoad
from .base import Differences, Observation, Setting


class StandIn(Observation):
    """The middle of each band, and each other bound that the `uncontrolled` state passes.

    It is a sum over vertices, and so exists in P1 alone.
    """

    where = "limits"

    def __init__(self, setting: Setting, limits: Limits, uncontrolled: np.ndarray) -> None:
        super().__init__(setting)
        bounds = limits.bounds
        is_band = np.isfinite(bounds.widths)
        is_passed = limits.most_by_limit(limits.excess(uncontrolled)) > 0
        counts = is_band | is_passed[bounds.owners] | (not is_passed.any())
        aims = bounds.values - bounds.signs * np.where(is_band, bounds.widths / 2, 0)
        self._limits = limits
        self._weights = limits.scatter(bounds.weights * counts)
        loads = limits.scatter(bounds.weights * counts * aims)
        self._targets = loads / np.where(self._weights > 0, self._weights, 1)

    @classmethod
    def of(cls, setting: Setting) -> Self | None:
        return None

    @property
    def size(self) -> float:
        return total(self.spaces.comm, self._weights)

    @property
    def mean_target(self) -> float:
        return dot(self.spaces.comm, self._weights, self._targets) / self.size

    def square(self, state: fd.Function) -> float:
        return dot(self.spaces.comm, self._weights, (state.dat.data_ro - self._targets) ** 2)

    def matrix(self, space: fd.FunctionSpace) -> PETSc.Mat:
        return diagonal_matrix(self.spaces.comm, self._weights)

    def target_load(self, space: fd.FunctionSpace) -> np.ndarray:
        return self._weights * self._targets

    def adjoint_load(self, state: fd.Function) -> StrongLoad:
        return self._limits.as_point_sources(self._weights * (state.dat.data_ro - self._targets))

    def differences(self, state: fd.Function) -> Differences:
        counted = self._weights > 0
        points = self.spaces.mesh.coordinates.dat.data_ro
        return Differences((state.dat.data_ro - self._targets)[counted], points[counted])
