"""Move a refined mesh's boundary vertices onto the geometry, without folding a cell.

See docs/meshes.md.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy.sparse

from ..geometry.arrays import normals_of, quality, signed_volumes

# A cell's floor, its least quality, is this share of its first ancestor's. A regular cell has
# quality 1.
_SHARE_OF_ANCESTOR = 0.25
# No floor is higher, so that good cells leave room for the boundary to move.
_HIGHEST_FLOOR = 0.05
# The step is spread inward from cells that would keep less than this share of their quality.
_COMFORT = 0.8
# The layers of cells over which a step is spread, and the passes of averaging that spread it.
_RINGS = 3
_SMOOTHING_PASSES = 20
# A step that takes a cell below its floor is halved so often, and then given up.
_HALVINGS = 5
# The attempts to reach the targets on one level.
_ROUNDS = 3
# In each attempt, the passes that give volume to cells near their floor.
_RELAXATIONS = 12


def floors_of(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The least quality that each cell of a first mesh may get.

    Each cell passes its floor on to its children.
    """
    floors = _SHARE_OF_ANCESTOR * np.abs(quality(points, cells))
    return np.minimum(floors, _HIGHEST_FLOOR).astype(np.float32)


@dataclass(frozen=True)
class Pull:
    """The `pinned` vertices have `targets`.

    The `sliding` ones stay in a flat face, which has these `normals`.
    """

    pinned: np.ndarray
    targets: np.ndarray
    sliding: np.ndarray
    normals: np.ndarray

    @classmethod
    def towards(
        cls, targets: np.ndarray, facets: np.ndarray, parts: np.ndarray, noise: float
    ) -> "Pull":
        """Return the pull towards these `targets`, which have a row for every vertex.

        Lengths below `noise` count as zero.
        """
        dim = targets.shape[1]
        count = len(targets)
        lowest = np.full(count, parts.max() + 1, parts.dtype)
        highest = np.zeros(count, parts.dtype)
        np.minimum.at(lowest, facets.ravel(), parts.repeat(dim))
        np.maximum.at(highest, facets.ravel(), parts.repeat(dim))
        # Each face is compared with the plane of its largest facet.
        areas = normals_of(targets[facets])
        order = np.lexsort((np.linalg.norm(areas, axis=1), parts))
        largest = np.zeros(parts.max() + 1, int)
        largest[parts[order]] = order
        normals = areas[largest] / np.linalg.norm(areas[largest], axis=1, keepdims=True)
        heights = np.einsum(
            "fcd,fd->fc", targets[facets] - targets[facets[largest, :1]][parts], normals[parts]
        )
        flat = np.bincount(parts, np.abs(heights).max(axis=1) > noise) == 0
        slides = (lowest == highest) & flat[highest] & (dim == 3)
        pinned = np.flatnonzero((highest > 0) & ~slides)
        sliding = np.flatnonzero(slides)
        return cls(pinned, targets[pinned], sliding, normals[highest[sliding]])


def place(
    points: np.ndarray, cells: np.ndarray, floors: np.ndarray, pull: Pull, noise: float
) -> bool:
    """Move `points` towards their targets.

    Returns False if a vertex is held back, for a later level.
    """
    steps = np.zeros_like(points)
    steps[pull.pinned] = pull.targets - points[pull.pinned]
    moving = np.zeros(len(points), bool)
    moving[pull.pinned] = np.abs(steps[pull.pinned]).max(axis=1) > noise
    near = cells[_touching(moving, cells)]
    cramped = near[quality(points + steps, near) / quality(points, near) < _COMFORT]
    loose = np.zeros(len(points), bool)
    loose[cramped] = True
    for _ in range(_RINGS - 1 if len(cramped) else 0):
        loose[cells[_touching(loose, cells)]] = True
    rows = np.flatnonzero(_touching(loose | moving, cells))
    if not len(rows):
        return True
    vertices = _distinct(cells[rows], len(points))
    renumbered = np.empty(len(points), np.int32)
    renumbered[vertices] = np.arange(len(vertices))
    normals = np.zeros_like(points)
    normals[pull.sliding] = pull.normals
    loose[pull.pinned] = False
    patch = _MovableCells(
        points[vertices], renumbered[cells[rows]], floors[rows], loose[vertices], normals[vertices]
    )
    goals = np.where(moving[vertices, None], points[vertices] + steps[vertices], np.nan)
    arrived = any(patch.advance(goals) for _ in range(_ROUNDS))
    points[vertices] = patch.points
    return arrived


def _distinct(indices: np.ndarray, count: int) -> np.ndarray:
    flags = np.zeros(count, bool)
    flags[indices] = True
    return np.flatnonzero(flags)


def _touching(flags: np.ndarray, cells: np.ndarray) -> np.ndarray:
    return np.logical_or.reduce([flags[corner] for corner in cells.T])


