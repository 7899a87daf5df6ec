"""The mesh from which a problem's loop starts."""

from contextlib import suppress

import firedrake as fd
from mpi4py import MPI

from ..common.errors import InputError
from ..common.parallel import from_root
from ..geometry.sheets import size_for_sheet
from ..geometry.sources import Source
from ..inputs.cad_units import implied_scale
from ..inputs.domain import CAD_SUFFIXES, Domain, format_of_source
from ..inputs.options import DEFAULT_MAX_DOFS, Options
from ..inputs.problem import Problem
from ..meshes.origins import origin
from ..meshes.refinement import make_mesh

# The surface of a thin part's first mesh may take this share of max_dofs.
_OF_LIMIT = 0.2


def first_mesh_for(
    problem: Problem,
    options: Options,
    domain: Source | fd.MeshGeometry,
    maxh: float | None = None,
    scale: float | None = None,
    contact: str | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> fd.MeshGeometry:
    """The domain's mesh in the problem's units, and open along its contacts.

    Unless the control is free, a thin CAD part with no `maxh` gets the one that it needs.
    """
    if scale is None:
        scale = implied_scale(domain, problem.units)

    def meshed(size: float | None) -> fd.MeshGeometry:
        return make_mesh(
            domain, maxh=size, scale=scale, contact=contact, contacts=problem.contacts, comm=comm
        )

    mesh = meshed(maxh)
    has_size = maxh is not None or (isinstance(domain, Domain) and domain.maxh is not None)
    if has_size or problem.has_free_control or format_of_source(domain) not in CAD_SUFFIXES:
        return mesh
    most_vertices = _OF_LIMIT * min(options.dof_limit, DEFAULT_MAX_DOFS)
    size = from_root(comm, lambda: size_for_sheet(origin(mesh).whole.first.arrays, most_vertices))
    if size is None:
        return mesh
    # The coarse mesh stays if the finer one cannot be made, or would leave no room to refine.
    with suppress(InputError):
        finer = meshed(size)
        if from_root(comm, lambda: len(origin(finer).whole.arrays.points)) <= options.dof_limit / 2:
            return finer
    return mesh
