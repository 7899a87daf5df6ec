"""A piecewise linear control with a lumped cost (section 4.2), which follows from θ at each vertex.

    a(y, v) = (u + source, v),    a(v, p) = m(y − target, v),
    (p, w − u) + (α u + β λ, w − u)_h ≥ 0.

Here θ = (p, φ) / (1, φ), for the vertex's basis function φ. Its indicators are E_y and E_p for L²,
E_u and E_λ. `split` has the forms.
"""

import firedrake as fd
import numpy as np
from ufl import Form
from ufl.core.expr import Expr

from ..discretisation.patches import PatchCounts
from ..discretisation.spaces import function
from .split import SplitControl


class PiecewiseLinear(SplitControl):
    name = "p1"
    energy_norm = False

    @property
    def space(self) -> fd.FunctionSpace:
        return self.spaces.linear

    def cost_product(self, u: Expr, w: Expr) -> Form:
        return self.form.place.lumped(u * w)

    def varying_bounds(self) -> dict[str, fd.Function]:
        """Their values at the vertices. Next to a jump, a vertex has the strictest around it."""
        kinks = self.model.kinks
        nodal = {
            key: fd.Function(self.space).interpolate(bound).dat.data_ro
            for key, bound in kinks.varying_bounds.items()
        }
        strict = kinks.strict.at_vertices(nodal)
        return {key: function(self.space, values) for key, values in strict.items()}

    def as_field(self, values: np.ndarray) -> fd.Function:
        """In a region, the control is continuous inside, and cut off at the edge."""
        field = super().as_field(values)
        if self.patch.acts is None:
            return field
        return function(self.spaces.broken_linear, self.model.kinks.controlled_corners(field).T)

    @property
    def errs_only_at_kinks(self) -> bool:
        return self.form.place.is_distributed and not self.model.cases

    def own_dofs(self, counts: PatchCounts) -> int:
        return counts.vertices
