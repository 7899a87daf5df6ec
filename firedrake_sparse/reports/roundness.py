"""Whether a face is a cylinder, or a side an arc, judged by its facets and its true size."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from ..geometry.arrays import extent_of, normals_of

# Vertices may be off the cylinder by this share of its radius, as in a file of single precision.
_TOLERANCE = 1e-4
# Without a geometry, a facet that spans more than this belongs to a prism. A hexagon's span 60°.
_WIDEST_FACET = np.radians(55)
# Less than this is a rounded edge, which has a radius. CAD programs cut a bore into halves.
_LEAST_OF_BORE = np.radians(170)
# Any three places lie on a circle, and so do four on any symmetric curve.
_FEWEST_PLACES = 5
# A cylinder can be fitted through any five vertices, and nearly through a few more.
_FEWEST_VERTICES = 10
# With fewer, the cylinder's area must be the geometry's, to this share.
_AREA_TOLERANCE = 1e-3
# A face is flat if its normals spread less than this, or if it has its facets' area to this share.
_FLAT = 1e-6
# A cylinder's axis is found in a few steps, so a longer search is in vain.
_MOST_EVALUATIONS = 30


@dataclass(frozen=True)
class Round:
    """The "diameter" of a bore or a shaft, or the "radius" of a rounded edge."""

    measure: str
    length: float


def round_of(
    points: np.ndarray, facets: np.ndarray, true_size: float | None = None
) -> Round | None:
    """Return the size of the cylinder or circle on which all these facets' vertices lie, if any.

    The face's `true_size` in the geometry tells a coarsely meshed bore from a prism.
    """
    vertices, facets_by_row = np.unique(facets, return_inverse=True)
    dim = points.shape[1]
    facets = facets_by_row.reshape(facets.shape)
    scale = extent_of(points[vertices])
    places = (points[vertices] - points[vertices].mean(axis=0)) / scale
    normals = normals_of(places[facets])
    spreads, directions = np.linalg.eigh(normals.T @ normals)
    if spreads[-2] < _FLAT * spreads[-1]:
        return None
    size = None if true_size is None else true_size / scale ** (dim - 1)
    is_curved = size is not None and abs(np.linalg.norm(normals, axis=1).sum() / size - 1) > _FLAT
    for turned in [places] if dim == 2 else _along_likely_axes(places @ directions):
        found = _round_about_axis(turned, facets, size if is_curved else None)
        if found:
            return Round(found.measure, found.length * scale)
    return None


def _round_about_axis(
    places: np.ndarray, facets: np.ndarray, curved_size: float | None
) -> Round | None:
    """Return the size of a circle, or of a cylinder whose axis is the third coordinate's."""
    offsets, radius = _from_centre(places[:, :2])
    if np.abs(np.abs(offsets) - radius).max() > _TOLERANCE * radius:
        return None
    angles = np.sort(np.angle(offsets))
    gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
    has_enough_places = (gaps > _TOLERANCE).sum() >= _FEWEST_PLACES
    if places.shape[1] == 3 and len(places) < _FEWEST_VERTICES:
        has_enough_places = False
    turns = np.angle(offsets[facets] / offsets[facets[:, :1]])
    if curved_size is None:
        is_round = has_enough_places and np.ptp(turns, axis=1).max() <= _WIDEST_FACET
    else:
        unrolled = places[facets]
        unrolled[..., 0] = radius * turns
        unrolled[..., 1] = 0
        size = np.linalg.norm(normals_of(unrolled), axis=1).sum()
        is_round = has_enough_places or abs(size / curved_size - 1) < _AREA_TOLERANCE
    if not is_round:
        return None
    if 2 * np.pi - gaps.max() < _LEAST_OF_BORE:
        return Round("radius", radius)
    return Round("diameter", 2 * radius)


def _along_likely_axes(places: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the points, turned so that they look most round along their third coordinate.

    The search starts from the first coordinate, in which the normals spread least. The facets of a
    short bore may lean so far that its axis is the last one.
    """
    for start in (places, places[:, ::-1]):
        fit = least_squares(_misses, np.zeros(2), args=(start,), max_nfev=_MOST_EVALUATIONS)
        yield _turned(fit.x, start)


def _turned(tilt: np.ndarray, places: np.ndarray) -> np.ndarray:
    axis = np.array([1, *tilt]) / np.linalg.norm([1, *tilt])
    across = np.cross(axis, [0, 0, 1]) / np.hypot(*axis[:2])
    return places @ np.column_stack([across, np.cross(axis, across), axis])


def _misses(tilt: np.ndarray, places: np.ndarray) -> np.ndarray:
    offsets, radius = _from_centre(_turned(tilt, places)[:, :2])
    return np.abs(offsets) / radius - 1


def _from_centre(places: np.ndarray) -> tuple[np.ndarray, float]:
    """Fit a circle. Return the points as complex numbers about its centre, and its radius."""
    # |x − c|² = r² is linear in c and in r² − |c|².
    matrix = np.column_stack([2 * places, np.ones(len(places))])
    centre = np.linalg.lstsq(matrix, (places**2).sum(axis=1), rcond=None)[0][:2]
    offsets = (places - centre) @ [1, 1j]
    return offsets, float(np.abs(offsets).mean())
