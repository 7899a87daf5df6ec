"""netgen's first mesh of a geometry: coarse, except where a curved wall is thin."""

import math
import re
import sys
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from netgen import geom2d, meshing, occ

from ..common.errors import InputError
from ..common.warning import warn
from .arrays import extent_of, format_point, quality, signed_volumes
from .cad import box_of, require_level
from .canonical import require_size
from .cutting import number_of
from .frames import UNCHANGED, Frame
from .guides import Guide, NetgenGuide
from .healing import healed_shapes
from .netgen_arrays import facet_records, topology_of
from .sizes import gains
from .thin_walls import thin_places
from .watching import watched

# The volume of a regular simplex with edges of length 1, by dimension.
_UNIT_CELL = {2: math.sqrt(3) / 4, 3: math.sqrt(2) / 12}
_COARSEST = {
    "curvaturesafety": 1,
    "segmentsperedge": 0.3,
    "grading": 0.7,
    "closeedgefac": 0.5,
    "optsteps3d": 3,
}
# In order. The empty one is netgen's default, with which a given maxh starts.
_SETTINGS: tuple[dict[str, float], ...] = (
    _COARSEST,
    _COARSEST | {"curvaturesafety": 1.5, "segmentsperedge": 0.5, "grading": 0.5, "closeedgefac": 1},
    {},
    {"curvaturesafety": 3, "segmentsperedge": 2, "closeedgefac": 3},
)
_THIN_ROUNDS = 4
# A surface with more facets than this is slow to mesh again.
_SMALL = 4000
# That is done only if its thin walls miss this share of the volume.
_WORTH_MESHING_AGAIN = 2e-3
# Once its edges are bent onto the geometry, a sound mesh of a body has its size to this share.
_MISFIT = 0.05
# A cell of a lower quality has no volume but for rounding.
_FLAT = 1e-11


class MeshingError(InputError):
    """netgen could not mesh a geometry that may be sound."""


def generate_healing(
    shape: occ.TopoDS_Shape, maxh: float | None, frame: Frame, coarse: bool = True
) -> meshing.Mesh:
    """Mesh an assembly's shape, or else a healed one.

    The names of a healed shape's faces hold their numbers, for `as_numbered`.
    """
    try:
        return generate(shape, maxh, frame, coarse)
    except MeshingError as error:
        failure = error
    for healed, loss in healed_shapes(shape):
        try:
            mesh = generate(healed, maxh, frame, coarse)
        except MeshingError as error:
            failure = error
            continue
        if loss:
            warn("domain", loss)
        return mesh
    raise failure


def generate(
    geometry: meshing.NetgenGeometry | occ.TopoDS_Shape,
    maxh: float | None,
    frame: Frame = UNCHANGED,
    coarse: bool = True,
) -> meshing.Mesh:
    """Mesh a netgen geometry or an OpenCASCADE shape.

    Messages give places in the coordinates that `frame` leads to. Without `coarse`, it starts from
    netgen's default settings. So does a geometry, which has mesh sizes of its own.
    """
    if isinstance(geometry, occ.TopoDS_Shape):
        geometry = occ.OCCGeometry(geometry, dim=3 if geometry.solids else 2)
    elif isinstance(geometry, occ.OCCGeometry):
        coarse = False
        if not geometry.solids:
            require_level(geometry.shape)
    else:
        # It has no volume that could be asked for.
        if maxh is not None:
            with watched():
                mesh = geometry.GenerateMesh()
            points = mesh.Coordinates()
            _require_room(mesh.dim, math.prod(np.ptp(points, axis=0)), maxh)
        dim = 2 if isinstance(geometry, geom2d.SplineGeometry) else 3
        settings = {} if maxh is None else {"maxh": maxh}
        mesh, _ = _resolving_walls(geometry, settings, dim, NetgenGuide)
        return mesh
    return first_that_works(
        geometry, maxh, sizes_of(geometry), 3 if geometry.solids else 2, frame, coarse
    )


def sizes_of(geometry: occ.OCCGeometry) -> list[float]:
    """Return the sizes of the geometry's solids, or its faces in 2D, as netgen numbers them."""
    return [abs(piece.mass) for piece in geometry.solids or geometry.faces]


