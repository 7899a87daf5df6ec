"""Groups of neighbouring points, for the sensitivity. Each group costs one adjoint solve."""

import math

import numpy as np
from mpi4py import MPI

MOST_GROUPS = 150
# Shifts the grid of groups, so that no centre of a regular mesh's cell lies on one of its lines.
_OFFSET = 1 / math.e
# A grid with too many boxes in use is made this much coarser.
_COARSENING = 0.85


def groups_of(comm: MPI.Comm, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number of each point's group, and the numbers that are in use on any rank.

    The groups are the boxes of the finest grid that has at most `MOST_GROUPS` of them in use.
    """
    low = np.min(comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
    extent = max(comm.allgather((points - low).max(initial=0))) or 1.0
    divisions = float(MOST_GROUPS)
    while True:
        boxes = ((points - low) / extent * divisions + _OFFSET).astype(int)
        groups = boxes @ (MOST_GROUPS + 2) ** np.arange(points.shape[1])
        numbers = np.unique(np.concatenate(comm.allgather(np.unique(groups))))
        if len(numbers) <= MOST_GROUPS:
            return groups, numbers
        divisions *= _COARSENING
