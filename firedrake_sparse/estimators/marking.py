"""Choose the cells to refine."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..common.errors import InputError, require_choice
from ..common.parallel import anywhere, largest, total
from ..common.stack import entry_point
from ..discretisation.spaces import function
from ..inputs import options
from ..meshes.refinement import is_cell_field

# Indicators that agree to this share are tied. Rounding, and so the number of ranks, must not tell
# them apart.
_TIE = 1e-6


@dataclass(frozen=True)
class Marking(ABC):
    """A rule that marks the cells whose indicators exceed a threshold. It has the parameter θ."""

    theta: float

    @abstractmethod
    def threshold(self, comm: MPI.Comm, values: np.ndarray) -> float:
        """The threshold for these indicators of this rank's cells."""

    def marks(self, indicator: fd.Function) -> fd.Function:
        """The DG0 field that is 1 on the cells to refine."""
        values = indicator.dat.data_ro
        if anywhere(indicator.comm, ~np.isfinite(values) | (values < 0)):
            raise InputError("indicator: must have finite values that are at least 0.")
        marked = values > self.threshold(indicator.comm, values)
        return function(indicator.function_space(), marked, "marks")


class Maximum(Marking):
    """Marks where E_K > θ max E_K."""

    def threshold(self, comm: MPI.Comm, values: np.ndarray) -> float:
        return largest(comm, values) * min(self.theta * (1 + _TIE), 1 - _TIE)


class Doerfler(Marking):
    """Marks the largest E_K, until they hold the share θ of Σ E_K²."""

    def threshold(self, comm: MPI.Comm, values: np.ndarray) -> float:
        """It is found by bisection, since no rank sees all values."""
        peak = largest(comm, values)
        if peak == 0:
            return 0.0
        ordered = np.sort(values / peak)
        from_here_up = np.append(np.cumsum(ordered[::-1] ** 2)[::-1], 0.0)
        wanted = self.theta * (1 - _TIE) * total(comm, from_here_up[0])
        low = 0.0
        high = 2.0
        while high - low > 1e-3 * _TIE * high:
            middle = (low + high) / 2
            if total(comm, from_here_up[np.searchsorted(ordered, middle)]) >= wanted:
                low = middle
            else:
                high = middle
        return peak * low * (1 - _TIE)


class Uniform(Marking):
    """Marks all cells."""

    def threshold(self, comm: MPI.Comm, values: np.ndarray) -> float:
        return -1.0


MARKINGS: dict[str, type[Marking]] = {"maximum": Maximum, "doerfler": Doerfler, "uniform": Uniform}


@entry_point
def mark(
    indicator: fd.Function,
    marking: str = options.DEFAULT_MARKING,
    theta: float = options.DEFAULT_THETA,
) -> fd.Function:
    """A DG0 field that is 1 on the cells to refine, from the DG0 field of the indicators E_K.

    "maximum" takes E_K > θ max E_K. "doerfler" takes the largest E_K until they hold the share θ of
    Σ E_K². "uniform" takes all cells. Tied cells are taken or left together.
    """
    require_choice("marking", marking, options.MARKINGS)
    if marking not in MARKINGS:
        raise InputError(
            f'marking: "{marking}" refines several times, so it makes no marks. Give it to adapt.'
        )
    rule = MARKINGS[marking](options.checked_theta(theta))
    if not is_cell_field(indicator):
        raise InputError("indicator: must be a DG0 Function, such as that of an Estimate.")
    return rule.marks(indicator)
