"""Actuators of given shapes. Their sum has the fields of `p0`, and one unknown for each."""

from ..discretisation.patches import PatchCounts
from .base import ControlFields, ControlIndicators
from .p0 import PiecewiseConstant


class GivenControl(PiecewiseConstant):
    """No projection formula holds at a place, so the estimator has no E_u and no E_λ."""

    def indicators(self, fields: ControlFields) -> ControlIndicators:
        return ControlIndicators(self.patch.at_corners(fields.control), 0.0, None, None)

    @property
    def kink_emphasis(self) -> float:
        return 1.0

    def own_dofs(self, counts: PatchCounts) -> int:
        return len(self.model.problem.actuators)
