"""The misfit in `observation_region`, or in the whole domain."""

from typing import Self

import firedrake as fd
import numpy as np

from ...common.parallel import total
from ...discretisation.cut_cells import mean_square
from ...discretisation.fields import is_constant
from ...discretisation.linear_data import Projected, data_loads
from ...discretisation.measures import Region
from ...meshes.internals import assemble_vector
from ..loads import StrongLoad
from ..places import named_region
from .base import Setting
from .on_patch import OnPatch


class InRegion(OnPatch):
    """It works with the target's linear projection on each cell, and with what that misses."""

    where = "region"
    is_distributed = True

    def __init__(self, setting: Setting, region: Region) -> None:
        super().__init__(setting, region)
        self._region = region
        self._key = "target" if setting.manufactured is None else "exact.adjoint"
        target = self.form.target
        # A plain zero needs no kernel.
        is_nil = is_constant(target) and float(target) == 0
        setting.loads.add(self._key, target if is_nil else region.restrict(target))

    @classmethod
    def of(cls, setting: Setting) -> Self | None:
        problem = setting.problem
        observes_others = problem.observation_boundary is not None or problem.sensors is not None
        has_target = problem.target is not None or problem.exact is not None
        if problem.observation_region is None and (observes_others or not has_target):
            return None
        region = named_region(setting.spaces, problem.observation_region, "observation_region")
        return cls(setting, region)

    @property
    def _target(self) -> Projected:
        """The projected target, which is zero outside the region."""
        return self.setting.loads[self._key]

    @property
    def mean_target(self) -> float:
        means = self._target.mean(self.spaces).dat.data_ro
        return total(self.spaces.comm, (means * self.patch.sizes)[self.patch.acting]) / self.size

    def square(self, state: fd.Function) -> float:
        squares = self.spaces.volumes * mean_square(self._at_corners(state))
        return total(self.spaces.comm, squares + self._target.oscillation)

    def target_load(self, space: fd.FunctionSpace) -> np.ndarray:
        target = self._region.restrict(self.form.target)
        forms = data_loads(self.spaces, target, self._target, fd.TestFunction(space))
        return np.sum([assemble_vector(form) for form in forms], axis=0)

    def adjoint_load(self, state: fd.Function) -> StrongLoad:
        return StrongLoad(
            at_corners=self._at_corners(state),
            oscillation=self._target.oscillation,
            source=self.form.as_source(state) - self._target.linear,
        )

    def stored_fields(self) -> dict[str, fd.Function]:
        fields = {"target": self._target.mean(self.spaces)}
        if self._region.indicator is not None:
            fields["observation_region"] = self._region.indicator
        return fields

    def _at_corners(self, state: fd.Function) -> np.ndarray:
        """The state less the projected target at the cells' corners, or 0 outside the region."""
        observed = self.spaces.at_corners(state) * self._region.cells
        return observed - self.spaces.at_corners(self._target.linear)
