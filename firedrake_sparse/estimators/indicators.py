"""The indicators that cells are marked by. `balanced` and `control` do not depend on units: see docs/method.md."""

import math
from functools import cached_property

import firedrake as fd
import numpy as np

from ..common.errors import require_choice
from ..common.parallel import anywhere, largest, total
from ..common.stack import entry_point
from ..discretisation.cut_cells import mean_product, mean_square
from ..discretisation.measures import Region, Side
from ..discretisation.patches import Cells, Facets
from ..discretisation.quadrature import cell_measure
from ..discretisation.spaces import function
from ..inputs.options import INDICATORS
from ..schemes import SCHEMES
from ..solvers.solution import Solution, model_of, require_solution
from .residual import Residuals
from .singularities import Singularities, on_cells, singularities_of

# An energy estimator is about this many times its error, and an L² error about this share of its estimator.
_EFFECTIVITY, _L2_CONSTANT = 4, 0.03
# A field that varies by less than this share of its size counts as constant: its indicators are rounding.
_CONSTANT = 1e-6
# Every indicator has this share of a smooth field's, so that rounding never decides the marks.
_BACKGROUND = 1e-4
# The state's relative error on a cell counts in full up to this many times that of a field that it is tested with.
_MOST_ALONE = 30


@entry_point
def marking_indicator(solution: Solution, indicator: str = "balanced") -> fd.Function:
    """The DG0 field that `adapt` marks by, for the `indicator` "balanced", "control" or "paper"."""
    require_solution(solution)
    require_choice("indicator", indicator, INDICATORS)
    indicators = Indicators(Residuals(solution))
    chosen = (
        indicators.residuals.estimate().indicator
        if indicator == "paper"
        else getattr(indicators, indicator)
    )
    return indicators.with_hidden_features(chosen)


