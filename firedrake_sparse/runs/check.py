"""`firedrake-sparse check`: validate a problem on its first mesh, and describe it."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import firedrake as fd
import numpy as np

from ..common.errors import SolverError
from ..common.parallel import anywhere, on_root
from ..common.stack import entry_point
from ..common.warning import issue
from ..geometry.arrays import (
    FirstMesh,
    Group,
    MeshArrays,
    bodies_of,
    bounding_box,
    extent_of,
    format_point,
    normals_of,
    signed_volumes,
)
from ..inputs.problem import region_tables
from ..inputs.settings import Settings
from ..loop.adaptivity import Loop
from ..meshes.origins import origin
from ..meshes.refinement import make_mesh
from ..model.model import Model
from ..reports.view import write_view
from ..results.doubts import doubts_about_model
from ..solvers.system import system
from .understood import model_lines

# A list is cut after this many rows, but never among those that the problem names.
_MOST_ROWS = 20


@entry_point
def validate(settings: Settings, mesh: fd.MeshGeometry | None = None) -> Model:
    return Loop(settings.problem, settings.options).check(mesh or make_mesh(settings.domain))


@entry_point
def describe(settings: Settings, view: Path | None = None) -> str:
    """The description, whole on rank 0. The `view` is written first, since it helps to mend a wrong boundary."""
    mesh = make_mesh(settings.domain)
    if view is not None:
        on_root(mesh.comm, lambda: write_view(view, origin(mesh).whole.first, settings.problem))
    model = validate(settings, mesh)
    scheme = settings.options.scheme
    issue(doubts_about_model(model), mesh.comm.rank)
    beta = None
    with system(model, scheme, "direct", None) as discrete:
        ndof = discrete.scheme.ndof
        with suppress(SolverError):
            beta = discrete.vanishing_beta()
    cells = model.spaces.total_cells
    lines = [
        f"The problem is valid. First mesh: {model.spaces.dim}D, {cells:,} cells, {ndof:,} Ndof with {scheme}."
    ]
    if whole := origin(mesh).on_root:
        lines += [domain_line(whole.arrays), *_tables(whole.first, settings)]
    lines += [*model_lines(model), "", *_beta_lines(model, beta)]
    return "\n".join(lines)


def _beta_lines(model: Model, beta: float | None) -> Iterator[str]:
    """`beta` is that from which the control vanishes, if it is known."""
    problem = model.problem
    lower, upper = model.kinks.corner_bounds
    is_forced = np.any(lower is not None and lower > 0) or np.any(upper is not None and upper < 0)
    if anywhere(model.spaces.comm, is_forced):
        yield "The control vanishes for no beta, because the bounds exclude 0."
    elif beta is None:
        yield "No beta is known to make the control vanish: without one, no stable state was found."
    elif math.isinf(beta):
        yield "The control vanishes for no beta, because beta_weight is 0 in places."
    else:
        price = (
            f"the budget of {problem.budget:g} decides beta"
            if problem.budget
            else f"beta is {problem.beta:g}"
        )
        yield f"On this mesh the control vanishes for beta >= {beta:.10g}; {price}."
        if model.sensors and model.sensitivity is None:
            yield "The adjoint is infinite at a sensor, so where the control reaches one, refinement raises that."


def domain_line(mesh: MeshArrays) -> str:
    bodies = bodies_of(mesh).max() + 1
    return f"Domain: {bodies} {'body' if bodies == 1 else 'bodies'}, with a bounding box {bounding_box(mesh.points)}."


def _tables(first: FirstMesh, settings: Settings) -> Iterator[str]:
    mesh, problem, domain = first.arrays, settings.problem, settings.domain
    measures, extent = ["length", "area", "volume"][mesh.dim - 2 :], extent_of(mesh.points)
    coefficients = [tag for table in region_tables(problem).values() for tag in table]
    corners = mesh.points[mesh.facets]
    cells = (
        mesh.cell_parts,
        np.abs(signed_volumes(mesh.points, mesh.cells)),
        mesh.points[mesh.cells].mean(axis=1),
    )
    facets = mesh.facet_parts, np.linalg.norm(normals_of(corners), axis=1), corners.mean(axis=1)
    for title, heads, groups, named, (parts, sizes, centres) in (
        ("Regions", ("cells", measures[1]), mesh.regions, [*domain.regions, *coefficients], cells),
        (
            "Boundaries",
            ("facets", measures[0]),
            mesh.boundaries,
            [*domain.boundaries, *problem.boundary],
            facets,
        ),
    ):
        own, others = _named_first(
            [group for group in groups if not group.fault], set(map(str, named))
        )
        shown = own + others[: max(_MOST_ROWS - len(own), 0)]
        rows = [(str(group.number), group.name, np.isin(parts, group.parts)) for group in shown]
        if (rest := ~np.isin(parts, [part for group in groups for part in group.parts])).any():
            rows.append(("", "(untagged)", rest))
        width = max(4, *(len(name) for _, name, _ in rows))
        yield f"\n{title}:\n  number  {'name':{width}}  {heads[0]:>9}  {heads[1]:11}  centre"
        for number, name, members in rows:
            centre = format_point(
                np.average(centres[members], axis=0, weights=sizes[members]), extent
            )
            yield f"  {number:>6}  {name:{width}}  {members.sum():9,}  {sizes[members].sum():<11.6g}  {centre}"
        if hidden := len(own) + len(others) - len(shown):
            yield f"  and {hidden:,} more. --view FILE.html shows every face."
    if first.colours:
        yield "\nColours: " + ", ".join(
            f"{code} on {len(faces)} face(s)" for code, faces in first.colours.items()
        )


def _named_first(groups: list[Group], named: set[str]) -> tuple[list[Group], list[Group]]:
    """Those that the problem names, and the rest, in which names come before bare numbers."""
    own = [group for group in groups if {group.name, str(group.number)} & named]
    others = [group for group in groups if not {group.name, str(group.number)} & named]
    return own, others if len(groups) <= _MOST_ROWS else sorted(
        others, key=lambda group: not group.name
    )
