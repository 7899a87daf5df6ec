"""The paper's three discretisations of the control (section 4)."""

from .base import Scheme
from .split import PiecewiseConstant, PiecewiseLinear
from .variational import Variational

SCHEMES: dict[str, type[Scheme]] = {scheme.name: scheme for scheme in (PiecewiseConstant, PiecewiseLinear, Variational)}
