"""The first mesh, from whatever the user gives as a domain."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from netgen import geom2d, meshing, occ

from ..domain import Domain, checked_maxh
from ..errors import InputError
from .arrays import FirstMesh
from .frames import Frame
from .mesher import framed, generate
from .polygons import polygon_mesh
from .readers import read_mesh
from .shapes import shape_mesh
from .vol import first_mesh_from_vol, to_vol

# An OCCGeometry may hold mesh sizes that its shape does not. Below this scale, netgen would lose its holes.
_TINY = 2.0**-8


def first_mesh(source: Any, maxh: float | None = None) -> FirstMesh:
    """`source` is a `Domain`, a shape's name, a path, or a netgen mesh, geometry or shape."""
    if isinstance(source, str | os.PathLike):
        is_name = isinstance(source, str) and not Path(source).suffix
        source = Domain(shape=str(source)) if is_name else Domain(file=Path(source))
    if isinstance(source, Domain):
        return _from_domain(source if maxh is None else replace(source, maxh=maxh))
    frame, maxh = Frame(), checked_maxh(maxh, "maxh")
    if isinstance(source, occ.OCCGeometry) and framed(source.shape)[1].scale < _TINY:
        source = source.shape
    if isinstance(source, occ.TopoDS_Shape):
        source, frame = framed(source)
    if isinstance(source, meshing.NetgenGeometry | occ.TopoDS_Shape):
        source = generate(source, maxh and maxh / frame.scale)
    elif not isinstance(source, meshing.Mesh):
        raise InputError(f"domain: expected a mesh, a geometry, a Domain or a path, not {source!r}.")
    elif maxh is not None:
        raise InputError("maxh: has no effect on a netgen mesh. Give its geometry instead.")
    geometry = source.GetGeometry()
    splines = geometry if isinstance(geometry, geom2d.SplineGeometry) else None
    return first_mesh_from_vol(to_vol(source), splines, frame=frame)


def _from_domain(domain: Domain) -> FirstMesh:
    if domain.file is not None:
        return read_mesh(Path(domain.file), domain.maxh)
    try:
        return FirstMesh(polygon_mesh(domain)) if domain.shape is None else shape_mesh(domain.shape, domain.maxh)
    except InputError as error:
        raise InputError(f"domain.{error}") from None
