"""Points near a contact, where it matters on which side of it they lie."""

import numpy as np

from ..discretisation.curving import Curving
from ..discretisation.spaces import Spaces
from ..geometry.simplices import BarycentricMaps

# A facet that is bent quadratically misses its surface by at most this share of how far it is bent.
_MISSED = 0.05


def depths_below(
    spaces: Spaces, bank: np.ndarray, cells: np.ndarray, barycentric: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How far each point in its cell lies inside the true surface, and how far that may be off.

    `bank` flags the contact's facets. The depth is infinite in a cell that has none of them.
    """
    point, opposite = np.nonzero(bank[cells])
    rows = np.arange(len(point))
    maps = BarycentricMaps(spaces.corner_points[:, cells[point]].swapaxes(0, 1))
    heights = maps.heights[rows, opposite]
    inward = maps.gradients[rows, opposite] * heights[:, None]
    below_facet = barycentric[point, opposite] * heights
    foot = barycentric[point] - below_facet[:, None] * np.einsum(
        "pcd,pd->pc", maps.gradients, inward
    )
    bent = Curving(spaces).at(cells[point], foot)
    sags = (bent * inward).sum(axis=1)

    depths = np.full(len(cells), np.inf)
    np.minimum.at(depths, point, below_facet - sags)
    doubts = np.zeros(len(cells))
    np.maximum.at(doubts, point, _MISSED * np.abs(sags))
    return depths, doubts
