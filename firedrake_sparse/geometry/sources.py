"""The first mesh, from whatever the user gives as a domain."""

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

from netgen import geom2d, meshing, occ

from ..common.errors import InputError
from ..common.warning import SparseWarning
from ..inputs.domain import Domain, checked_contact, checked_length
from ..inputs.primitives import Primitive
from .arrays import FirstMesh
from .built import cut_mesh
from .cad import CadPart, assemble, box_of
from .contact import warn_of_idle_contact
from .cutting import NO_CUTS, Cuts
from .finishing import placed, placed_assembly, scaled, true_to_geometry
from .frames import Frame
from .generating import MeshingError, generate, generate_healing
from .polygons import polygon_mesh
from .selection import imprints_of, with_names
from .shapes import shape_mesh
from .vol import first_mesh_from_vol, to_vol

# An OCCGeometry may hold mesh sizes that its shape does not. Below this scale, netgen would lose
# its holes.
_TINY = 2.0**-8


NetgenSource: TypeAlias = meshing.Mesh | meshing.NetgenGeometry | occ.TopoDS_Shape
Source: TypeAlias = Domain | str | os.PathLike | NetgenSource


def first_mesh(
    source: Source,
    maxh: float | None = None,
    scale: float | None = None,
    contact: str | None = None,
) -> FirstMesh:
    """Mesh a `Domain`, a shape's name, a path, or a netgen mesh, geometry or shape."""
    source = as_domain(source)
    if isinstance(source, Domain):
        domain = overridden(source, maxh, scale, contact)
        return with_names(_from_domain(domain, _cuts_of(domain)), domain)
    if not isinstance(source, NetgenSource):
        raise InputError(
            f"domain: expected a mesh, a geometry, a Domain or a path, not {source!r}."
        )
    if isinstance(source, meshing.Mesh) and maxh is not None:
        raise InputError("maxh: has no effect on a netgen mesh. Give its geometry instead.")
    maxh = checked_length(maxh, "maxh")
    scale = checked_length(scale, "scale")
    contact = checked_contact(contact, "contact")
    try:
        return _from_netgen(source, maxh and maxh / (scale or 1), scale, contact)
    except InputError as error:
        raise InputError(f"domain: {error}") from None


def as_domain(source: Source) -> Domain | NetgenSource:
    """Make a `Domain` of a shape's name or a path."""
    if not isinstance(source, str | os.PathLike):
        return source
    is_name = isinstance(source, str) and not Path(source).suffix
    return Domain(shape=str(source)) if is_name else Domain(file=Path(source))


def overridden(
    domain: Domain, maxh: float | None, scale: float | None, contact: str | None
) -> Domain:
    """The domain with those of these keys that are given."""
    return replace(
        domain,
        maxh=domain.maxh if maxh is None else maxh,
        scale=domain.scale if scale is None else scale,
        contact=domain.contact if contact is None else contact,
    )


def from_netgen_mesh(mesh: meshing.Mesh) -> FirstMesh:
    geometry = mesh.GetGeometry()
    return first_mesh_from_vol(
        to_vol(mesh), geometry if isinstance(geometry, geom2d.SplineGeometry) else None
    )


def _from_netgen(
    source: NetgenSource, maxh: float | None, scale: float | None, contact: str | None
) -> FirstMesh:
    if isinstance(source, meshing.Mesh):
        return placed(true_to_geometry(from_netgen_mesh(source)), scale, contact)
    if isinstance(source, occ.TopoDS_Shape):
        return _from_shape(source, maxh, scale, contact)
    is_cad = isinstance(source, occ.OCCGeometry)
    if is_cad and (contact == "joined" or Frame.around(*box_of(source.shape)).scale < _TINY):
        return _from_shape(source.shape, maxh, scale, contact)
    try:
        mesh = generate(source, maxh)
    except MeshingError:  # Only a CAD geometry raises it, and only a shape can be healed.
        return _from_shape(source.shape, maxh, scale, contact)
    has_solids = not isinstance(source, geom2d.SplineGeometry)
    return placed(from_netgen_mesh(mesh), scale, contact, has_solids)


def _from_shape(
    shape: occ.TopoDS_Shape, maxh: float | None, scale: float | None, contact: str | None
) -> FirstMesh:
    assembly = assemble([CadPart(shape)], contact, scale or 1)
    frame = assembly.frame
    mesh = generate_healing(assembly.shape, maxh and maxh / frame.scale, frame.scaled(scale or 1))
    return placed_assembly(
        first_mesh_from_vol(to_vol(mesh), frame=frame), scale, contact, assembly.solids
    )


def _cuts_of(domain: Domain) -> Cuts:
    """The shapes to cut. A part of a face needs a mesh without them, to find that face in."""
    if not domain.can_be_cut:
        return NO_CUTS
    regions = {
        name: choice
        for name, choice in domain.region_choices().items()
        if isinstance(choice, Primitive)
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SparseWarning)  # The mesh with the cuts repeats them.
        return Cuts(regions, imprints_of(domain, lambda: _from_domain(domain, NO_CUTS)))


def _from_domain(domain: Domain, cuts: Cuts) -> FirstMesh:
    if domain.file is not None:
        from .readers import read_mesh  # meshio is slow to import.

        return read_mesh(domain, cuts)
    scale = domain.scale or 1
    own = replace(domain, maxh=domain.maxh and domain.maxh / scale)
    try:
        if cuts:
            first = cut_mesh(own, cuts, scale)
        elif own.shape is None:
            first = FirstMesh(polygon_mesh(own))
        else:
            first = shape_mesh(own.shape, own.maxh)
    except InputError as error:
        raise InputError(f"domain.{str(error).removeprefix('domain.')}") from None
    if domain.contact is not None:
        warn_of_idle_contact(domain.contact, first.arrays)
    return scaled(first, domain.scale)
