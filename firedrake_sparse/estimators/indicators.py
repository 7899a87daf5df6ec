"""The indicators that cells are marked by. Only the paper's depends on the problem's units."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import firedrake as fd
import numpy as np

from ..common.errors import require_choice
from ..common.parallel import anywhere, largest
from ..common.stack import entry_point
from ..discretisation.spaces import function
from ..inputs.options import checked_weights
from ..inputs.schemes import SCHEMES
from ..schemes.base import Control
from ..solvers.solution import Solution, require_free_control, require_solution
from .control_indicator import control_squares
from .errors import errors_of
from .relative_errors import LevelErrors
from .residual import Estimate


class Indicator(ABC):
    """A value for each cell that says how much refining it would help.

    Predictive marking also asks how it will fall under refinement. `weights` are those of the
    paper's estimator.
    """

    # Its key in `inputs.options.INDICATORS`.
    name: ClassVar[str]
    # Whether E_u has enough weight in it to be worth a forecast of its own.
    forecasts_kinks: ClassVar[bool] = True

    def __init__(self, weights: Mapping[str, float] | None = None) -> None:
        self._weights = checked_weights(weights)

    @abstractmethod
    def compute(self, errors: LevelErrors) -> fd.Function:
        """Compute its DG0 field."""

    def field(self, errors: LevelErrors) -> fd.Function:
        """Its DG0 field, which is computed once for each level."""
        if self.name not in errors.fields:
            errors.fields[self.name] = self.compute(errors)
        return errors.fields[self.name]

    def for_marking(self, errors: LevelErrors) -> fd.Function:
        """Its field, in which cells that hide a formula's feature have the largest value."""
        field = self.field(errors)
        spaces = errors.model.spaces
        hiding = errors.model.hiding
        if not anywhere(spaces.comm, hiding):
            return field
        values = field.dat.data_ro
        raised = np.where(hiding, largest(spaces.comm, values) or 1.0, values)
        return function(spaces.constant, raised, "indicator")

    def while_unresolved(self) -> "Indicator":
        """The indicator to use as long as the mesh is too coarse to see the control."""
        return self

    def order(self, control: Control) -> float:
        """The power of h at which it falls where the solution is smooth."""
        return SCHEMES[control.name].measured_order

    def singular_order(self, control: Control) -> float:
        """By how much that power exceeds the solution's exponent at a singular point."""
        return 0.0

    @property
    def control_weight(self) -> float:
        """The weight of E_u,K² in its square."""
        return 1.0

    def squares_to_forecast(
        self, field: fd.Function, estimate: Estimate, control: Control
    ) -> np.ndarray:
        """The squares of its `field`, as a forecast should start from them."""
        return field.dat.data_ro**2

    def squares_at_kinks(self, estimate: Estimate, control: Control) -> np.ndarray | None:
        """The part of those squares that has been given emphasis for lying at kinks, if any."""
        return None


class Balanced(Indicator):
    """The relative errors of the state and the adjoint in energy, and of the control in L²."""

    name = "balanced"
    forecasts_kinks = False

    def compute(self, errors: LevelErrors) -> fd.Function:
        return _field_of(errors, errors.balanced_squares)

    def order(self, control: Control) -> float:
        return 1.0


class ForControl(Indicator):
    """Each error, weighted by what it does to the control. It has the control's unit."""

    name = "control"

    def compute(self, errors: LevelErrors) -> fd.Function:
        return _field_of(errors, control_squares(errors))

    def while_unresolved(self) -> Indicator:
        """The balanced one finds a control that the mesh cannot yet see."""
        return Balanced()


class Paper(Indicator):
    """The paper's E_K."""

    name = "paper"

    def compute(self, errors: LevelErrors) -> fd.Function:
        return errors.estimate.indicator

    def singular_order(self, control: Control) -> float:
        return 0.0 if control.energy_norm else 1.0

    @property
    def control_weight(self) -> float:
        return self._weights["control"]

    def squares_to_forecast(
        self, field: fd.Function, estimate: Estimate, control: Control
    ) -> np.ndarray:
        squares = field.dat.data_ro**2
        if "control" not in estimate.indicators:
            return squares
        of_control = estimate.indicators["control"].dat.data_ro ** 2
        return squares + (control.kink_emphasis - 1) * self.control_weight * of_control

    def squares_at_kinks(self, estimate: Estimate, control: Control) -> np.ndarray | None:
        if control.kink_emphasis == 1:
            return None
        of_control = estimate.indicators["control"].dat.data_ro ** 2
        return control.kink_emphasis * self.control_weight * of_control


INDICATORS: dict[str, type[Indicator]] = {kind.name: kind for kind in (Balanced, ForControl, Paper)}


@entry_point
def marking_indicator(solution: Solution, indicator: str = "balanced") -> fd.Function:
    """The DG0 field that `adapt` marks by, for the `indicator` "balanced", "control" or "paper"."""
    require_solution(solution)
    require_choice("indicator", indicator, tuple(INDICATORS))
    if indicator == ForControl.name:
        require_free_control(solution)
    return INDICATORS[indicator]().for_marking(errors_of(solution))


def _field_of(errors: LevelErrors, squares: np.ndarray) -> fd.Function:
    return function(errors.model.spaces.constant, np.sqrt(squares), "indicator")
