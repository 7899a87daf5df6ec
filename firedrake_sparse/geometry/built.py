"""A polygon or a built-in shape into which shapes are cut. It is then meshed as a CAD part is."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..common.errors import InputError
from ..inputs.domain import SHAPES, Domain
from .arrays import FirstMesh, Group, MeshArrays
from .canonical import Tagged, assemble_mesh
from .cutting import Cuts, as_numbered, with_cuts
from .generating import MeshingError, generate_healing
from .polygons import polygon_assembly
from .shapes import shape_assembly
from .vol import first_mesh_from_vol, to_vol


def cut_mesh(domain: Domain, cuts: Cuts, scale: float) -> FirstMesh:
    """The mesh before it is scaled. The domain's `maxh` is in those coordinates too."""
    if domain.shape is None:
        assembly = polygon_assembly(domain)
        maxh = domain.maxh or float(np.ptp(np.asarray(domain.polygon, float), axis=0).max()) / 4
    else:
        assembly = shape_assembly(domain.shape)
        maxh = domain.maxh or SHAPES[domain.shape].maxh
    assembly = with_cuts(assembly, cuts, scale)
    frame = assembly.frame
    try:
        mesh = generate_healing(assembly.shape, maxh / frame.scale, frame.scaled(scale))
    except MeshingError as error:
        raise InputError(f"{'regions' if cuts.regions else 'boundaries'}: {error}") from None
    first = first_mesh_from_vol(to_vol(mesh), frame=frame)
    arrays = replace(
        first.arrays,
        regions=assembly.solids.regions,
        boundaries=as_numbered(first.arrays.boundaries),
    )
    if not domain.has_flat_faces or cuts.are_curved(arrays.dim):
        return replace(first, arrays=arrays)
    return FirstMesh(_without_geometry(arrays))


def _without_geometry(mesh: MeshArrays) -> MeshArrays:
    """A mesh that has no curve to follow needs only its tags."""
    cells = _tagged(mesh.cells, mesh.cell_parts, mesh.regions)
    facets = _tagged(mesh.facets, mesh.facet_parts, mesh.boundaries)
    return assemble_mesh(mesh.points, cells, facets)


def _tagged(simplices: np.ndarray, parts: np.ndarray, groups: Sequence[Group]) -> Tagged:
    members = [simplices, *(simplices[np.isin(parts, group.parts)] for group in groups)]
    numbers = np.repeat([0, *(group.number for group in groups)], list(map(len, members)))
    return Tagged(np.concatenate(members), numbers, {group.number: group.name for group in groups})
