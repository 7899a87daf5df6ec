"""What both searches give: for each number of actuators, the best shapes that were found."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from ..inputs.primitives import Primitive
from ..storage.drawing import DrawnShape
from .judges import Terms
from .trials import Trials

# A further actuator helps if it lowers the misfit by this share of itself.
_OF_MISFIT = 0.01


@dataclass(frozen=True)
class Proposal:
    """Shapes as they are cut and as they are drawn. `loads` has a row for each one's total of 1.

    Catalogue shapes have `centres`, as they were before they were rounded.
    """

    primitives: list[Primitive]
    drawn: list[DrawnShape]
    loads: np.ndarray
    terms: Terms
    centres: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))


class Search(ABC):
    """One kind of layout."""

    # What its actuators' names begin with.
    prefix: str

    @abstractmethod
    def proposals(self, trials: Trials) -> list[Proposal]:
        """At most one proposal for each number of actuators, the fewest first."""

    @abstractmethod
    def plainest(self) -> Proposal:
        """An even load, which takes no search. Its state is roughly that of the best layout."""

    @abstractmethod
    def free_bounds(self) -> dict[str, object] | None:
        """The bounds, and perhaps a budget, of a free control that can do all that a layout can.

        It is None if a bound is missing.
        """


def does_as_well(norm: float, best: float, blur: float) -> bool:
    """Whether a layout's misfit is so near the best that further actuators do not help.

    They do not if they only fit the mesh's error, whose norm is the `blur`.
    """
    return norm <= max((1 + _OF_MISFIT) * best, math.hypot(best, blur))
