"""A piecewise constant control (section 4.1), which the projection formula gives from p's mean on each cell.

    a(y, v) = (u + source, v),    a(v, p) = m(y − target, v),    (p + α u + β λ, w − u) ≥ 0.

Its indicators are E_y and E_p for the energy norm, E_u and E_λ. `split` has the forms that it shares with `p1`.
"""

import firedrake as fd
import numpy as np
from ufl import Form
from ufl.core.expr import Expr

from ..discretisation.linear_data import project
from ..discretisation.patches import Facets
from .split import SplitScheme


class PiecewiseConstant(SplitScheme):
    name = "p0"
    energy_norm = True

    @property
    def control_space(self) -> fd.FunctionSpace:
        return self.patch.space(0)

    @staticmethod
    def count_dofs(free_vertices: int, simplices: int, control_vertices: int) -> int:
        return 2 * free_vertices + simplices

    def cost_product(self, u: Expr, w: Expr) -> Form:
        return self.control.measure.integral(u * w, degree=0)

    def varying_bounds(self) -> dict[str, fd.Function]:
        """Their means on the cells, or on the facets. Where one jumps, it has its strict value."""
        found = {}
        for key, means in self._mean_bounds().items():
            strict = self.model.kinks.strict.by_simplex.get(key, means)
            found[key] = self.patch.function(0, np.where(np.isnan(strict), means, strict))
        return found

    def _mean_bounds(self) -> dict[str, np.ndarray]:
        patch = self.patch
        bounds = self.model.kinks.varying_bounds
        if isinstance(patch, Facets):
            return {
                key: patch.integrals([bound], 0)[0] / patch.sizes for key, bound in bounds.items()
            }
        inside = {key: self.control.measure.restrict(bound) for key, bound in bounds.items()}
        return {
            key: bound.mean(self.spaces).dat.data_ro
            for key, bound in project(self.spaces, inside).items()
        }
