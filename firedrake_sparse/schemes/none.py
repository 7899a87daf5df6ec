"""No control at all, as in a simulation. Its fields are those of `p0`, and are zero."""

import numpy as np

from ..discretisation.patches import PatchCounts
from .base import ControlFields, ControlIndicators
from .p0 import PiecewiseConstant


class NoControl(PiecewiseConstant):
    """The state is the only unknown. The adjoint only shows where its error matters."""

    solves_for_adjoint = False

    def indicators(self, fields: ControlFields) -> ControlIndicators:
        return ControlIndicators(np.zeros(self.patch.corner_nodes.shape), 0.0, None, None)

    @property
    def kink_emphasis(self) -> float:
        return 1.0

    def own_dofs(self, counts: PatchCounts) -> int:
        return 0