def first_that_works(
    geometry: meshing.NetgenGeometry,
    maxh: float | None,
    sizes: list[float],
    dim: int,
    frame: Frame,
    coarse: bool,
    guide_of: Callable[[meshing.Mesh], Guide] = NetgenGuide,
) -> meshing.Mesh:
    """Try netgen's settings in turn, and return the first mesh whose bodies have these `sizes`."""
    if maxh is not None:
        _require_room(dim, sum(sizes), maxh)
    fault = ""
    for settings in _attempts(maxh, coarse):
        if len(sizes) > 1:  # It would resolve the gap between bodies that are apart.
            settings.pop("closeedgefac", None)
        mesh, complaint = _resolving_walls(geometry, settings, dim, guide_of)
        if len(facet_records(mesh)):
            fault = _fault(mesh, geometry, sizes, frame, guide_of)
        else:
            fault = _failing_face(geometry, dim, complaint, frame) or fault or "its faces"
        if not fault:
            return mesh
    raise MeshingError(
        f"netgen could not mesh {fault}, with any of our settings. Give a maxh, or repair it there."
    )


def _attempts(maxh: float | None, coarse: bool) -> Iterator[dict[str, float]]:
    ladder = _SETTINGS if coarse and maxh is None else (*_SETTINGS[2:], *_SETTINGS[1::-1])
    return (settings | ({} if maxh is None else {"maxh": maxh}) for settings in ladder)


def _require_room(dim: int, volume: float, maxh: float) -> None:
    require_size(volume / _UNIT_CELL[dim] / max(maxh**dim, sys.float_info.min), "maxh")


def _resolving_walls(
    geometry: meshing.NetgenGeometry,
    settings: dict[str, float],
    dim: int,
    guide_of: Callable[[meshing.Mesh], Guide],
) -> tuple[meshing.Mesh, str]:
    """The mesh, or as much of it as netgen could make, and netgen's last complaint.

    Thin walls are looked for on the surface, which costs little.
    """
    parameters = meshing.MeshingParameters()
    complaint = ""

    def attempt(**more: meshing.MeshingStep) -> meshing.Mesh | None:
        nonlocal complaint
        try:
            with watched():
                mesh = geometry.GenerateMesh(mp=parameters, **settings, **more)
        except meshing.NgException as error:
            complaint = str(error)
            return None
        mesh.SetGeometry(geometry)
        return mesh

    def restricted(mesh: meshing.Mesh, always: bool) -> bool:
        if not len(facet_records(mesh)):
            return False
        found = topology_of(mesh, UNCHANGED)
        points = found.points
        facets = found.facets
        spots, sizes, missed = thin_places(
            points, facets, *guide_of(mesh).bulges(points, facets, found.facet_parts)
        )
        enclosed = abs(
            signed_volumes(np.vstack([points, points[0]]), np.insert(facets, 0, -1, axis=1)).sum()
        )
        if not always and len(facets) > _SMALL and missed < _WORTH_MESHING_AGAIN * enclosed:
            return False
        in_space = np.pad(spots, [(0, 0), (0, 3 - dim)])
        for spot, size in zip(in_space.tolist(), sizes.tolist(), strict=True):
            parameters.RestrictH(*spot, size)
        return bool(len(spots))

    surface_only = {"perfstepsend": meshing.MeshingStep.MESHSURFACE} if dim == 3 else {}
    whole = attempt()
    if whole is not None and not restricted(whole, always=False):
        return whole, complaint
    rounds = 0
    surface = attempt(**surface_only)
    while surface and rounds < _THIN_ROUNDS and restricted(surface, always=whole is None):
        rounds += 1
        surface = attempt(**surface_only)
    last = attempt() if rounds or whole else None
    return last or whole or surface or meshing.Mesh(dim=dim), complaint


