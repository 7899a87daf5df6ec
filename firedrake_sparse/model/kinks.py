"""The control's projection formula, in the shape that can be integrated exactly.

If the bounds and β's weight are linear on each simplex, then the projection ũ of a piecewise linear
adjoint has flat kinks, and `KinkedControl` can cut the simplices along them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..discretisation.cut_cells import KinkedControl, Values
from ..discretisation.fields import from_inside, is_constant
from ..discretisation.patches import Patch
from ..forms.control import ControlForm
from .bounds import StrictBounds
from .cost_weights import CostWeights
from .features import Jumps

# Stands for no bound in arrays, where infinity would turn sums into NaN.
_NO_BOUND = 1e100


class Kinks:
    """A control's bounds and weight, made linear. `jumps` has where "lower" and "upper" jump."""

    def __init__(
        self,
        patch: Patch,
        control: ControlForm,
        jumps: Mapping[str, Sequence[Jumps]],
        has_budget: bool,
    ) -> None:
        self._patch = patch
        self._control = control
        self._jumps = jumps
        self._has_budget = has_budget

    def of(self, adjoint: fd.Function, weights: CostWeights) -> KinkedControl:
        """ũ and λ̃ for a piecewise linear adjoint."""
        local_beta = weights.beta * self.corner_weights
        at_corners = self.controlled_corners(adjoint)
        return KinkedControl(at_corners, weights.alpha, local_beta, *self.corner_bounds)

    def controlled_corners(self, field: fd.Function) -> np.ndarray:
        """A field at the simplices' corners, and zero on those where the control does not act."""
        values = self._patch.at_corners(field)
        return values if self._patch.acts is None else values * self._patch.acts

    @property
    def varying(self) -> dict[str, Expr]:
        """Those of the control's "lower", "upper" and "weight" that vary in space."""
        control = self._control
        data = {"lower": control.lower, "upper": control.upper, "weight": control.weight}
        given = {key: datum for key, datum in data.items() if datum is not None}
        return {key: datum for key, datum in given.items() if not is_constant(datum)}

    @property
    def varying_bounds(self) -> dict[str, Expr]:
        return {key: bound for key, bound in self.varying.items() if key != "weight"}

    @cached_property
    def strict(self) -> StrictBounds:
        bounds = {"lower": self._interpolated.lower, "upper": self._interpolated.upper}
        smooth = {
            key: self._at_corners(bound) for key, bound in bounds.items() if bound is not None
        }
        return StrictBounds(self._patch, smooth, self._jumps, self._has_budget)

    @cached_property
    def flat(self) -> ControlForm:
        """The control's form, with data that are linear on each cell.

        Where a bound jumps inside a simplex, it has its strict value there.
        """
        changed = {}
        for key, values in self.strict.by_simplex.items():
            bound = getattr(self._interpolated, key).copy(deepcopy=True)
            jumps = ~np.isnan(values)
            nodes = self._patch.of_corners(bound.cell_node_map().values.T)[:, jumps]
            # Two facets of one cell share a node, which takes the stricter value.
            stricter = np.maximum if key == "lower" else np.minimum
            data = bound.dat.data
            data[nodes] = -np.inf if key == "lower" else np.inf
            stricter.at(data, nodes, np.broadcast_to(values[jumps], nodes.shape))
            changed[key] = bound
        return replace(self._interpolated, **changed)

    @cached_property
    def corner_bounds(self) -> list[Values | None]:
        """The lower and the upper bound, as None, a number, or values at the simplices' corners.

        Both are 0 outside the control's region.
        """
        bounds = []
        acts = self._patch.acts
        for key, no_bound in (("lower", -_NO_BOUND), ("upper", _NO_BOUND)):
            values = self.strict.at_corners.get(key)
            if acts is not None:
                acts_at_corners = np.tile(acts, (self._patch.dim + 1, 1))
                values = np.where(acts_at_corners, no_bound if values is None else values, 0.0)
            bounds.append(values)
        return bounds

    @cached_property
    def corner_weights(self) -> Values:
        """β's weight, as a number or as values at the simplices' corners."""
        if self.flat.weight is None:
            return 1.0
        weights = self._at_corners(self.flat.weight)
        if isinstance(weights, np.ndarray):
            # Outside the control's region, a weight need not be defined.
            return np.where(np.isfinite(weights), weights, 0).clip(0)
        return weights

    @cached_property
    def _interpolated(self) -> ControlForm:
        spaces = self._patch.spaces
        linear = {
            key: fd.Function(spaces.broken_linear).interpolate(from_inside(spaces, datum))
            for key, datum in self.varying.items()
        }
        return replace(self._control, **linear)

    def _at_corners(self, datum: Expr) -> Values:
        return float(datum) if is_constant(datum) else self._patch.at_corners(datum)