class Indicators:
    def __init__(self, residuals: Residuals) -> None:
        self.residuals, self._solution, self._model = (
            residuals,
            residuals.solution,
            model_of(residuals.solution),
        )
        self._spaces = self._model.spaces

    @cached_property
    def singular(self) -> Singularities:
        return singularities_of(self._solution)

    @cached_property
    def balanced(self) -> fd.Function:
        """The relative errors of the state and the adjoint in energy, and of the control in L²."""
        return self._field(self._balanced_squares)

    @cached_property
    def control(self) -> fd.Function:
        """Each part, weighted by what it does to the control. It has the control's units.

        An adjoint error reaches the control divided by α, but only where the control is free. A state error
        first passes through the adjoint equation. Errors in energy spread over the domain, and add up as they are.
        """
        solution, model, spaces, patch = (
            self._solution,
            self._model,
            self._spaces,
            self._model.patch,
        )
        alpha, free = model.prices[0], patch.sizes * model.kinks.of(solution.adjoint).free_share()
        p, y = spaces.at_corners(solution.adjoint), spaces.at_corners(solution.state)
        is_plain = isinstance(patch, Cells) and not model.observation.side and not model.sensors
        energy = (
            self._sum(spaces.volumes * mean_product(p, model.loads.misfit(solution.state)))
            if is_plain
            else 1
        )
        if self._sum(free) == 0 or energy <= 0:
            return self._field(self._balanced_squares * (solution.control_l2 or 1) ** 2)

        # The square of what a relative error of 1 in both fields would do to the control.
        variation = self._sum(
            spaces.volumes
            * mean_square(y - self._sum(spaces.volumes * y.mean(axis=0)) / spaces.volume)
        )
        gain = self._sum(free * mean_square(patch.at_corners(solution.adjoint))) / alpha**2
        of_adjoint = self._sum(spaces.volumes * mean_square(p))
        if is_plain:
            gain = min(gain, solution.control_l2**2 + variation / alpha)
            # A Rayleigh quotient for the norm of the solution operator. The control's answer keeps it below √α.
            smoothing = min(of_adjoint / energy, math.sqrt(alpha))
            state, adjoint = self.residuals.equations(
                energy_norm=SCHEMES[solution.scheme].energy_norm
            )
            local = adjoint + smoothing**2 * state
            if SCHEMES[solution.scheme].energy_norm:
                local = local * self.residuals.squared_lengths()
            local = local * (_L2_CONSTANT / alpha) ** 2 * self._sum(free) / spaces.volume
        else:
            # Relative errors in L². On a side, that of the trace counts.
            state, adjoint = self.residuals.equations(energy_norm=False)
            floor = spaces.volume * (_CONSTANT * largest(spaces.comm, np.abs(y))) ** 2
            state = (
                state * self._trace_factor(model.observation.side) / (max(variation, floor) or 1)
            )
            local = (
                gain
                * _L2_CONSTANT**2
                * (state + adjoint * self._trace_factor(model.control.measure) / (of_adjoint or 1))
            )
        # Without a singular point, the fields' own errors act only nearby, and `local` has them.
        fields, shape = self._relative_energies
        afar = shape + fields * anywhere(spaces.comm, self.singular.exponent < 1)
        spread = gain * self._sum(afar) * afar + solution.control_l2**2 * self._detail
        return self._field(self.residuals.control_squares + local + spread)

    def with_hidden_features(self, indicator: fd.Function) -> fd.Function:
        """Cells that hide a feature of a formula get the largest indicator, so that every marking takes them."""
        comm = self._spaces.comm
        hiding = self._model.data.features.hiding
        if not anywhere(comm, hiding):
            return indicator
        values = indicator.dat.data_ro
        return function(
            self._spaces.constant,
            np.where(hiding, largest(comm, values) or 1.0, values),
            "indicator",
        )

    @cached_property
    def _balanced_squares(self) -> np.ndarray:
        control = self.residuals.control_squares
        return np.add(*self._relative_energies) + control / (
            self._solution.control_l2**2 + self._sum(control) or 1
        )

    @cached_property
    def _relative_energies(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's part in the squares of the two relative errors in energy: the fields' own, and the shape's."""
        spaces, solution, conductivity = (
            self._spaces,
            self._solution,
            self._model.coefficients.conductivity,
        )
        shares, sizes = (
            spaces.volumes / spaces.volume,
            spaces.sizes / spaces.volume ** (1 / spaces.dim),
        )
        fields = solution.state, solution.adjoint
        dx = cell_measure(spaces.mesh, 0)
        if (kappa := self._model.coefficients.averaged.conduction).ufl_shape:
            energies = spaces.cell_integrals(
                [fd.dot(kappa * fd.grad(z), fd.grad(z)) for z in fields], dx
            )
        else:
            energies = conductivity * spaces.cell_integrals([fd.grad(z) ** 2 for z in fields], dx)
        if self._model.sensors:
            energies = energies * [np.ones(spaces.cell_count), self._model.sensors.damping]
        unit = self._sum(conductivity * spaces.volumes) / spaces.volume ** (2 / spaces.dim)
        errors, shape = [], shares
        for z, energy, squares in zip(
            fields, energies, self.residuals.equations(energy_norm=True), strict=True
        ):
            floor = unit * (_CONSTANT * largest(spaces.comm, np.abs(z.dat.data_ro))) ** 2
            error = squares / _EFFECTIVITY**2
            norm = max(self._sum(energy + error), floor) or 1
            errors.append(error / norm)
            shape = shape + energy / norm
        state, adjoint = errors

        # The state's error matters as it is tested with an adjoint. Without that limit, a jump in the Dirichlet data,
        # whose energy is infinite and whose effect is slight, would take every mark.
        exponent = on_cells(spaces, self.singular.exponent).min(axis=0)
        typical = shares * sizes ** np.where(exponent < 1, 2 * exponent - 2, 2)
        state = np.minimum(state, _MOST_ALONE * np.sqrt(state * np.maximum(adjoint, typical)))
        # Where P2 gains little, the residual is short of the error too.
        shortfall = 1 + on_cells(spaces, self.singular.remainder).max(axis=0)
        return shortfall * (
            state + adjoint
        ), self._model.curving.slivers * shape + self._detail + _BACKGROUND**2 * shares * sizes**2

    @property
    def _detail(self) -> np.ndarray:
        """What the mesh misses of sampled data, in parts that add up to the square of the share."""
        return self._model.data.detail * self._sum(self._model.data.detail)

    def _trace_factor(self, place: Region | Side | None) -> np.ndarray | float:
        if not isinstance(place, Side):
            return 1.0
        facets, spaces = Facets(self._spaces, place), self._spaces
        return 1 + facets.by_cell(facets.sizes) / spaces.volumes * spaces.volume / facets.size

    def _sum(self, values: np.ndarray) -> float:
        return total(self._spaces.comm, values)

    def _field(self, squares: np.ndarray) -> fd.Function:
        return function(self._spaces.constant, np.sqrt(squares), "indicator")
