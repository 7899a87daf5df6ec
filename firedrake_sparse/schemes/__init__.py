"""The paper's three discretisations of the control (section 4)."""

from ..errors import require_choice
from .base import Scheme
from .split import PiecewiseConstant, PiecewiseLinear
from .variational import Variational

SCHEMES: dict[str, type[Scheme]] = {scheme.name: scheme for scheme in (PiecewiseConstant, PiecewiseLinear, Variational)}


def scheme_named(name: str) -> type[Scheme]:
    require_choice("scheme", name, SCHEMES)
    return SCHEMES[name]
