"""From one level's indicators to the next level's mesh, which rank 0's `Refiner` holds."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from ..common.parallel import from_root
from ..discretisation.cut_cells import Values
from ..discretisation.spaces import function
from ..estimators.indicators import Indicator
from ..estimators.marking import MARKINGS, Marking
from ..estimators.singularities import singularities_of
from ..inputs.options import DEFAULT_MARKING, Options
from ..inputs.schemes import SCHEMES
from ..meshes.graded import at_graded_vertices, mean_by_graded_cell, sum_by_graded_cell
from ..meshes.origins import origin
from ..meshes.refinement import Refiner, bisect
from ..schemes.base import NdofCounter
from ..solvers.solution import control_of, model_of, weights_of
from .aims import Orders, Outlook
from .kink_forecast import KinkForecast
from .level import Level
from .prediction import Prediction
from .stopping import hides_a_feature
from .subdividing import final_subdivisions


class Refinement(ABC):
    """A way to refine a level's mesh."""

    # Whether it needs the estimate of the control's error on every level, to aim by.
    needs_every_estimate: ClassVar[bool] = False

    def __init__(self, options: Options, marking: Marking) -> None:
        self._options = options
        self._marking = marking

    @abstractmethod
    def refine(self, refiner: Refiner | None, level: Level, indicator: Indicator) -> bool:
        """Refine by the level's `indicator`. Returns whether the new mesh is within max_dofs."""

    def _pending(self, refiner: Refiner, wanted: int, ndof_of: NdofCounter) -> int:
        """How many of the `wanted` subdivisions are still to come, and fit within max_dofs."""
        if refiner.arrays.opening is not None:  # The banks of a contact are matched on rank 0.
            return 0
        to_come = range(refiner.subdivisions + 1, wanted + 1)
        return sum(ndof_of(refiner.arrays, times) <= self._options.dof_limit for times in to_come)


class ByMarks(Refinement):
    """Marks graded cells, and refines those once. It adds one of the subdivisions asked for."""

    def refine(self, refiner: Refiner | None, level: Level, indicator: Indicator) -> bool:
        control = control_of(level.solution)
        spaces = control.spaces
        values = level.marking_indicator.dat.data_ro * ~spaces.at_floor
        subdivision = origin(level.mesh).subdivision
        if subdivision:
            by_parent = np.linalg.norm(values[subdivision.children], axis=1, keepdims=True)
            values = subdivision.to_children(by_parent)
        marks = self._marking.marks(function(spaces.constant, values))
        marks.dat.data[spaces.at_floor] = 0
        ndof_of = control.ndof_counter()
        bisect(refiner, marks)
        # A hidden feature may need many levels, which are cheaper before the mesh is subdivided.
        wanted = 0 if hides_a_feature(level.solution) else int(self._options.subdivisions or 0)

        def fits() -> bool:
            assert refiner is not None
            if self._pending(refiner, wanted, ndof_of):
                refiner.subdivisions += 1
            return ndof_of(refiner.arrays, refiner.subdivisions) <= self._options.dof_limit

        return from_root(spaces.comm, fits)


class ByPrediction(ByMarks):
    """Refines several times between two solves, by a forecast of the indicators."""

    needs_every_estimate = True

    def refine(self, refiner: Refiner | None, level: Level, indicator: Indicator) -> bool:
        # No forecast knows how many refinements a hidden feature needs, so they come one by one.
        if hides_a_feature(level.solution):
            return super().refine(refiner, level, indicator)
        control = control_of(level.solution)
        spaces = control.spaces
        orders = Orders(
            error=SCHEMES[control.name].measured_order,
            indicator=indicator.order(control),
            singular=indicator.singular_order(control),
        )
        outlook = Outlook(level.ndof, level.forecast_ndof, self._options, spaces.dim, orders)
        if not outlook.has_room:
            return False
        own = indicator.squares_to_forecast(level.marking_indicator, level.estimate, control)
        squares = sum_by_graded_cell(level.mesh, own)
        # Favouring the kinks lowers the true error, but not the estimator that `tol` asks about.
        at_kinks = None
        if self._options.tol is None:
            at_kinks = indicator.squares_at_kinks(level.estimate, control)
        if at_kinks is not None:
            at_kinks = sum_by_graded_cell(level.mesh, at_kinks)
        exponents = at_graded_vertices(level.mesh, singularities_of(level.solution).exponent)
        ndof_of = control.ndof_counter()
        kinks = None
        if control.errs_only_at_kinks and indicator.forecasts_kinks:
            kinks = _kink_forecast(level, indicator.control_weight)
        final_cells = outlook.known_rest * spaces.total_cells

        def refined() -> bool:
            assert refiner is not None
            first_cells = len(refiner.bisection.first.arrays.cells)
            wanted = final_subdivisions(self._options, spaces.dim, final_cells, first_cells)
            aim = outlook.aim(self._pending(refiner, wanted, ndof_of))
            prediction = Prediction(refiner, squares, exponents, orders, kinks, at_kinks)
            return prediction.refine(aim, ndof_of)

        return from_root(spaces.comm, refined)


def refinement_for(options: Options) -> Refinement:
    """The refinement that `adapt.marking` names. The one name that is no marking is predictive."""
    if options.chosen_marking in MARKINGS:
        return ByMarks(options, MARKINGS[options.chosen_marking](options.chosen_theta))
    return ByPrediction(options, MARKINGS[DEFAULT_MARKING](options.chosen_theta))


def _kink_forecast(level: Level, weight: float) -> KinkForecast:
    """What rank 0 needs to forecast E_u,K², which has this `weight` in the squared indicator."""
    model = model_of(level.solution)
    weights = weights_of(level.solution)

    def on_root(at_corners: Values | None) -> Values | None:
        if isinstance(at_corners, np.ndarray):
            return mean_by_graded_cell(level.mesh, at_corners.mean(axis=0))
        return at_corners

    squares = weight * level.estimate.indicators["control"].dat.data_ro ** 2
    lower, upper = model.kinks.corner_bounds
    return KinkForecast(
        squares=sum_by_graded_cell(level.mesh, squares),
        weight=weight,
        adjoint=at_graded_vertices(level.mesh, level.solution.adjoint.dat.data_ro),
        alpha=weights.alpha,
        beta=on_root(weights.beta * model.kinks.corner_weights),
        lower=on_root(lower),
        upper=on_root(upper),
    )
