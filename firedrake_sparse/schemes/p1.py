"""A piecewise linear control with a lumped cost (section 4.2). At a vertex it follows from θ = (p, φ) / (1, φ).

    a(y, v) = (u + source, v),    a(v, p) = m(y − target, v),    (p, w − u) + (α u + β λ, w − u)_h ≥ 0.

Its indicators are E_y and E_p for L², E_u and E_λ. `split` has the forms that it shares with `p0`.
"""

import firedrake as fd
from ufl import Form
from ufl.core.expr import Expr

from ..discretisation.spaces import function
from .split import SplitScheme


class PiecewiseLinear(SplitScheme):
    name = "p1"
    energy_norm = False

    @property
    def control_space(self) -> fd.FunctionSpace:
        return self.spaces.linear

    @staticmethod
    def count_dofs(free_vertices: int, simplices: int, control_vertices: int) -> int:
        # The paper leaves out the control's values on the boundary.
        return 2 * free_vertices + control_vertices

    def cost_product(self, u: Expr, w: Expr) -> Form:
        return self.control.measure.lumped(u * w)

    def varying_bounds(self) -> dict[str, fd.Function]:
        """Their values at the vertices. Next to a jump, a vertex has the strictest value around it."""
        kinks = self.model.kinks
        space = self.control_space
        nodal = {
            key: fd.Function(space).interpolate(bound).dat.data_ro
            for key, bound in kinks.varying_bounds.items()
        }
        return {
            key: function(space, values) for key, values in kinks.strict.at_vertices(nodal).items()
        }
