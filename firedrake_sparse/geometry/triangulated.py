"""A closed surface of triangles, such as an STL file's, as a geometry that refinement follows."""

import numpy as np

from .arrays import facets_of, normals_of, row_ids, tree_of
from .guides import edges_of, offsets_of
from .soundness import meeting_boxes

# A face ends where two facets' normals differ by more degrees than this.
SHARP = 30
# netgen continues such an edge while they differ by more than this.
CONTINUED = 20
# Points are searched for in groups of this size, which bounds the memory.
_CHUNK = 20_000


def folds(facets: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the ridges between just two facets: their vertices, those facets, and their angle."""
    ridges, ids = row_ids(np.sort(facets_of(facets).reshape(-1, facets.shape[1] - 1), axis=1))
    order = np.argsort(ids, kind="stable") // facets.shape[1]
    counts = np.bincount(ids)
    starts = (np.cumsum(counts) - counts)[counts == 2]
    pairs = np.column_stack([order[starts], order[starts + 1]])
    units = normals / _lengths(normals)[:, None].clip(np.finfo(float).tiny)
    cosines = (units[pairs[:, 0]] * units[pairs[:, 1]]).sum(axis=1)
    return ridges[counts == 2], pairs, np.degrees(np.arccos(cosines.clip(-1, 1)))


class TriangleGuide:
    """Leads a point to the nearest one on an STL surface, or on a sharp edge between two faces."""

    def __init__(self, triangles: np.ndarray) -> None:
        points, facets = np.unique(triangles.reshape(-1, 3), axis=0, return_inverse=True)
        ridges, _, angles = folds(facets.reshape(-1, 3), normals_of(triangles))
        self._triangles = triangles[normals_of(triangles).any(axis=1)]
        self._sharp = points[ridges[angles > CONTINUED]]
        self._known = np.empty((0, 3))

    def bisect(self, marked: np.ndarray) -> None:
        pass

    def targets(self, points: np.ndarray, facets: np.ndarray, parts: np.ndarray) -> np.ndarray:
        targets = np.array(points)
        vertices = np.unique(facets)
        between = _on_border(facets, parts, len(points))[vertices]
        # Those that have arrived need no search.
        old = vertices[vertices < len(self._known)]
        away = ~np.isin(vertices, old[(self._known[old] == points[old]).all(axis=1)])
        targets[vertices[away]] = self._nearest(points[vertices[away]], between[away])
        self._known = targets.copy()
        return targets

    def bulges(
        self, points: np.ndarray, facets: np.ndarray, parts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        edges, ids = row_ids(edges_of(facets).reshape(-1, 2))
        start, end = self.targets(points, facets, parts)[edges.T]
        middle = self._nearest((start + end) / 2, _on_border(ids.reshape(-1, 3), parts, len(edges)))
        return edges, offsets_of(start, end, middle)

    def _nearest(self, points: np.ndarray, between: np.ndarray) -> np.ndarray:
        found = np.array(points)
        for chosen, pieces in ((between, self._sharp), (~between, self._triangles)):
            if chosen.any() and len(pieces):
                found[chosen] = nearest_on(pieces, points[chosen])[0]
        return found


def _on_border(members: np.ndarray, parts: np.ndarray, count: int) -> np.ndarray:
    """Whether each vertex or edge is in facets of several parts. `members` lists each facet's."""
    pairs = row_ids(np.column_stack([members.ravel(), parts.repeat(members.shape[1])]))[0]
    return np.bincount(pairs[:, 0], minlength=count) > 1


def nearest_on(pieces: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's nearest one on these segments or triangles, and that piece's index."""
    guesses = tree_of(pieces.mean(axis=1)).query(points, k=[1, 2, 3, 4])[1] % len(pieces)
    bounds = np.min(
        [_lengths(_closest(pieces[guess], points) - points) for guess in guesses.T], axis=0
    )
    bounds += 1e-9 * np.ptp(pieces.reshape(-1, points.shape[1]), axis=0).max()
    found = np.empty_like(points)
    indices = np.empty(len(points), int)
    for start in range(0, len(points), _CHUNK):
        own = points[start : start + _CHUNK]
        reach = bounds[start : start + _CHUNK, None]
        point, piece = meeting_boxes(np.stack([own - reach, own + reach], axis=1), pieces)
        closest = _closest(pieces[piece], own[point])
        order = np.lexsort((piece, _lengths(closest - own[point]), point))
        best = order[np.unique(point[order], return_index=True)[1]]
        found[start : start + _CHUNK] = closest[best]
        indices[start : start + _CHUNK] = piece[best]
    return found, indices


def _closest(pieces: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Each point's closest one on its own segment or triangle."""
    if pieces.shape[1] == 2:
        start = pieces[:, 0]
        along = pieces[:, 1] - pieces[:, 0]
        return (
            start
            + along
            * (((points - start) * along).sum(axis=1) / (along**2).sum(axis=1)).clip(0, 1)[:, None]
        )
    sides = [pieces[:, [k, (k + 1) % 3]] for k in range(3)]
    on_rim = np.stack([_closest(side, points) for side in sides])
    on_rim = on_rim[_lengths(on_rim - points).argmin(axis=0), np.arange(len(points))]
    normals = normals_of(pieces)
    above = [
        (np.cross(side[:, 1] - side[:, 0], points - side[:, 0]) * normals).sum(axis=1) > 0
        for side in sides
    ]
    heights = ((points - pieces[:, 0]) * normals).sum(axis=1) / (normals**2).sum(axis=1)
    return np.where(np.all(above, axis=0)[:, None], points - heights[:, None] * normals, on_rim)


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=-1)
