"""Where everything flows: the state equation tested with 1, term by term.

Each entry uses the quadrature that was solved with, and a Dirichlet side takes what the equation leaves over at its
vertices. So the entries add up to zero, to the solver's accuracy.
"""

from collections.abc import Iterator
from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl

from ..common.parallel import dot, total
from ..discretisation.gradients import basis_gradients
from ..discretisation.measures import Region
from ..discretisation.patches import Cells, Facets, Patch
from ..discretisation.spaces import function
from ..discretisation.vertices import sum_at_vertices
from ..forms.equation import outflow
from ..forms.terms import Jet, is_zero
from ..inputs.problem import NONLINEARITY
from ..inputs.values import as_tags
from ..meshes.internals import assemble_vector, cells_in
from ..meshes.refinement import sizes_of_bodies
from ..model.model import Model
from ..storage.summary import Flow
from .boundaries import Boundaries
from .conditions import datum_in_words
from .extremes import range_of


def balance_of(model: Model, state: fd.Function, control: np.ndarray) -> list[Flow]:
    """`control` has the control's linear projection at the corners of its simplices. Every rank gets the result."""
    boundaries = Boundaries(model)
    return [
        *_through_sides(model, boundaries, state, control),
        *_inside(model, state),
        _of_control(model, boundaries, state, control),
    ]


def source_total(model: Model) -> float:
    spaces = model.spaces
    return dot(
        spaces.comm, spaces.volumes, spaces.at_corners(model.loads.source.linear).mean(axis=0)
    )


def _through_sides(
    model: Model, boundaries: Boundaries, state: fd.Function, control: np.ndarray
) -> Iterator[Flow]:
    comm = model.spaces.comm
    patch = boundaries.patch
    inflows = np.zeros(len(patch.sizes))
    losses = [
        side.measure.restrict(loss)
        for side in model.state.sides
        if not is_zero(loss := outflow(side, state))
    ]
    if losses:
        inflows -= patch.integrals([sum(losses)], 0)[0]
    if model.state.held:
        inflows += _through_dirichlet(model, patch, state, control)
    values = patch.at_corners(state)
    for side in boundaries.sides:
        lowest, highest = range_of(comm, values[:, side.facets])
        yield Flow(
            name=side.name,
            kind="boundary",
            condition=side.condition,
            size=side.size,
            geometry_size=side.geometry_size,
            inflow=total(comm, inflows[side.facets]),
            lowest=lowest,
            highest=highest,
        )


def _through_dirichlet(
    model: Model, patch: Facets, state: fd.Function, control: np.ndarray
) -> np.ndarray:
    """By facet. Each takes its own cell's flux, and a share of what that leaves of the residual at its vertices.

    The first part matters where two sides meet, since their common vertices have one residual for both.
    """
    spaces = model.spaces
    test = fd.TestFunction(spaces.linear)
    form = sum((-load for load in model.state.side_loads(test)), model.state.form(state, test))
    source = Cells(spaces, Region(spaces.mesh)).load(spaces.at_corners(model.loads.source.linear))
    residual = assemble_vector(form) - source - model.patch.load(control)

    is_held = model.dirichlet.facets[patch.cells, patch.opposite]
    own = is_held * _conducted(model, patch, state)
    sizes = is_held * patch.sizes
    left_over = residual - sum_at_vertices(spaces, patch.corner_nodes, own / spaces.dim)
    around = sum_at_vertices(spaces, patch.corner_nodes, sizes)
    density = function(spaces.linear, left_over / np.where(around > 0, around, 1))
    return own + sizes * patch.at_corners(density).sum(axis=0)


def _conducted(model: Model, patch: Facets, state: fd.Function) -> np.ndarray:
    """∫ κ ∇y · n over each facet, from its own cell."""
    spaces = model.spaces
    cells = patch.cells
    gradients = basis_gradients(spaces.corner_points[:, cells])
    gradient = np.einsum("icd,ic->cd", gradients, spaces.at_corners(state)[:, cells])
    matrices = model.coefficients.conduction
    if matrices is None:
        flux = model.coefficients.conductivity[cells, None] * gradient
    else:
        flux = np.einsum("cde,ce->cd", matrices[cells], gradient)
    # The opposite corner's basis function falls towards the facet, by 1 over the cell's height.
    normals = (
        -spaces.dim * spaces.volumes[cells, None] * gradients[patch.opposite, np.arange(len(cells))]
    )
    return (flux * normals).sum(axis=1)


def _inside(model: Model, state: fd.Function) -> Iterator[Flow]:
    problem = model.problem
    spaces = model.spaces
    inside = model.state.inside
    test = fd.TestFunction(spaces.linear)
    lowest, highest = range_of(spaces.comm, state.dat.data_ro)
    geometry_size = _true_size(model, Cells(spaces, Region(spaces.mesh)))

    def entry(name: str, condition: str, inflow: float) -> Flow:
        return Flow(
            name=name,
            kind="load" if name == "source" else "term",
            condition=condition,
            size=spaces.volume,
            geometry_size=geometry_size,
            inflow=inflow,
            lowest=lowest,
            highest=highest,
        )

    given_source = 0 if problem.source is None else problem.source
    source = "what exact needs" if problem.exact else datum_in_words(given_source, problem.scope)
    yield entry("source", f"gains {source}", source_total(model))
    for term in inside.terms:
        if not is_zero(term(Jet.of(state)).sink):
            alone = replace(inside, terms=(term,), load=ufl.zero(), nonlinearity=None)
            given = datum_in_words(getattr(problem, term.name), problem.scope)
            condition = (
                f"carries by {given}"
                if term.coefficient.ufl_shape
                else f"loses {given} per unit of state"
            )
            yield entry(
                term.name, condition, -total(spaces.comm, assemble_vector(alone.form(state, test)))
            )
    if inside.nonlinearity is not None:
        lost = total(
            spaces.comm,
            assemble_vector(inside.nonlinear_integral(inside.nonlinearity(state) * test)),
        )
        yield entry(
            NONLINEARITY, f"loses {datum_in_words(problem.nonlinearity, problem.scope)}", -lost
        )


def _of_control(
    model: Model, boundaries: Boundaries, state: fd.Function, control: np.ndarray
) -> Flow:
    problem = model.problem
    patch = model.patch
    comm = model.spaces.comm
    acts = slice(None) if patch.acts is None else patch.acts > 0
    lowest, highest = range_of(comm, patch.at_corners(state)[:, acts])
    condition = "acts anywhere"
    for word, tags in (("on", problem.control_boundary), ("in", problem.control_region)):
        if tags is not None:
            condition = f"acts {word} {', '.join(map(str, as_tags(tags)))}"
    return Flow(
        name="control",
        kind="control",
        condition=condition,
        size=total(comm, patch.sizes[acts]),
        geometry_size=boundaries.true_size_of(patch)
        if isinstance(patch, Facets)
        else _true_size(model, patch),
        inflow=dot(comm, patch.sizes, control.mean(axis=0)),
        lowest=lowest,
        highest=highest,
    )


def _true_size(model: Model, patch: Patch) -> float:
    """The size that the geometry has where the patch acts."""
    spaces = model.spaces
    sizes = patch.sizes if patch.acts is None else patch.sizes * patch.acts
    factors = np.ones(spaces.cell_count)
    for body in sizes_of_bodies(spaces.mesh):
        factors[cells_in(spaces.mesh, [body.region])[: spaces.cell_count]] = (
            body.geometry / body.meshed
        )
    return dot(spaces.comm, sizes, factors)
