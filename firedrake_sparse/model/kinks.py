"""The control's projection formula in the shape that can be integrated exactly."""

from dataclasses import replace
from functools import cached_property

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..discretisation.cut_cells import KinkedControl, Values
from ..discretisation.fields import from_inside, is_constant
from ..discretisation.spaces import Spaces
from ..forms.control import Control

# Stands for no bound in arrays, where infinity would turn sums into NaN.
_NO_BOUND = 1e100


class Kinks:
    def __init__(self, spaces: Spaces, control: Control) -> None:
        self._spaces, self._control = spaces, control

    @property
    def varying_bounds(self) -> dict[str, Expr]:
        bounds = {"lower": self._control.lower, "upper": self._control.upper}
        return {key: bound for key, bound in bounds.items() if bound is not None and not is_constant(bound)}

    @cached_property
    def flat(self) -> Control:
        """With each bound that varies interpolated linearly on each cell, which keeps the control's kinks flat."""
        spaces = self._spaces
        linear = {
            key: fd.Function(spaces.broken_linear).interpolate(from_inside(spaces, bound))
            for key, bound in self.varying_bounds.items()
        }
        return replace(self._control, **linear)

    @cached_property
    def corner_bounds(self) -> list[Values | None]:
        """Each as None, a number, or values at the cells' corners. Both are 0 outside the control region."""
        bounds, region = [], self._control.measure.indicator
        for bound, none in ((self.flat.lower, -_NO_BOUND), (self.flat.upper, _NO_BOUND)):
            values: Values | None = None
            if bound is not None:
                values = float(bound) if is_constant(bound) else self._spaces.at_corners(bound)
            if region is not None:
                values = np.where(self._spaces.at_corners(region), none if values is None else values, 0.0)
            bounds.append(values)
        return bounds

    def controlled_corners(self, field: fd.Function) -> np.ndarray:
        values, region = self._spaces.at_corners(field), self._control.measure
        return values if region.indicator is None else values * region.by_cell

    def of(self, adjoint: fd.Function) -> KinkedControl:
        """ũ and λ̃ for a piecewise linear adjoint."""
        alpha, beta = float(self._control.alpha), float(self._control.beta)
        return KinkedControl(self.controlled_corners(adjoint), alpha, beta, *self.corner_bounds)
