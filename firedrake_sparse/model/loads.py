"""The source and the target, as their cellwise linear projections."""

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..discretisation.linear_data import project
from ..discretisation.spaces import Spaces
from ..forms.observation import Observation


class Loads:
    """The target is zero where it is not observed. One that is not finite is refused, under its own of the `keys`."""

    def __init__(self, spaces: Spaces, source: Expr, observation: Observation, keys: tuple[str, str]) -> None:
        self._spaces, self._observed = spaces, observation.measure
        data = source, observation.measure.restrict(observation.target)
        self.source, self.target = project(spaces, dict(zip(keys, data, strict=True))).values()

    def misfit(self, state: fd.Function) -> np.ndarray:
        """The state less the projected target at the cells' corners, and zero where it is not observed."""
        return self._spaces.at_corners(state) * self._observed.by_cell - self._spaces.at_corners(self.target.linear)
