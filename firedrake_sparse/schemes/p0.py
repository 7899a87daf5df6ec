"""A piecewise constant control (section 4.1), which follows from p's mean on each simplex.

    a(y, v) = (u + source, v),    a(v, p) = m(y − target, v),    (p + α u + β λ, w − u) ≥ 0.

Its indicators are E_y and E_p for the energy norm, E_u and E_λ. `split` has the forms.
"""

import firedrake as fd
import numpy as np
from ufl import Form
from ufl.core.expr import Expr

from ..discretisation.patches import PatchCounts
from .split import SplitControl

# In a forecast, E_u,K² counts this many times. It stays with the children that a kink cuts, and
# falls slowly there.
_KINK_EMPHASIS = 6


class PiecewiseConstant(SplitControl):
    name = "p0"
    energy_norm = True

    @property
    def space(self) -> fd.FunctionSpace:
        return self.patch.space(0)

    def cost_product(self, u: Expr, w: Expr) -> Form:
        return self.form.place.integral(u * w, degree=0)

    def varying_bounds(self) -> dict[str, fd.Function]:
        """Their means on the simplices. Where one jumps, it has its strict value."""
        kinks = self.model.kinks
        found = {}
        for key, means in self.patch.means(kinks.varying_bounds).items():
            strict = kinks.strict.by_simplex.get(key, means)
            found[key] = self.patch.function(0, np.where(np.isnan(strict), means, strict))
        return found

    @property
    def kink_emphasis(self) -> float:
        return _KINK_EMPHASIS

    def own_dofs(self, counts: PatchCounts) -> int:
        return counts.simplices
