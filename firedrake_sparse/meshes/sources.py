"""The first mesh, from whatever the user gives as a domain."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from netgen import geom2d, meshing, occ

from ..domain import Domain, checked_maxh
from ..errors import InputError
from .arrays import FirstMesh
from .mesher import generate
from .polygons import polygon_mesh
from .readers import read_mesh
from .shapes import shape_mesh
from .vol import first_mesh_from_vol, to_vol


def first_mesh(source: Any, maxh: float | None = None) -> FirstMesh:
    """`source` is a `Domain`, a shape's name, a path, or a netgen mesh, geometry or shape."""
    if isinstance(source, str | os.PathLike):
        is_name = isinstance(source, str) and not Path(source).suffix
        source = Domain(shape=str(source)) if is_name else Domain(file=Path(source))
    if isinstance(source, Domain):
        return _from_domain(source if maxh is None else replace(source, maxh=maxh))
    if isinstance(source, meshing.NetgenGeometry | occ.TopoDS_Shape):
        source = generate(source, checked_maxh(maxh, "maxh"))
    elif not isinstance(source, meshing.Mesh):
        raise InputError(f"domain: expected a mesh, a geometry, a Domain or a path, not {source!r}.")
    elif maxh is not None:
        raise InputError("maxh: has no effect on a netgen mesh. Give its geometry instead.")
    geometry = source.GetGeometry()
    return first_mesh_from_vol(to_vol(source), geometry if isinstance(geometry, geom2d.SplineGeometry) else None)


def _from_domain(domain: Domain) -> FirstMesh:
    if domain.file is not None:
        return read_mesh(Path(domain.file), domain.maxh)
    try:
        return FirstMesh(polygon_mesh(domain)) if domain.shape is None else shape_mesh(domain.shape, domain.maxh)
    except InputError as error:
        raise InputError(f"domain.{error}") from None