def _failing_face(
    geometry: meshing.NetgenGeometry, dim: int, complaint: str, frame: Frame
) -> str | None:
    """Describe the face that netgen's complaint names, or else the first that it cannot mesh."""
    if not isinstance(geometry, occ.OCCGeometry):
        return None
    faces = list(geometry.faces)
    named = re.search(r"\bface (\d+)", complaint, re.IGNORECASE)
    numbers = (
        [int(named[1])]
        if named
        else (k for k, face in enumerate(faces, start=1) if not _can_mesh(face))
    )
    number = next((number for number in numbers if 1 <= number <= len(faces)), None)
    if number is None:
        return None
    face = faces[number - 1]
    # The centre of a ring or a sliver may lie far from it.
    edge = max(face.edges, key=lambda edge: edge.mass)
    point = np.array([[*edge.Value(sum(edge.parameter_interval) / 2)][:dim]])
    place = format_point(frame.outward(point)[0], frame.scale * extent_of(box_of(geometry.shape)))
    return f"face {_as_in_file(geometry, number)}, which has an edge at {place}"


def _can_mesh(face: occ.TopoDS_Shape) -> bool:
    try:
        with watched():
            mesh = occ.OCCGeometry(face).GenerateMesh(
                **_COARSEST, perfstepsend=meshing.MeshingStep.MESHSURFACE
            )
    except meshing.NgException:
        return False
    return bool(len(mesh.Elements2D()))


def _as_in_file(geometry: meshing.NetgenGeometry, number: int) -> int:
    """The number that a face had before its shape was cut or healed."""
    if not isinstance(geometry, occ.OCCGeometry) or not geometry.solids:
        return number
    return number_of(geometry.faces[number - 1].name) or number


def _least_quality(points: np.ndarray, cells: np.ndarray) -> float:
    """Return the poorest cell's quality. netgen's sound tetrahedra have negative volumes."""
    signed = quality(points, cells)
    qualities = -signed if points.shape[1] == 3 else np.abs(signed)
    return float(qualities.min())


def _fault(
    mesh: meshing.Mesh,
    geometry: meshing.NetgenGeometry,
    sizes: list[float],
    frame: Frame,
    guide_of: Callable[[meshing.Mesh], Guide],
) -> str:
    """What is wrong with the mesh, as the object of "could not mesh"."""
    found = topology_of(mesh, UNCHANGED)
    points = found.points
    cells = found.cells
    facets = found.facets
    parts = found.facet_parts

    def place(point: Iterable[float]) -> str:
        return format_point(
            frame.outward(np.array([[*point][: mesh.dim]]))[0], frame.scale * extent_of(points)
        )

    if mesh.dim == 3 and isinstance(geometry, occ.OCCGeometry):
        faces = list(geometry.faces)
        for number in np.setdiff1d(np.arange(len(faces)) + 1, parts).tolist():
            if faces[number - 1].mass > 1e-9 * extent_of(points) ** 2:
                return f"face {_as_in_file(geometry, number)}, at {place(faces[number - 1].center)}"
    bulges = guide_of(mesh).bulges(points, facets, parts)
    meshed: np.ndarray = np.zeros(len(sizes) + 1)
    # netgen's tetrahedra are negatively oriented. It sometimes leaves a flat or an inverted one.
    if len(cells) and _least_quality(points, cells) > _FLAT:
        bent = np.abs(signed_volumes(points, cells)) + gains(points, cells, *bulges)
        meshed = np.bincount(found.cell_parts, bent, len(meshed))
    if len(meshed) == len(sizes) + 1 and (np.abs(meshed[1:] / sizes - 1) < _MISFIT).all():
        return ""
    spots, sizes_there, _ = thin_places(points, facets, *bulges)
    worst = (
        spots[sizes_there.argmin()]
        if len(spots)
        else points[facets[_poorest(points[facets])]].mean(axis=0)
    )
    number = parts[np.linalg.norm(points[facets].mean(axis=1) - worst, axis=1).argmin()]
    face = _as_in_file(geometry, int(number))
    return f"its inside, most likely because of face {face}, near {place(worst)}"


def _poorest(corners: np.ndarray) -> int:
    lengths = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
    return int((lengths.min(axis=1) ** 2 / lengths.max(axis=1)).argmin())
