"""The control on one mesh: the paper's three discretisations (section 4), and the budget."""

from ..model.model import Model
from .base import Control
from .given import GivenControl
from .none import NoControl
from .p0 import PiecewiseConstant
from .p1 import PiecewiseLinear
from .scheduled import ScheduledControl
from .shared import SharedControl
from .split import SplitControl
from .variational import Variational

KINDS: list[type[Control]] = [PiecewiseConstant, PiecewiseLinear, Variational]


def control_class(scheme: str) -> type[Control]:
    """The class that has this name."""
    return next(kind for kind in KINDS if kind.name == scheme)


def shared_control(model: Model, scheme: str) -> SharedControl:
    """The free control of all of a model's cases, or of all its times."""
    kind = control_class(scheme)
    assert issubclass(kind, SplitControl)
    return ScheduledControl(model, kind) if model.timeline else SharedControl(model, kind)


def control_on(model: Model, scheme: str) -> Control:
    """The model's control in this scheme. Only a free control has a choice of them."""
    if model.problem.has_free_control:
        return control_class(scheme)(model)
    return NoControl(model) if model.problem.is_simulation else GivenControl(model)