class _MovableCells:
    """The cells around the vertices that may move.

    The `free` ones give way, at right angles to their `normals`.
    """

    def __init__(
        self,
        points: np.ndarray,
        cells: np.ndarray,
        floors: np.ndarray,
        free: np.ndarray,
        normals: np.ndarray,
    ) -> None:
        self.points = points
        self._cells = cells
        self._free = free
        self._normals = normals
        before = quality(points, cells)
        self._signs = np.sign(before)
        # Bisection itself can take a cell below its floor. It may then lose a little more, but not
        # without end.
        before = np.abs(before)
        self._least = np.minimum(
            floors, np.maximum(_COMFORT * before, np.minimum(before, floors / 4))
        )
        self._is_first = True
        vertices_and_cells = cells.ravel(), np.arange(len(cells)).repeat(cells.shape[1])
        self._around = scipy.sparse.csr_array((np.ones(cells.size, bool), vertices_and_cells))

    def advance(self, goals: np.ndarray) -> bool:
        """Go as far towards the goals that are not NaN as the cells allow.

        Returns whether they were reached.
        """
        steps = np.nan_to_num(goals - self.points)
        self._spread(steps)
        wanted = self.points + steps
        self._relax(wanted, np.flatnonzero(steps.any(axis=1)))
        steps = wanted - self.points
        halvings = np.zeros(len(steps), int)
        changed = np.flatnonzero(steps.any(axis=1))
        while True:
            poor = self._below(wanted, self._cells_at(changed), self._least)
            if not len(poor):
                break
            changed = _distinct(self._cells[poor], len(steps))
            changed = changed[halvings[changed] <= _HALVINGS]
            halvings[changed] += 1
            share = np.where(halvings[changed] > _HALVINGS, 0, 0.5 ** halvings[changed])
            wanted[changed] = self.points[changed] + share[:, None] * steps[changed]
        arrived = (halvings == 0) & ~np.isnan(goals[:, 0])
        wanted[arrived] = goals[arrived]
        self.points = wanted
        return not halvings[~np.isnan(goals[:, 0])].any()

    def _cells_at(self, vertices: np.ndarray) -> np.ndarray:
        return _distinct(self._around[vertices].indices, len(self._cells))

    def _below(self, points: np.ndarray, rows: np.ndarray, limits: np.ndarray) -> np.ndarray:
        return rows[~(self._signs[rows] * quality(points, self._cells[rows]) >= limits[rows])]

    def _allowed(self, vertices: np.ndarray, steps: np.ndarray) -> np.ndarray:
        normals = self._normals[vertices]
        return steps - normals * np.einsum("ij,ij->i", normals, steps)[:, None]

    def _spread(self, steps: np.ndarray) -> None:
        """Each free vertex takes the mean of its neighbours' steps, with weights 1 / length²."""
        if not self._is_first:  # Later rounds only concern the few vertices that were held back.
            reached = np.abs(steps).max(axis=1) > 0
            for _ in range(_RINGS):
                reached[self._cells[self._cells_at(np.flatnonzero(reached))]] = True
            self._free = self._free & reached
        free = np.flatnonzero(self._free)
        self._is_first = False
        cells = self._cells[self._cells_at(free)]
        a, b = (np.concatenate(ends) for ends in zip(*combinations(cells.T, 2), strict=True))
        weights = 1 / ((self.points[a] - self.points[b]) ** 2).sum(axis=1)
        links = scipy.sparse.csr_array((weights, (a, b)), (len(steps),) * 2)
        links = (links + links.T)[free]
        sums = links.sum(axis=1)[:, None]
        for _ in range(_SMOOTHING_PASSES):
            steps[free] = self._allowed(free, links @ steps / sums)

    def _relax(self, points: np.ndarray, moved: np.ndarray) -> None:
        """Move the free vertices of cells that are folded or near their floor, to add volume."""
        dim = points.shape[1]
        rows = self._cells_at(moved)
        for _ in range(_RELAXATIONS):
            poor = self._below(points, rows, 1.5 * self._least)
            poor = poor[self._free[self._cells[poor]].any(axis=1)]
            if not len(poor):
                return
            cells = self._cells[poor]
            volumes = signed_volumes(points, cells)
            now = quality(points, cells)
            lack = (
                2.5
                * self._least[poor]
                * self._signs[poor]
                * volumes
                / np.where(now == 0, np.inf, now)
                - volumes
            )
            # A volume is linear in each corner. Each cell asks for the shortest steps that would
            # make up its lack.
            slopes = np.zeros((*cells.shape, dim))
            for corner in range(dim + 1):
                others = np.delete(cells, corner, axis=1)
                slope = normals_of(points[others]) / dim * (-1) ** (corner + 1)
                slopes[:, corner] = (
                    self._allowed(cells[:, corner], slope) * self._free[cells[:, corner], None]
                )
            asked = (
                slopes
                * (lack / ((slopes**2).sum(axis=(1, 2)) + np.finfo(float).tiny))[:, None, None]
            )
            reach = 0.2 * np.ptp(points[cells], axis=1).max(axis=1)[:, None]
            asked *= (reach / np.maximum(np.linalg.norm(asked, axis=2), reach))[:, :, None]
            vertices, place, counts = np.unique(cells, return_inverse=True, return_counts=True)
            sums = np.zeros((len(vertices), dim))
            np.add.at(sums, place.ravel(), asked.reshape(-1, dim))
            points[vertices] += sums / counts[:, None]
            rows = self._cells_at(vertices)
