"""E_y,K and E_p,K: the residual indicators of any `Equation`. See docs/estimators.md."""

from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.core.expr import Expr

from ..discretisation.cut_cells import Values
from ..discretisation.spaces import Spaces, function
from ..forms.equation import Equation, outflow
from ..forms.terms import FluxAndSink, Jet, is_zero
from ..meshes.internals import assemble_vector
from ..model.coefficients import Coefficients
from ..model.loads import StrongLoad


class Squares(NamedTuple):
    """E_K² on each cell, for the energy norm and for L²."""

    in_energy: np.ndarray
    in_l2: np.ndarray


class _Weights(NamedTuple):
    """The weights of a cell's squared residuals in energy, with w = min(h / √κ, 1 / √c).

    Inside the cell it is w², and on its facets w / √κ. For L², both are multiplied by w².
    """

    in_cell: Expr
    on_facet: Expr


class EquationIndicators:
    """The indicators are weighted by the cells' mean conductivity κ, absorption c and speed |b|.

    Those enter as fields, and each kind of integral is assembled on its own, for both norms at
    once. So the state and the adjoint share most kernels, as do many problems.
    """

    def __init__(self, spaces: Spaces, coefficients: Coefficients) -> None:
        self._spaces = spaces
        self._coefficients = coefficients
        self._conduction = coefficients.averaged.conduction
        self._is_anisotropic = bool(self._conduction.ufl_shape)
        absorption = coefficients.absorption
        if coefficients.speed is not None:
            # The flow takes from a cell what this absorption would.
            absorption = absorption + coefficients.speed.dat.data_ro / spaces.diameters
        self._h = function(spaces.constant, spaces.diameters)
        self._kappa = function(spaces.constant, coefficients.conductivity)
        self._c = function(spaces.constant, absorption)
        self._weights = _weights(self._h, self._kappa, self._c)
        self._test = fd.TestFunction(fd.VectorFunctionSpace(spaces.mesh, "DG", 0, dim=2))
        self._normal = fd.FacetNormal(spaces.mesh)

    def squared_lengths(self) -> np.ndarray:
        """w² on each cell, which takes the square of an energy indicator to that of an L² one."""
        h, kappa, c = (field.dat.data_ro for field in (self._h, self._kappa, self._c))
        return h**2 / np.maximum(kappa, c * h**2)

    def squares(self, equation: Equation, z: fd.Function, load: StrongLoad) -> Squares:
        """E_K² for the field z, where `load` stands for the equation's own load inside cells."""
        # A flux takes its coefficient's projection, which has one value on each side of a facet,
        # even where the coefficient jumps along it.
        projected = self._coefficients.projected
        names = [term.name for term in equation.inside.flux_terms if term.name in projected]
        linear = {name: projected[name].linear for name in names}
        terms = equation.inside.with_coefficients(linear)(Jet.of(z))
        forms = [
            self._in_cells(equation, z, load, terms, names),
            self._on_inner_facets(equation, terms.flux),
            self._on_sides(equation, z, terms.flux, load.flux),
        ]
        integrals = sum(assemble_vector(form) for form in forms if not form.empty())
        in_energy, in_l2 = np.maximum(integrals, 0).reshape(-1, 2).T
        return self._with_points(Squares(in_energy, in_l2), load.point_squares)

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
        return inside.measure.integral(
            square * _for_both_norms(self._weights, self._test), 2, unprojected
        )

    def _on_inner_facets(self, equation: Equation, flux: Expr) -> Form:
        """The flux's jump counts in full for both cells, and the larger κ weights it."""
        larger = ufl.max_value(self._kappa("+"), self._kappa("-"))
        shares = 0
        for side in "+-":
            weights = _weights(self._h(side), larger, self._c(side))
            shares += weights.on_facet * _for_both_norms(weights, self._test(side))
        if self._is_anisotropic:
            shares *= ufl.sqrt(larger / ufl.max_value(self._across("+"), self._across("-")))
        dS = fd.dS(domain=self._spaces.mesh, degree=2 * estimate_total_polynomial_degree(flux))
        return equation.off_dirichlet(fd.jump(flux, self._normal) ** 2 * shares) * dS

    def _on_sides(self, equation: Equation, z: fd.Function, flux: Expr, added_flux: Expr) -> Form:
        """The residual of each side's condition, and what z misses of the Dirichlet values."""
        on_facet = self._weights.on_facet
        test = _for_both_norms(self._weights, self._test)
        if self._is_anisotropic:
            on_facet *= ufl.sqrt(self._kappa / self._across)
        form = Form([])
        for side in equation.sides:
            weight = on_facet
            if not is_zero(side.absorption):
                weight = 1 / ufl.max_value(1 / on_facet, side.absorption)
            residual = fd.dot(flux, self._normal) + outflow(side, z) - added_flux
            form += side.measure.integral(weight * residual**2 * test)
        for contact in equation.contacts:
            residual = fd.dot(flux, self._normal) + contact.outflow(z)
            form += contact.side.integral(on_facet * residual**2 * test)
        if not equation.homogeneous:
            for condition in equation.dirichlet:
                missed = condition.value - z
                form += condition.side.integral(missed**2 / on_facet * test)
        return form

    def _with_points(self, squares: Squares, point_squares: Values) -> Squares:
        """A point source s adds s² h^(2 − d) / κ in energy, and h² / κ times that in L²."""
        if not np.any(point_squares):
            return squares
        h = self._spaces.sizes
        kappa = self._coefficients.conductivity
        in_energy = point_squares * h ** (2.0 - self._spaces.dim) / kappa
        return Squares(squares.in_energy + in_energy, squares.in_l2 + in_energy * h**2 / kappa)

    @property
    def _across(self) -> Expr:
        """The conductivity along a facet's normal."""
        return fd.dot(self._normal, self._conduction * self._normal)

    def _mean(self, integrals: Values) -> fd.Function:
        return function(self._spaces.constant, integrals / self._spaces.volumes)


def _weights(h: Expr, kappa: Expr, c: Expr) -> _Weights:
    w_squared = h**2 / ufl.max_value(kappa, c * h**2)
    return _Weights(w_squared, ufl.sqrt(w_squared / kappa))


def _for_both_norms(weights: _Weights, test: Expr) -> Expr:
    """Tests a squared residual in energy with one component, and in L² with the other."""
    return test[0] + weights.in_cell * test[1]
