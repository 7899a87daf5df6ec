"""How near a state comes to its target, in the target's own unit."""

import math
from collections.abc import Iterator

import firedrake as fd

from ..model.model import Model
from ..storage.summary import Misfit
from .extremes import extremes_among


def misfits_of(model: Model, state: fd.Function) -> Iterator[Misfit]:
    """The misfit of each observation. It is collective."""
    for observation in model.observations:
        rms = math.sqrt(observation.square(state) / observation.size)
        extremes = extremes_among(model.spaces.comm, *observation.differences(state))
        lowest = extremes["lowest"]
        highest = extremes["highest"]
        worst = max(rms, -lowest["value"], highest["value"])
        yield Misfit(observation.where, rms, worst, lowest=lowest, highest=highest)
