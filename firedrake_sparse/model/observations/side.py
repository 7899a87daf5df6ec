"""The misfit on `observation_boundary`."""

from typing import Self

import firedrake as fd
import numpy as np

from ...common.errors import InputError
from ...common.parallel import anywhere, total
from ...discretisation.measures import Side
from ...forms.control import ControlForm
from ...meshes.internals import assemble_vector
from ..dirichlet import DirichletNodes
from ..loads import StrongLoad
from ..places import named_side
from .base import Setting
from .on_patch import OnPatch


class OnSide(OnPatch):
    """It enters the adjoint equation as a flux."""

    where = "boundary"

    def __init__(self, setting: Setting, side: Side) -> None:
        super().__init__(setting, side)
        self._side = side

    @classmethod
    def of(cls, setting: Setting) -> Self | None:
        tags = setting.problem.observation_boundary
        if tags is None:
            return None
        return cls(setting, named_side(setting.spaces, tags, "observation_boundary"))

    @property
    def mean_target(self) -> float:
        return total(self.spaces.comm, self._target_integrals()) / self.size

    def square(self, state: fd.Function) -> float:
        missed = total(self.spaces.comm, self.setting.data.side_oscillations.get("target", 0.0))
        return missed + fd.assemble(self._side.integral((state - self.form.target) ** 2))

    def target_load(self, space: fd.FunctionSpace) -> np.ndarray:
        return assemble_vector(self._side.integral(self.form.target * fd.TestFunction(space)))

    def adjoint_load(self, state: fd.Function) -> StrongLoad:
        return StrongLoad(flux=self.form.as_flux(state - self.form.target))

    def stored_fields(self) -> dict[str, fd.Function]:
        means = self._target_integrals() / self.patch.sizes
        return {
            "observation_boundary": self._side.indicator,
            "boundary_target": self.patch.function(0, means),
        }

    def check(self, control: ControlForm, dirichlet: DirichletNodes) -> None:
        is_free = anywhere(self.spaces.comm, self._side.facets & ~dirichlet.facets)
        if not is_free and not self.setting.problem.is_simulation:
            raise InputError(
                "observation_boundary: the state is given there, so no control can change the "
                "misfit. List that side under [boundary], with neumann or robin."
            )

    def _target_integrals(self) -> np.ndarray:
        return self.patch.integrals([self.form.target], 0)[0]
