"""The control's projection formula in the shape that can be integrated exactly."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..discretisation.cut_cells import KinkedControl, Values
from ..discretisation.fields import from_inside, is_constant
from ..discretisation.patches import Patch
from ..forms.control import Control
from .bounds import StrictBounds
from .features import Jumps

# Stands for no bound in arrays, where infinity would turn sums into NaN.
_NO_BOUND = 1e100


class Kinks:
    """`jumps` has the simplices in which "lower" and "upper" jump."""

    def __init__(
        self, patch: Patch, control: Control, jumps: Mapping[str, Sequence[Jumps]]
    ) -> None:
        self._patch = patch
        self._control = control
        self._jumps = jumps

    @property
    def varying(self) -> dict[str, Expr]:
        """Those of the control's "lower", "upper" and "weight" that vary in space."""
        data = {key: getattr(self._control, key) for key in ("lower", "upper", "weight")}
        return {
            key: datum
            for key, datum in data.items()
            if datum is not None and not is_constant(datum)
        }

    @property
    def varying_bounds(self) -> dict[str, Expr]:
        return {key: bound for key, bound in self.varying.items() if key != "weight"}

    @cached_property
    def _interpolated(self) -> Control:
        spaces = self._patch.spaces
        linear = {
            key: fd.Function(spaces.broken_linear).interpolate(from_inside(spaces, datum))
            for key, datum in self.varying.items()
        }
        return replace(self._control, **linear)

    @cached_property
    def strict(self) -> StrictBounds:
        bounds = {"lower": self._interpolated.lower, "upper": self._interpolated.upper}
        smooth = {
            key: self._at_corners(bound) for key, bound in bounds.items() if bound is not None
        }
        return StrictBounds(self._patch, smooth, self._jumps, self._control.budget is not None)

    @cached_property
    def flat(self) -> Control:
        """With what varies interpolated linearly on each cell, which keeps the control's kinks flat.

        Where a bound jumps inside a simplex, it has its strict value there.
        """
        changed = {}
        for key, values in self.strict.by_simplex.items():
            bound = getattr(self._interpolated, key).copy(deepcopy=True)
            jumps = ~np.isnan(values)
            nodes = self._patch.of_corners(bound.cell_node_map().values.T)[:, jumps]
            # Two facets of one cell share a node, which takes the stricter value.
            stricter, loosest = (np.maximum, -np.inf) if key == "lower" else (np.minimum, np.inf)
            data = bound.dat.data
            data[nodes] = loosest
            stricter.at(data, nodes, np.broadcast_to(values[jumps], nodes.shape))
            changed[key] = bound
        return replace(self._interpolated, **changed)

    @cached_property
    def corner_bounds(self) -> list[Values | None]:
        """Each as None, a number, or values at the simplices' corners. Both are 0 outside the control region."""
        bounds = []
        acts = self._patch.acts
        for key, none in (("lower", -_NO_BOUND), ("upper", _NO_BOUND)):
            values = self.strict.at_corners.get(key)
            if acts is not None:
                values = np.where(
                    np.tile(acts, (self._patch.dim + 1, 1)), none if values is None else values, 0.0
                )
            bounds.append(values)
        return bounds

    @cached_property
    def corner_weights(self) -> Values:
        weights = 1.0 if self.flat.weight is None else self._at_corners(self.flat.weight)
        return (
            np.where(np.isfinite(weights), weights, 0).clip(0)
            if isinstance(weights, np.ndarray)
            else weights
        )

    def _at_corners(self, datum: Expr) -> Values:
        return float(datum) if is_constant(datum) else self._patch.at_corners(datum)

    def controlled_corners(self, field: fd.Function) -> np.ndarray:
        values, acts = self._patch.at_corners(field), self._patch.acts
        return values if acts is None else values * acts

    def of(self, adjoint: fd.Function, beta: float | None = None) -> KinkedControl:
        """ũ and λ̃ for a piecewise linear adjoint, and for the control's own β unless another is given."""
        price = (float(self._control.beta) if beta is None else beta) * self.corner_weights
        return KinkedControl(
            self.controlled_corners(adjoint), float(self._control.alpha), price, *self.corner_bounds
        )
