"""Where the centres of catalogue shapes may lie."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np
import shapely

from ..common.errors import InputError, unknown
from ..inputs.layout import Order
from .site import Site, outer_facets, polygons_of, rings_of

# Shapes keep this share of their width from edges and from each other. Less could not be meshed.
_LEAST_GAP = 0.05
# Places are rounded to the largest power of ten that is at most this share of the width.
_FINEST = 1 / 200
# A quarter of a circle is drawn with so many chords, which are moved out until they hold it.
_CHORDS = 8
_AROUND_CIRCLE = 1 / math.cos(math.pi / 4 / _CHORDS)
# About so many places are tried for a new shape. They come from a grid of at most the second.
_CANDIDATES = 1500
_LARGEST_GRID = 100_000
# A place may lie beyond a wall by this share of the rounding step.
_SLACK = 1e-3
# A piece of an outline that is this share of its coordinates is only rounding.
_ROUNDING = 1e-12


class Room:
    """`centres` is the area in which one shape keeps all its distances, even once it is rounded."""

    def __init__(self, site: Site, order: Order) -> None:
        footprint = order.footprint
        self._site = site
        self._footprint = footprint
        self._gap = _LEAST_GAP * footprint.width
        self.digits = -math.floor(math.log10(_FINEST * footprint.width) + 1e-9)
        self._step = 10.0**-self.digits
        # Two shapes are apart if their offset is this far outside a rectangle of twice their sides.
        self._apart = footprint.diameter + max(order.spacing, self._gap) + 2 * self._step
        self.centres = site.ground
        for pieces, distance, cause in self._obstacles(order):
            self.centres = self.centres.difference(self.swept(pieces, distance + self._step))
            if not self.centres.area:
                raise InputError(f"layout.shape: fits nowhere, {cause}.")
        self.centres = shapely.orient_polygons(shapely.MultiPolygon(polygons_of(self.centres)))
        self._walls = segments_of(self.centres)

    def swept(self, pieces: np.ndarray, distance: float) -> shapely.Geometry:
        """The centres at which a shape comes within a distance of the pieces' convex hulls."""
        corners = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) * self._footprint.sides / 2
        points = (pieces[:, :, None] + corners).reshape(len(pieces), 4 * pieces.shape[1], 2)
        hulls = shapely.convex_hull(shapely.linestrings(points))
        reach = (self._footprint.diameter / 2 + distance) * _AROUND_CIRCLE
        return shapely.union_all(shapely.buffer(hulls, reach, quad_segs=_CHORDS))

    def covered(self) -> shapely.Geometry:
        """All that some shape could cover."""
        return self.centres.union(self.swept(self._walls, self._step))

    def candidates(self) -> np.ndarray:
        """Centres that are spread over the area, and along its outline."""
        low, high = np.reshape(self.centres.bounds, (2, 2))
        by_area = self.centres.area / _CANDIDATES
        spacing = math.sqrt(max(by_area, np.prod(high - low) / _LARGEST_GRID))
        spacing = max(spacing, self._footprint.width / 4, self.centres.length / _CANDIDATES)
        xs, ys = (np.arange(a + spacing / 2, b, spacing) for a, b in zip(low, high, strict=True))
        grid = np.reshape(np.meshgrid(xs, ys), (2, -1)).T
        inside = grid[shapely.contains_xy(self.centres, *grid.T)]
        outline = shapely.get_coordinates(self.centres.segmentize(spacing))
        _, spread = np.unique((2 * (outline - low) / spacing).round(), axis=0, return_index=True)
        return np.concatenate([inside, outline[spread]])

    def are_clear(self, places: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """Whether a shape at each of the places keeps its distance from those at the centres."""
        gaps = self._beyond_sides(places[:, None] - centres)
        return (np.linalg.norm(gaps, axis=2) >= self._apart).all(axis=1)

    def constraints(self, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A and b, so that any moves m with A m ≤ b keep all distances. m = 0 is among them."""
        rows = []
        limits = []
        for index, centre in enumerate(centres):
            for towards, distance in self._walls_around(centre):
                rows.append(np.zeros(centres.shape))
                rows[-1][index] = towards
                limits.append(distance)
        for first, second in combinations(range(len(centres)), 2):
            gap = self._beyond_sides(centres[second] - centres[first])
            distance = float(np.linalg.norm(gap))
            rows.append(np.zeros(centres.shape))
            rows[-1][first] = gap / distance
            rows[-1][second] = -gap / distance
            limits.append(distance - self._apart)
        return np.reshape(rows, (len(rows), -1)), np.maximum(limits, 0)

    def allows(self, centres: np.ndarray) -> bool:
        """Whether shapes at these centres keep all their distances."""
        slack = 100 * _SLACK * self._step
        first, second = np.triu_indices(len(centres), 1)
        gaps = np.linalg.norm(self._beyond_sides(centres[first] - centres[second]), axis=1)
        is_inside = shapely.dwithin(self.centres, shapely.points(centres), slack)
        return bool(is_inside.all() and (gaps >= self._apart - slack).all())

    def walls_left(self, centres: np.ndarray) -> np.ndarray:
        """How thick the part is beside a bore at each centre, where it is thinnest."""
        site = self._site
        length = self._footprint.length
        pieces = self._shadows(self._sides_of(site.mesh.cells), site.blur, length)
        hulls = shapely.convex_hull(shapely.linestrings(pieces))
        distances = shapely.distance(shapely.points(centres)[:, None], hulls)
        return distances.min(axis=1) - self._footprint.diameter / 2

    def _sides_of(self, cells: np.ndarray) -> np.ndarray:
        """Their outer facets, but for those at which a bore ends exactly."""
        site = self._site
        facets, _ = outer_facets(cells)
        depths = site.local(site.mesh.points[facets])[..., 2]
        return facets[(np.abs(depths - self._footprint.length) > site.blur).any(axis=1)]

    def _beyond_sides(self, offsets: np.ndarray) -> np.ndarray:
        sides = np.array(self._footprint.sides)
        return offsets - offsets.clip(-sides, sides)

    def _walls_around(self, centre: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
        """The direction and the distance of each side of a convex polygon within the area.

        Each side touches the nearest piece of the outline that the earlier ones have not cut off.
        """
        slack = _SLACK * self._step
        walls = self._walls - centre
        while len(walls):
            along = walls[:, 1] - walls[:, 0]
            shares = -(walls[:, 0] * along).sum(axis=1) / (along**2).sum(axis=1)
            nearest = walls[:, 0] + shares.clip(0, 1)[:, None] * along
            distances = np.linalg.norm(nearest, axis=1)
            index = distances.argmin()
            # The area lies to the left of each wall.
            outward = along[index, ::-1] * [1, -1]
            is_touching = distances[index] <= 100 * slack
            towards = outward if is_touching else nearest[index]
            towards = towards / np.linalg.norm(towards)
            distance = float(nearest[index] @ towards)
            yield towards, distance
            remains = (walls @ towards).min(axis=1) < distance - slack
            remains[index] = False
            walls = walls[remains]

    def _obstacles(self, order: Order) -> Iterator[tuple[np.ndarray, float, str]]:
        """Convex pieces in the plane, the distance to keep from them, and that cause in words."""
        site = self._site
        length = self._footprint.length
        gap = self._gap
        width, height = np.ptp(np.reshape(site.ground.bounds, (2, 2)), axis=0)
        cause = (
            f"since the allowed place, which spans {width:.4g} × {height:.4g}, is too narrow for "
            f"it and a margin of {gap:.3g}"
        )
        yield segments_of(site.ground), gap, cause
        if length:
            walls = self._sides_of(site.simplices)
            cause = f"since it would leave the allowed place within its length of {length:g}"
            yield self._shadows(walls, site.blur, length + gap), gap, cause
        elif site.mesh.opening is not None:
            banks = site.mesh.facets[site.mesh.opening.banks > 0]
            yield self._shadows(banks, -site.blur, site.blur), gap, "since it may cross no contact"
        for tag, clearance in order.clearance.items():
            reach = max(clearance, gap)
            depth = reach - site.blur
            pieces = self._shadows(self._named(tag), -depth, length + depth)
            yield pieces, reach, f"if it is to keep {reach:g} clear of {tag}"

    def _named(self, tag: str | int) -> np.ndarray:
        key = f"layout.clearance.{tag}"
        names = self._site.names
        kinds = [kind for kind in names.tags if names.numbers(kind, tag)]
        if not kinds:
            known = dict.fromkeys(name for tags in names.tags.values() for _, name in tags if name)
            raise InputError(f"{key}: {unknown('boundary or region', tag, known)}")
        if len(kinds) > 1:
            raise InputError(f"{key}: is both a region and a boundary. Give one another name.")
        return self._site.tagged(kinds[0], tag, key)

    def _shadows(self, simplices: np.ndarray, top: float, bottom: float) -> np.ndarray:
        """Points in the plane whose hulls cover what lies between two depths of each simplex."""
        points = self._site.local(self._site.hull_points(simplices))
        depths = points[..., 2]
        points = points[(depths.max(axis=1) >= top) & (depths.min(axis=1) <= bottom)]
        # Each point slides towards each other one, until it is between those depths.
        starts = points[:, :, None]
        steps = points[:, None] - starts
        needed = starts[..., 2].clip(top, bottom) - starts[..., 2]
        shares = needed / np.where(steps[..., 2] == 0, np.inf, steps[..., 2])
        arrives = (needed == 0) | ((shares > 0) & (shares <= 1))
        pairs = (len(points), points.shape[1] ** 2)
        slid = (starts + shares[..., None] * steps)[..., :2].reshape(*pairs, 2)
        arrives = arrives.reshape(pairs)
        stand_ins = slid[np.arange(len(slid)), arrives.argmax(axis=1)]
        return np.where(arrives[..., None], slid, stand_ins[:, None])


def segments_of(area: shapely.Geometry) -> np.ndarray:
    """The two ends of each straight piece of an area's outline that is long enough to point."""
    rings = map(np.array, rings_of(area))
    segments = np.concatenate([np.stack([ring, np.roll(ring, -1, axis=0)], 1) for ring in rings])
    return segments[np.ptp(segments, axis=1).max(axis=1) > _ROUNDING * np.abs(segments).max()]
