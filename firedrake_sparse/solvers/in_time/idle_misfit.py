"""The misfit of the states that no control has changed."""

from collections.abc import Iterator

import numpy as np

from ...discretisation.matrices import Matrix
from .stepping import LinearStages


def observing_matrix(stages: LinearStages) -> Matrix:
    """One instant's M, with the rows of the fixed nodes too."""
    timeline = stages.timeline
    matrix = timeline.stages[0].observations.matrix(timeline.spaces.linear)
    return Matrix(matrix, np.zeros_like(stages.is_free))


def idle_pulls(stages: LinearStages, mass: Matrix) -> Iterator[np.ndarray]:
    """The derivative of each observed stage's misfit in its state."""
    timeline = stages.timeline
    target_loads = {}
    for stage in np.flatnonzero(timeline.observed):
        model = timeline.stages[stage]
        if model not in target_loads:
            target_loads = {model: model.observations.target_load(timeline.spaces.linear)}
        yield mass @ stages.base[stage] - target_loads[model]
