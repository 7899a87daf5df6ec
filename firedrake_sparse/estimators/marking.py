"""Choose the cells to refine."""

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..common.errors import InputError, require_choice
from ..common.parallel import anywhere, largest, total
from ..common.stack import entry_point
from ..discretisation.spaces import function
from ..inputs.options import DEFAULT_MARKING, DEFAULT_THETA, MARKINGS, checked_theta
from ..meshes.refinement import is_cell_field

# Indicators that agree to this share are tied: rounding, and so the number of ranks, must not tell them apart.
_TIE = 1e-6


@entry_point
def mark(
    indicator: fd.Function, marking: str = DEFAULT_MARKING, theta: float = DEFAULT_THETA
) -> fd.Function:
    """A DG0 field that is 1 on the cells to refine, from the DG0 field of the indicators E_K.

    "maximum" takes E_K > θ max E_K. "doerfler" takes the largest E_K until they hold the share θ of Σ E_K².
    "uniform" takes all cells. Tied cells are taken or left together.
    """
    require_choice("marking", marking, MARKINGS)
    if marking == "predictive":
        raise InputError(
            'marking: "predictive" refines several times, so it makes no marks. Give it to adapt.'
        )
    theta = checked_theta(theta)
    if not is_cell_field(indicator):
        raise InputError("indicator: must be a DG0 Function, such as that of an Estimate.")
    values, comm = indicator.dat.data_ro, indicator.comm
    if anywhere(comm, ~np.isfinite(values) | (values < 0)):
        raise InputError("indicator: must have finite values that are at least 0.")
    peak = largest(comm, values)
    if marking == "uniform":
        threshold = -1.0
    elif marking == "maximum" or peak == 0:
        threshold = peak * min(theta * (1 + _TIE), 1 - _TIE)
    else:
        threshold = peak * _bulk_threshold(comm, values / peak, theta) * (1 - _TIE)
    return function(indicator.function_space(), values > threshold, "marks")


def _bulk_threshold(comm: MPI.Comm, values: np.ndarray, theta: float) -> float:
    """The largest value such that those from it upward hold the share θ, by bisection: no rank sees all."""
    ordered = np.sort(values)
    from_here_up = np.append(np.cumsum(ordered[::-1] ** 2)[::-1], 0.0)
    wanted = theta * (1 - _TIE) * total(comm, from_here_up[0])
    low, high = 0.0, 2.0
    while high - low > 1e-3 * _TIE * high:
        middle = (low + high) / 2
        enough = total(comm, from_here_up[np.searchsorted(ordered, middle)]) >= wanted
        low, high = (middle, high) if enough else (low, middle)
    return low
