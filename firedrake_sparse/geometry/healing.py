"""Changes to a CAD shape that netgen cannot mesh.

They keep its form, and its solids' and faces' numbers.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from netgen import meshing, occ

from .arrays import tree_of
from .cad import Shape, distinct, pieces_of, sides_of
from .cutting import keep_numbers, number_of

# Two edges of a face form a cusp if they leave a vertex within this angle, in degrees.
_CUSP = 2.0
# Both are split where the first of them ends, or has turned by this angle, as one of OpenCASCADE's
# chords may.
_TURN = 30.0
# An edge is left whole unless it is longer than that distance by this factor, so that no sliver
# remains.
_WORTH_SPLITTING = 1.3
# In the copy that we mesh, which is 16 to 32 across, smaller edges and narrower faces are removed.
_SLIVER = 1e-3
# A face that takes over a sliver moves, or grows, by less than this.
_SAME_FACE = 10 * _SLIVER
# Healing may change a solid's size by this share.
_SAME_SIZE = 1e-4
# An edge is measured as a polygon with so many corners.
_SAMPLES = 257


def healed_shapes(shape: Shape) -> Iterator[tuple[Shape, str | None]]:
    """Shapes to try instead, each with a warning if its faces are not all those of `shape`."""
    keep_numbers(shape)
    steps: tuple[Callable[[Shape], Shape | None], ...] = (_with_tangents_marked, _without_slivers)
    healed = shape
    for step in steps:
        try:
            # OpenCASCADE may also change the shape that it is given, against which the result is
            # checked.
            candidate = step(_copy(healed))
        except (occ.OCCException, meshing.NgException, RuntimeError):
            continue
        if candidate is not None and _has_same_pieces(candidate, shape):
            healed = candidate
            yield healed, _lost_sides(healed, shape)


def _copy(shape: Shape) -> Shape:
    return shape.Scale((0, 0, 0), 1)


def _with_tangents_marked(shape: Shape) -> Shape | None:
    """Mend what a hole that is tangent to a rim does to a mesh.

    The hole's edge lies on the rim's face, which may not know it, and whose facets then cut through
    the hole. And the face between them ends in a cusp, where the chords of its two edges cross
    unless they are about equally long.
    """
    edges = [_copy(edge) for edge in distinct(shape.edges) if edge.mass > _SLIVER]
    marked = _imprinted(shape, edges)
    points = [point for face in distinct(marked.faces) for point in _points_beside_cusps(face)]
    if points:
        return _imprinted(marked, [occ.Vertex(point) for point in points])
    return marked if len(marked.edges) > len(shape.edges) else None


def _imprinted(shape: Shape, marks: list[Shape]) -> Shape:
    return occ.Compound(pieces_of(occ.Glue([*pieces_of(shape), *marks])))


def _points_beside_cusps(face: Shape) -> Iterator[occ.Pnt]:
    """Where to split the edges of its cusps."""
    edges = [edge for edge in distinct(face.edges) if edge.mass > _SLIVER]
    arms = [_Arm(edge, backwards) for edge in edges for backwards in (False, True)]
    starts = np.array([arm.start for arm in arms]).reshape(-1, 3)
    for i, j in sorted(tree_of(starts).query_pairs(_SLIVER / 10)):
        if arms[i].direction @ arms[j].direction > np.cos(np.radians(_CUSP)):
            distance = min(arms[i].straight_length(), arms[j].straight_length())
            yield from (
                arm.point_at(distance)
                for arm in (arms[i], arms[j])
                if arm.length > _WORTH_SPLITTING * distance
            )


class _Arm:
    """An edge, as it leaves one of its ends."""

    def __init__(self, edge: Shape, backwards: bool) -> None:
        sign = -1 if backwards else 1
        self._edge = edge
        first, last = edge.parameter_interval
        self._parameters = np.linspace(first, last, _SAMPLES)[::sign]
        self.length = edge.mass
        self.start = np.array([*edge.Value(self._parameters[0])])
        vector = edge.Tangent(self._parameters[0])
        tangent = sign * np.array([vector.x, vector.y, vector.z])
        self.direction = tangent / (np.linalg.norm(tangent) or 1)

    def straight_length(self) -> float:
        """How far it goes before it has turned by `_TURN`."""
        steps, distances = self._polygon
        has_turned = steps @ self.direction < np.cos(np.radians(_TURN)) * np.diff(distances)
        return float(distances[has_turned.argmax() + 1]) if has_turned.any() else self.length

    def point_at(self, distance: float) -> occ.Pnt:
        return self._edge.Value(np.interp(distance, self._polygon[1], self._parameters))

    @cached_property
    def _polygon(self) -> tuple[np.ndarray, np.ndarray]:
        """The steps between its samples, and each sample's distance from the start."""
        steps = np.diff([[*self._edge.Value(parameter)] for parameter in self._parameters], axis=0)
        return steps, np.cumsum([0, *np.linalg.norm(steps, axis=1)])


def _without_slivers(shape: Shape) -> Shape | None:
    """OpenCASCADE's own healing.

    Sewing would merge solids that share a face, so an assembly is not sewn.
    """
    if not shape.solids:
        return None
    names = [face.name for face in sides_of(shape)]
    places = _places(shape)
    geometry = occ.OCCGeometry(shape)
    is_single = len(pieces_of(shape)) == 1
    geometry.Heal(_SLIVER, sewfaces=is_single, makesolids=is_single)
    healed = geometry.shape
    if not healed.solids:
        return None
    # The healed faces may have lost their names, and with them their numbers.
    distances, originals = tree_of(places).query(_places(healed))
    if distances.max() > _SAME_FACE or len(set(originals)) < len(originals):
        return None
    for face, original in zip(sides_of(healed), originals, strict=True):
        face.name = names[original]
    return healed


def _places(shape: Shape) -> np.ndarray:
    """Return each face's centre and the root of its area."""
    return np.array([[*face.center, abs(face.mass) ** 0.5] for face in sides_of(shape)])


def _has_same_pieces(healed: Shape, shape: Shape) -> bool:
    """Whether healing kept the solids, their order, their shared faces and the faces' numbers."""
    new = pieces_of(healed)
    old = pieces_of(shape)
    if len(new) != len(old) or bool(healed.solids) != bool(shape.solids):
        return False
    dim = 3 if shape.solids else 2
    for ours, theirs in zip(new, old, strict=True):
        shift = np.linalg.norm(np.subtract([*ours.center], [*theirs.center]))
        moved = shift / theirs.mass ** (1 / dim)
        if not max(abs(ours.mass / theirs.mass - 1), moved) < _SAME_SIZE:
            return False
    surfaces = [sum(side.mass for side in sides_of(each)) for each in (healed, shape)]
    old_names = {side.name for side in sides_of(shape)}
    return (
        abs(surfaces[0] / surfaces[1] - 1) < _SAME_SIZE
        and {side.name for side in sides_of(healed)} <= old_names
    )


def _lost_sides(healed: Shape, shape: Shape) -> str | None:
    kept = {side.name for side in sides_of(healed)}
    lost = sorted(
        {number_of(side.name) or 0 for side in sides_of(shape) if side.name not in kept} - {0}
    )
    if not lost:
        return None
    numbers = ", ".join(map(str, lost))
    return f"netgen could mesh it only without the sliver face(s) {numbers}, which are left out."
