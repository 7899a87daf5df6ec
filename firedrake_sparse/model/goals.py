"""What a simulation's mesh is refined for: its misfit, and the state at its probes."""

import firedrake as fd
import numpy as np

from ..discretisation.cut_cells import Values
from ..inputs.surroundings import surrounding_level
from .loads import StrongLoad
from .misfit import Observations, product_of
from .observations.base import Setting
from .observations.sensors import damping_around
from .probes import Probes


class Goals(Observations):
    """The observations, which may be none, with each probe as a further load on the adjoint.

    That adjoint says how much a residual at each place changes the misfit and the probes.
    """

    def __init__(self, setting: Setting, probes: Probes) -> None:
        super().__init__(setting)
        self._probes = probes

    @property
    def exist(self) -> bool:
        return bool(self._members or self._probes)

    @property
    def expected_level(self) -> float:
        level = surrounding_level(self.setting.problem)
        return super().expected_level if level is None else level

    def load(self, state: fd.Function) -> np.ndarray:
        """The adjoint's load at the owned vertices."""
        space = self._spaces.linear
        load = np.zeros(space.node_set.size)
        if self._members:
            load += product_of(self.matrix(space), state) - self.target_load(space)
        if self._probes:
            located = self._probes.located
            load += located.sources(space) @ np.full(len(located.own), self._strength(state))
        return load

    def adjoint_load(self, state: fd.Function) -> StrongLoad:
        load = super().adjoint_load(state)
        if not self._probes:
            return load
        counts = np.bincount(self._probes.located.cells, minlength=self._spaces.cell_count)
        return load + StrongLoad(point_squares=counts * self._strength(state) ** 2)

    @property
    def damping(self) -> Values:
        if not self._probes:
            return super().damping
        return np.minimum(super().damping, damping_around(self._probes.located, self._spaces))

    def _strength(self, state: fd.Function) -> float:
        """Each probe's point load. Together they weigh as much as the misfit's load, if any."""
        return self.strength(state) / len(self._probes)
