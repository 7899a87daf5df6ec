"""The control on one mesh: the paper's three discretisations (section 4), and the budget."""

from .base import Control
from .p0 import PiecewiseConstant
from .p1 import PiecewiseLinear
from .variational import Variational

KINDS: list[type[Control]] = [PiecewiseConstant, PiecewiseLinear, Variational]


def control_class(scheme: str) -> type[Control]:
    """The class that has this name."""
    return next(kind for kind in KINDS if kind.name == scheme)
