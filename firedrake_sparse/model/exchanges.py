"""What `convection` and `radiation` add to the condition on a side."""

from dataclasses import replace

import firedrake as fd
import numpy as np
from scipy.constants import Stefan_Boltzmann
from ufl.core.expr import Expr

from ..discretisation.fields import require
from ..discretisation.measures import Side
from ..discretisation.samples import Samples
from ..discretisation.spaces import Spaces
from ..forms.equation import EquationPart
from ..forms.terms import Nonlinearity, Term
from ..inputs.boundary import Convection, Radiation
from .data import Data, Use


def with_convection(
    part: EquationPart[Side], given: Convection, data: Data, robin: Term
) -> EquationPart[Side]:
    """The loss h (y − ambient), as a `robin` term and a load."""
    side = part.measure
    key = f"{side.key}.convection"
    h = data(given.h, f"{key}.h", Use.COEFFICIENT, side)
    ambient = data(given.ambient, f"{key}.ambient", Use.LOAD, side)
    term = replace(robin, name="convection", coefficient=h)
    return replace(part, terms=(*part.terms, term), load=part.load + h * ambient)


def with_radiation(
    part: EquationPart[Side], given: Radiation, data: Data, spaces: Spaces, kelvin_offset: float
) -> EquationPart[Side]:
    """The loss ε σ (T⁴ − ambient⁴), where the offset takes both temperatures to kelvins."""
    side = part.measure
    key = f"{side.key}.radiation"
    emissivity = data(given.emissivity, f"{key}.emissivity", Use.COEFFICIENT, side)
    ambient = data(given.ambient, f"{key}.ambient", Use.COEFFICIENT, side)
    fault = f"{key}.emissivity: must be from 0 to 1, but is not"
    _require_between(spaces, side, data.as_written(emissivity), 0, 1, fault)
    fault = f"{key}.ambient: must not be below absolute zero, but is"
    _require_between(spaces, side, data.as_written(ambient), -kelvin_offset, np.inf, fault)

    other = part.nonlinearity
    state = fd.Function(spaces.linear) if other is None else other.state
    offset = fd.Constant(kelvin_offset)
    loss = Stefan_Boltzmann * emissivity * ((state + offset) ** 4 - (ambient + offset) ** 4)
    if other is None:
        return replace(part, nonlinearity=Nonlinearity(key, loss, state))
    return replace(part, nonlinearity=replace(other, expression=other.expression + loss))


def _require_between(
    spaces: Spaces, side: Side, datum: Expr, low: float, high: float, fault: str
) -> None:
    samples = Samples(spaces, {"datum": datum}, 1)
    values = samples.values["datum"]
    is_allowed = (values >= low) & (values <= high)
    require(spaces, (is_allowed | ~samples.on(side)).all(axis=1), fault)
