"""The source and the target, as their cellwise linear projections."""

from collections.abc import Mapping
from dataclasses import replace

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..discretisation.fields import is_constant
from ..discretisation.linear_data import project
from ..discretisation.spaces import Spaces
from ..forms.observation import Observation


def _is_nil(datum: Expr) -> bool:
    return is_constant(datum) and float(datum) == 0


class Loads:
    """The target is zero where it is not observed. One that is not finite is refused, under its own of the `keys`.

    `missed` has, by key, the oscillation that sampling a field has already left out.
    """

    def __init__(
        self,
        spaces: Spaces,
        source: Expr,
        observation: Observation,
        keys: tuple[str, str],
        missed: Mapping[str, np.ndarray],
    ) -> None:
        self._spaces, self._observed = spaces, observation.measure
        data = (
            source,
            observation.target
            if _is_nil(observation.target)
            else observation.measure.restrict(observation.target),
        )
        self.source, self.target = (
            replace(found, oscillation=found.oscillation + missed.get(key, 0))
            for key, found in project(spaces, dict(zip(keys, data, strict=True))).items()
        )

    def misfit(self, state: fd.Function) -> np.ndarray:
        """The state less the projected target at the cells' corners, and zero where it is not observed."""
        return self._spaces.at_corners(state) * self._observed.by_cell - self._spaces.at_corners(
            self.target.linear
        )
