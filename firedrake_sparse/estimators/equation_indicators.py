"""E_y,K and E_p,K: the residual indicators of any `Equation`. docs/method.md has the formulas."""

from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.core.expr import Expr

from ..discretisation.cut_cells import Values
from ..discretisation.quadrature import cell_measure
from ..discretisation.spaces import Spaces, function
from ..forms.equation import Equation, outflow
from ..forms.terms import FluxAndSink, Jet, is_zero
from ..meshes.internals import assemble_vector
from ..model.coefficients import Coefficients
from ..model.loads import StrongLoad


class _Weights(NamedTuple):
    """The weights of a cell's squared residuals, with w = min(h / √κ, 1 / √c).

    Inside the cell it is w², and on its facets w / √κ. Both are multiplied by `for_norm`, which is
    1 for the energy norm and w² for L².
    """

    in_cell: Expr
    on_facet: Expr
    for_norm: Expr


class EquationIndicators:
    """The indicators are weighted by the cells' mean conductivity κ, absorption c and speed |b|."""

    def __init__(self, spaces: Spaces, coefficients: Coefficients, energy_norm: bool) -> None:
        self._spaces = spaces
        self._coefficients = coefficients
        self._energy_norm = energy_norm
        self._conduction = coefficients.averaged.conduction
        self._is_anisotropic = bool(self._conduction.ufl_shape)
        self._kappa = coefficients.averaged.conductivity
        if self._is_anisotropic:
            self._kappa = function(spaces.constant, coefficients.conductivity)
        self._weights = self._weights_for(self._kappa)
        self._cell = fd.TestFunction(spaces.constant)
        self._normal = fd.FacetNormal(spaces.mesh)

    def squared_lengths(self) -> np.ndarray:
        """w² on each cell, which takes the square of an energy indicator to that of an L² one."""
        spaces = self._spaces
        integrals = spaces.cell_integrals(self._weights.in_cell, cell_measure(spaces.mesh, 0))
        return integrals / spaces.volumes

    def squares(self, equation: Equation, z: fd.Function, load: StrongLoad) -> np.ndarray:
        """E_K² for the field z, where `load` stands for the equation's own load inside cells."""
        # A flux takes its coefficient's projection, which has one value on each side of a facet,
        # even where the coefficient jumps along it.
        projected = self._coefficients.projected
        names = [term.name for term in equation.inside.flux_terms if term.name in projected]
        linear = {name: projected[name].linear for name in names}
        terms = equation.inside.with_coefficients(linear)(Jet.of(z))
        form = self._in_cells(equation, z, load, terms, names)
        form += self._on_inner_facets(equation, terms.flux)
        form += self._on_sides(equation, z, terms.flux, load.flux)
        return np.maximum(assemble_vector(form), 0) + self._of_points(load.point_squares)

    def _in_cells(
        self,
        equation: Equation,
        z: fd.Function,
        load: StrongLoad,
        terms: FluxAndSink,
        projected_names: list[str],
    ) -> Form:
        """The strong residual, and what the projections miss of the load and the coefficients."""
        spaces = self._spaces
        inside = equation.inside
        at_corners = np.broadcast_to(load.at_corners, spaces.corner_nodes.shape)
        sink = inside.nonlinear_sink(z)
        residual = function(spaces.broken_linear, at_corners.T) - terms.strong() - sink
        square = self._weights.in_cell * (residual**2 + self._mean(load.oscillation))
        unprojected = [sink]
        for term in inside.terms:
            if term.name in projected_names:
                flux = term.with_unit_coefficient()(Jet.of(z)).flux
                missed = self._mean(self._coefficients.projected[term.name].oscillation)
                square += missed * fd.dot(flux, flux) / self._kappa
            else:
                unprojected.append(term.coefficient)
        return inside.measure.integral(self._weights.for_norm * square * self._cell, 2, unprojected)

    def _on_inner_facets(self, equation: Equation, flux: Expr) -> Form:
        """The flux's jump counts in full for both cells, and the larger κ weights it."""
        larger = ufl.max_value(self._kappa("+"), self._kappa("-"))
        shares = 0
        for side in "+-":
            weights = self._weights_for(larger, side)
            shares += weights.for_norm * weights.on_facet * self._cell(side)
        if self._is_anisotropic:
            shares *= ufl.sqrt(larger / ufl.max_value(self._across("+"), self._across("-")))
        dS = fd.dS(domain=self._spaces.mesh, degree=2 * estimate_total_polynomial_degree(flux))
        return equation.off_dirichlet(fd.jump(flux, self._normal) ** 2 * shares) * dS

    def _on_sides(self, equation: Equation, z: fd.Function, flux: Expr, added_flux: Expr) -> Form:
        """The residual of each side's condition, and what z misses of the Dirichlet values."""
        _, on_facet, for_norm = self._weights
        if self._is_anisotropic:
            on_facet *= ufl.sqrt(self._kappa / self._across)
        form = Form([])
        for side in equation.sides:
            weight = on_facet
            if not is_zero(side.absorption):
                weight = 1 / ufl.max_value(1 / on_facet, side.absorption)
            residual = fd.dot(flux, self._normal) + outflow(side, z) - added_flux
            form += side.measure.integral(for_norm * weight * residual**2 * self._cell)
        if not equation.homogeneous:
            for condition in equation.dirichlet:
                missed = condition.value - z
                form += condition.side.integral(for_norm / on_facet * missed**2 * self._cell)
        return form

    def _of_points(self, point_squares: Values) -> Values:
        """A point source s adds s² h^(2 − d) / κ in energy, and h² / κ times that in L²."""
        if not np.any(point_squares):
            return 0.0
        h = self._spaces.sizes
        kappa = self._coefficients.conductivity
        in_energy = point_squares * h ** (2.0 - self._spaces.dim) / kappa
        return in_energy if self._energy_norm else in_energy * h**2 / kappa

    def _weights_for(self, kappa: Expr, side: str | None = None) -> _Weights:
        """The weights for a conductivity. On an inner facet, they are one `side`'s cell's."""

        def own(value: Expr) -> Expr:
            return value(side) if side else value

        h = own(fd.CellDiameter(self._spaces.mesh))
        c = own(self._coefficients.averaged.absorption)
        if self._coefficients.speed is not None:
            # The flow takes from a cell what this absorption would.
            c = c + own(self._coefficients.speed) / h
        if not is_zero(c):
            h = h * ufl.sqrt(kappa / ufl.max_value(kappa, c * h**2))
        return _Weights(h**2 / kappa, h / kappa, 1 if self._energy_norm else h**2 / kappa)

    @property
    def _across(self) -> Expr:
        """The conductivity along a facet's normal."""
        return fd.dot(self._normal, self._conduction * self._normal)

    def _mean(self, integrals: Values) -> fd.Function:
        return function(self._spaces.constant, integrals / self._spaces.volumes)
