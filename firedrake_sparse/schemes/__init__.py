"""The paper's three discretisations of the control (section 4)."""

from .base import Scheme
from .p0 import PiecewiseConstant
from .p1 import PiecewiseLinear
from .variational import Variational

SCHEMES: dict[str, type[Scheme]] = {
    scheme.name: scheme for scheme in (PiecewiseConstant, PiecewiseLinear, Variational)
}
