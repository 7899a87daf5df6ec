"""The loop of a layout. Its shapes are found first, and are then given actuators."""

from collections.abc import Callable

import firedrake as fd
from mpi4py import MPI

from ..common.errors import InputError
from ..common.parallel import from_root, on_root
from ..common.progress import activity
from ..common.warning import issue, muted
from ..geometry.sheets import size_for_vertices
from ..geometry.sources import Source, as_domain
from ..inputs.domain import Domain
from ..inputs.entries import region_tags
from ..inputs.layout import order_of
from ..inputs.options import Options
from ..inputs.primitives import Primitive
from ..inputs.problem import Problem
from ..layouts.designing import designed, require_room
from ..meshes.origins import names_of, origin
from ..model.model import Model
from ..results.doubts import doubts_about_model
from ..solvers.inverses import STIFFNESS
from ..solvers.petsc_options import COUPLED, inserted
from ..solvers.solve import checked_model
from ..storage.design import Design
from .first_mesh import first_mesh_for

# The search's mesh has about so many vertices, unless its cells would then be smaller than this
# share of a shape's width.
_SEARCH_VERTICES = 8000
_OF_WIDTH = 0.2
# Scotch's ordering depends on what the process has factorised before, and rounding could then tip
# the search's choices. Approximate minimum fill does not.
_FIXED_ORDERING = {f"{prefix}mat_mumps_icntl_7": 2 for prefix in (STIFFNESS, COUPLED)}


def cuttable(domain: Source | fd.MeshGeometry) -> Domain:
    """The domain of a layout, into which shapes can be cut."""
    found = as_domain(domain)
    if not isinstance(found, Domain) or not found.can_be_cut:
        raise InputError(
            "layout: needs a STEP, IGES or BREP file, a polygon or a built-in shape, since its "
            "shapes are cut into the domain. In a mesh, name regions or sides as [actuators]."
        )
    return found


def check_layout(model: Model, domain: Source | fd.MeshGeometry) -> None:
    """Refuse what can be seen to be wrong with a layout on a mesh without it. It is collective."""
    problem = model.problem
    mesh = model.spaces.mesh
    choices = cuttable(domain).region_choices()
    # Regions that are cut are numbered before those that list others.
    listing = {name for name, choice in choices.items() if not isinstance(choice, Primitive)}
    used = set(map(str, region_tags(problem)))
    for number, name in names_of(mesh).tags["region"]:
        if name in listing and str(number) in used:
            raise InputError(f"layout: may renumber region {number}. Call it {name!r} instead.")
    on_root(mesh.comm, lambda: require_room(origin(mesh).whole, problem))


def design_for(
    problem: Problem,
    options: Options,
    domain: Domain,
    should_stop: Callable[[], bool],
    comm: MPI.Comm,
    tell: Callable[[str], None],
) -> Design:
    """Search on rank 0 alone, so that the result does not depend on the number of ranks.

    `should_stop` must not be collective. `tell` is given a line for whoever waits.
    """
    with muted():  # The mesh with the shapes repeats them.
        uncut = first_mesh_for(problem, options, domain, comm=comm)
        # All ranks take part in reading the data, which the search then shares.
        coarse = checked_model(problem, uncut, options.solver)
    check_layout(coarse, domain)
    issue(
        [each for each in doubts_about_model(coarse) if each.code == "default_skipped"], comm.rank
    )

    tell("Searching for the layout. That can take minutes, and a stopped search starts anew.")

    def search() -> Design:
        size = _search_size(coarse, domain)
        with muted(), activity("meshing for the layout's search"):
            mesh = first_mesh_for(problem, options, domain, maxh=size, comm=MPI.COMM_SELF)
        with activity("searching for the layout"), inserted(_FIXED_ORDERING, override=True):
            return designed(checked_model(problem, mesh, "direct", coarse), should_stop)

    return from_root(comm, search)


def _search_size(coarse: Model, domain: Domain) -> float:
    problem = coarse.problem
    assert problem.layout is not None
    size = size_for_vertices(origin(coarse.spaces.mesh).whole.first.arrays, _SEARCH_VERTICES)
    if problem.layout.zones is None:
        size = max(size, _OF_WIDTH * order_of(problem.layout, problem.scope).footprint.width)
    return min(size, domain.maxh or size)
