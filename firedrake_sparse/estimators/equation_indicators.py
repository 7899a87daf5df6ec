"""E_y,K and E_p,K: the residual indicators of any `Equation`. docs/method.md has the formulas."""

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.core.expr import Expr

from ..discretisation.cut_cells import Values
from ..discretisation.quadrature import cell_measure
from ..discretisation.spaces import Spaces, function
from ..forms.equation import Equation, outflow
from ..forms.terms import Jet, is_zero
from ..meshes.internals import assemble_vector
from ..model.coefficients import Coefficients


class EquationIndicators:
    """They are weighted by the cells' mean conductivity κ, absorption c and speed |b|."""

    def __init__(self, spaces: Spaces, coefficients: Coefficients, energy_norm: bool) -> None:
        self._spaces, self._projected, self._energy_norm = (
            spaces,
            coefficients.projected,
            energy_norm,
        )
        self._kappa, self._c = coefficients.averaged.conductivity, coefficients.averaged.absorption
        self._conduction, self._speed = coefficients.averaged.conduction, coefficients.speed
        if self._conduction.ufl_shape:
            self._kappa = function(spaces.constant, coefficients.conductivity)

    def squared_lengths(self) -> np.ndarray:
        spaces = self._spaces
        return (
            spaces.cell_integrals(self._weights(self._kappa)[0], cell_measure(spaces.mesh, 0))
            / spaces.volumes
        )

    def squares(
        self,
        equation: Equation,
        z: fd.Function,
        load: np.ndarray,
        oscillation: Values,
        flux_in: Expr,
    ) -> np.ndarray:
        """E_K², where the load is `load` at the corners, plus a rest whose square integrates to `oscillation`.

        `flux_in` adds to the loads of the sides.
        """
        spaces, kappa, jet = self._spaces, self._kappa, Jet.of(z)
        cell, normal = fd.TestFunction(spaces.constant), fd.FacetNormal(spaces.mesh)
        in_cell, on_facet, scale = self._weights(kappa)

        # A flux takes its coefficient's projection, which has one value on each side of a facet, even at a jump.
        carriers = [term for term in equation.inside.carriers if term.name in self._projected]
        linear = {term.name: self._projected[term.name].linear for term in carriers}
        balance = equation.inside.with_coefficients(linear)(jet)
        residual = (
            function(spaces.broken_linear, load.T)
            - balance.strong()
            - equation.inside.nonlinear_sink(z)
        )
        inside = in_cell * (residual**2 + self._mean(oscillation))
        for term in carriers:
            flux = term.with_unit_coefficient()(jet).flux
            inside += (
                self._mean(self._projected[term.name].oscillation) * fd.dot(flux, flux) / kappa
            )
        others = [term.coefficient for term in equation.inside.terms if term.name not in linear]
        others.append(equation.inside.nonlinear_sink(z))
        form = equation.inside.measure.integral(scale * inside * cell, 2, others)

        # An interior facet counts in full for each of its cells. The larger κ weights it, whatever the jump in κ.
        larger, shares = ufl.max_value(kappa("+"), kappa("-")), 0
        for bank in "+-":
            _, weight, factor = self._weights(larger, bank)
            shares += factor * weight * cell(bank)
        if self._conduction.ufl_shape:
            shares *= ufl.sqrt(larger / ufl.max_value(self._across("+"), self._across("-")))
            on_facet *= ufl.sqrt(kappa / self._across())
        dS = fd.dS(domain=spaces.mesh, degree=2 * estimate_total_polynomial_degree(balance.flux))
        form += equation.unless_held(fd.jump(balance.flux, normal) ** 2 * shares) * dS

        for side in equation.sides:
            weight = (
                on_facet
                if is_zero(side.absorption)
                else 1 / ufl.max_value(1 / on_facet, side.absorption)
            )
            form += side.measure.integral(
                scale
                * weight
                * (fd.dot(balance.flux, normal) + outflow(side, z) - flux_in) ** 2
                * cell
            )
        for held in () if equation.homogeneous else equation.held:
            form += held.side.integral(scale / on_facet * (held.value - z) ** 2 * cell)
        return np.maximum(assemble_vector(form), 0)

    def _weights(self, kappa: Expr, bank: str | None = None) -> tuple[Expr, Expr, Expr]:
        """w², w / √κ, and the factor that turns an energy indicator into an L² one. w = min(h / √κ, 1 / √c)."""
        h, c = (
            value(bank) if bank else value
            for value in (fd.CellDiameter(self._spaces.mesh), self._c)
        )
        if self._speed is not None:  # The flow takes from a cell what this absorption would.
            c = c + (self._speed(bank) if bank else self._speed) / h
        if not is_zero(c):
            h = h * ufl.sqrt(kappa / ufl.max_value(kappa, c * h**2))
        return h**2 / kappa, h / kappa, 1 if self._energy_norm else h**2 / kappa

    def _across(self, bank: str | None = None) -> Expr:
        """The conductivity along a facet's normal."""
        normal = fd.FacetNormal(self._spaces.mesh)
        across = fd.dot(normal, self._conduction * normal)
        return across(bank) if bank else across

    def _mean(self, integrals: Values) -> fd.Function:
        return function(self._spaces.constant, integrals / self._spaces.volumes)
