"""The misfit at `sensors`: Σ ½ weight (y(point) − target)²."""

from collections.abc import Iterator
from functools import cached_property
from typing import Self

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...common.errors import InputError
from ...common.parallel import largest
from ...discretisation.measures import Side
from ...discretisation.spaces import Spaces
from ...forms.control import ControlForm
from ..dirichlet import DirichletNodes
from ..loads import StrongLoad
from ..located_points import LocatedPoints, OutsideError
from .base import Differences, Observation, Setting
from .groups import MOST_GROUPS, groups_of


def damping_around(points: LocatedPoints, spaces: Spaces) -> np.ndarray:
    """r^(d − ½), where r is a cell's distance from the nearest point, as a share of the largest."""
    distances = points.distances + spaces.sizes
    return (distances / largest(spaces.comm, distances)) ** (spaces.dim - 0.5)


class AtSensors(Observation):
    """Each sensor is a point source in the adjoint equation. Every rank has the whole table."""

    where = "sensors"

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._table = setting.library.sensors(setting.problem, self.spaces.mesh)
        self._points = self._table[:, :-2]
        self._targets = self._table[:, -2]
        self._weights = self._table[:, -1]
        try:
            self._located = LocatedPoints(self.spaces, self._points)
        except OutsideError as error:
            raise InputError(
                f"sensors: sensor {error} If the units differ, give sensor_scale."
            ) from None

    @classmethod
    def of(cls, setting: Setting) -> Self | None:
        return None if setting.problem.sensors is None else cls(setting)

    @property
    def size(self) -> float:
        return float(self._weights.sum())

    @property
    def mean_target(self) -> float:
        return float(np.average(self._targets, weights=self._weights))

    def square(self, state: fd.Function) -> float:
        return float(self._weights @ (self.at_points(state) - self._targets) ** 2)

    def matrix(self, space: fd.FunctionSpace) -> PETSc.Mat:
        return self._located.sources(space).gram(self._weights[self._located.own])

    def target_load(self, space: fd.FunctionSpace) -> np.ndarray:
        strengths = self._weights * self._targets
        return self._located.sources(space) @ strengths[self._located.own]

    def basis_loads(self) -> Iterator[np.ndarray]:
        """Each φ belongs to one sensor, or to a group of them if they are many."""
        count = len(self._points)
        groups = np.arange(count)
        if count > MOST_GROUPS:
            groups, _ = groups_of(MPI.COMM_SELF, self._points)
        sources = self._located.sources(self.spaces.linear)
        for group in np.unique(groups[self._weights > 0]):
            weights = self._weights * (groups == group)
            yield sources @ (weights[self._located.own] / np.sqrt(weights.sum()))

    def adjoint_load(self, state: fd.Function) -> StrongLoad:
        located = self._located
        strengths = self._weights * (self.at_points(state) - self._targets)
        squares = np.bincount(located.cells, strengths[located.own] ** 2, self.spaces.cell_count)
        return StrongLoad(point_squares=squares)

    @cached_property
    def damping(self) -> np.ndarray:
        return damping_around(self._located, self.spaces)

    def differences(self, state: fd.Function) -> Differences:
        own = self._located.own
        counted = own[self._weights[own] > 0]
        values = self.at_points(state) - self._targets
        return Differences(values[counted], self._points[counted])

    @property
    def point_table(self) -> np.ndarray:
        return self._table

    def at_points(self, state: fd.Function) -> np.ndarray:
        return self._located.values(state)

    def check(self, control: ControlForm, dirichlet: DirichletNodes) -> None:
        is_bounded = control.lower is not None and control.upper is not None
        if is_bounded or self.spaces.dim < 3 or not isinstance(control.place, Side):
            return
        on_control = np.flatnonzero(self._located.lie_on(control.place) & (self._weights > 0))
        if len(on_control):
            raise InputError(
                f"sensors: sensor {on_control[0] + 1} lies on control_boundary. In 3D that has no "
                "solution without both bounds, since an ever narrower spike would meet its target "
                "for ever less."
            )
