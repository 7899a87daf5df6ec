"""Each cell's errors, weighted by what they do to the control. docs/estimators.md says why.

An error in the adjoint reaches the control divided by α, but only where the control is free. One in
the state passes through the adjoint equation first. Errors in L² act nearby. Errors in energy
spread over the whole domain, and add up as they are.
"""

import math
from functools import cached_property

import numpy as np

from ..common.parallel import anywhere, largest
from ..discretisation.cut_cells import mean_product, mean_square
from ..solvers.solution import weights_of
from .relative_errors import CONSTANT, LevelErrors

# An error in L² is about this share of its estimator.
_L2_CONSTANT = 0.03


def control_squares(errors: LevelErrors) -> np.ndarray:
    """The squared indicator on each cell, in the square of the control's unit."""
    control_square = errors.solution.control_l2**2
    effects = _Effects(errors)
    if not effects.are_known:
        return errors.balanced_squares * (control_square or 1)
    if errors.model.is_distributed:
        gain, nearby = effects.in_cells()
    else:
        gain, nearby = effects.through_traces()
    # Without a singular point, the fields' own errors act only nearby.
    has_singular_point = anywhere(errors.model.spaces.comm, errors.singular.exponent < 1)
    afar = errors.in_energy.shape + errors.in_energy.fields * has_singular_point
    spread = gain * errors.sum(afar) * afar + control_square * errors.data_detail
    return errors.residuals.control_squares + nearby + spread


class _Effects:
    """What errors in the state and the adjoint do to the control.

    Both ways to estimate it return a gain, which is the square of what a relative error of 1 in
    both fields would do, and each cell's part in the square of what the errors in L² do.
    """

    def __init__(self, errors: LevelErrors) -> None:
        self._errors = errors
        self._model = model = errors.model
        self._spaces = model.spaces
        solution = errors.solution
        weights = weights_of(solution)
        self._alpha = weights.alpha
        self._free = model.patch.sizes * model.kinks.of(solution.adjoint, weights).free_share()
        self._y = self._spaces.at_corners(solution.state)
        self._p = self._spaces.at_corners(solution.adjoint)

    @property
    def are_known(self) -> bool:
        """Whether the control is free anywhere, and the adjoint large enough to judge by."""
        if self._model.is_distributed and self._adjoint_energy <= 0:
            return False
        return self._errors.sum(self._free) > 0

    def in_cells(self) -> tuple[float, np.ndarray]:
        """For a distributed control and misfit, where the map between them can be bounded."""
        errors = self._errors
        alpha = self._alpha
        gain = min(self._gain, errors.solution.control_l2**2 + self._state_variation / alpha)
        # A Rayleigh quotient for the norm of the solution operator. The control's own response to
        # an error keeps that below √α.
        smoothing = min(self._square(self._p) / self._adjoint_energy, math.sqrt(alpha))
        energy_norm = errors.residuals.control.energy_norm
        state, adjoint = errors.residuals.equations(energy_norm)
        nearby = adjoint + smoothing**2 * state
        if energy_norm:
            nearby = nearby * errors.residuals.squared_lengths()
        free_share = errors.sum(self._free) / self._spaces.volume
        return gain, nearby * (_L2_CONSTANT / alpha) ** 2 * free_share

    def through_traces(self) -> tuple[float, np.ndarray]:
        """For any problem, by the relative errors in L². On a side, that of the trace counts."""
        spaces = self._spaces
        state, adjoint = self._errors.residuals.equations(energy_norm=False)
        floor = spaces.volume * (CONSTANT * largest(spaces.comm, np.abs(self._y))) ** 2
        variation = max(self._state_variation, floor)
        state = state * self._model.observations.trace_factor / (variation or 1)
        adjoint = adjoint * self._model.patch.trace_factor / (self._square(self._p) or 1)
        gain = self._gain
        return gain, gain * _L2_CONSTANT**2 * (state + adjoint)

    @property
    def _gain(self) -> float:
        """‖p / α‖² over the set where the control is free."""
        p = self._model.patch.at_corners(self._errors.solution.adjoint)
        return self._errors.sum(self._free * mean_square(p)) / self._alpha**2

    @cached_property
    def _adjoint_energy(self) -> float:
        """a(p, p), as the product of p with its load in the cells."""
        load = self._model.observations.adjoint_load(self._errors.solution.state)
        products = mean_product(self._p, np.asarray(load.at_corners))
        return self._errors.sum(self._spaces.volumes * products)

    @property
    def _state_variation(self) -> float:
        """The square of the state's distance from its mean."""
        spaces = self._spaces
        mean = self._errors.sum(spaces.volumes * self._y.mean(axis=0)) / spaces.volume
        return self._square(self._y - mean)

    def _square(self, at_corners: np.ndarray) -> float:
        return self._errors.sum(self._spaces.volumes * mean_square(at_corners))
