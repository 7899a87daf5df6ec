"""Where everything flows: the state equation tested with 1, term by term.

Each entry uses the quadrature that was solved with, and a Dirichlet side takes what the equation
leaves over at its vertices. So the entries add up to zero, to the solver's accuracy.
"""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
import ufl

from ..common.parallel import dot, total
from ..discretisation.measures import Region
from ..discretisation.patches import CellPatch, FacetPatch, Patch
from ..discretisation.spaces import function
from ..discretisation.vertices import sum_at_vertices
from ..forms.equation import EquationPart, outflow
from ..forms.terms import Jet, is_zero
from ..geometry.simplices import barycentric_gradients
from ..inputs.entries import NONLINEARITY
from ..inputs.keys import Tags
from ..inputs.values import as_tags
from ..meshes.internals import assemble_vector
from ..meshes.measuring import true_size_of
from ..model.known_loads import KnownLoad
from ..model.model import Model
from ..storage.summary import Flow
from .boundaries import Boundaries
from .conditions import datum_in_words, loss_in_words, quantity_in_words
from .contacts import contact_flows
from .extremes import range_of

# The name of the entry for what the capacity holds.
STORED = "stored"


def balance_of(model: Model, state: fd.Function, control: np.ndarray) -> list[Flow]:
    """All flows into the body. It is collective, and every rank gets them.

    `control` has the control's linear projection at the corners of its simplices.
    """
    boundaries = Boundaries(model)
    flows = [
        *_through_sides(model, boundaries, state, control),
        *contact_flows(model, state),
        *_inside(model, state),
        *(_of_load(model, boundaries, state, load) for load in model.loads),
    ]
    if not model.problem.is_simulation:
        flows.append(_of_control(model, boundaries, state, control))
    if model.storing is not None:
        everywhere = CellPatch(model.spaces, Region(model.spaces.mesh))
        released = total(model.spaces.comm, model.storing.released)
        condition = "is taken up by the capacity, or given back"
        flows.append(
            _flow_in(everywhere, model, boundaries, state, STORED, "term", condition, released)
        )
    return flows


def source_total(model: Model) -> float:
    """The integral of the source, without the loads."""
    if model.problem.source is None and model.exact is None:
        return 0.0
    spaces = model.spaces
    whole = dot(spaces.comm, spaces.volumes, spaces.at_corners(model.source.linear).mean(axis=0))
    return whole - sum(load.inflow for load in model.loads if load.place.is_distributed)


def _through_sides(
    model: Model, boundaries: Boundaries, state: fd.Function, control: np.ndarray
) -> Iterator[Flow]:
    comm = model.spaces.comm
    patch = boundaries.patch
    inflows = np.zeros(len(patch.sizes))
    outflows = [(side.measure, outflow(side, state)) for side in model.unloaded.sides]
    losses = [side.restrict(loss) for side, loss in outflows if not is_zero(loss)]
    if losses:
        inflows -= patch.integrals([sum(losses)], 0)[0]
    if model.state.dirichlet:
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
    model: Model, patch: FacetPatch, state: fd.Function, control: np.ndarray
) -> np.ndarray:
    """The flow through each Dirichlet facet.

    Each takes its own cell's flux, and a share of what that leaves of the residual at its vertices.
    The first part matters where two sides meet, since their common vertices have one residual.
    """
    spaces = model.spaces
    test = fd.TestFunction(spaces.linear)
    form = sum((-load for load in model.state.side_loads(test)), model.state.form(state, test))
    source = CellPatch(spaces, Region(spaces.mesh)).load(spaces.at_corners(model.source.linear))
    residual = assemble_vector(form) - source - model.patch.load(control)
    if model.storing is not None:
        residual -= model.storing.released

    is_dirichlet = model.dirichlet.facets[patch.cells, patch.opposite]
    own = is_dirichlet * _conducted(model, patch, state)
    sizes = is_dirichlet * patch.sizes
    left_over = residual - sum_at_vertices(spaces, patch.corner_nodes, own / spaces.dim)
    around = sum_at_vertices(spaces, patch.corner_nodes, sizes)
    density = function(spaces.linear, left_over / np.where(around > 0, around, 1))
    return own + sizes * patch.at_corners(density).sum(axis=0)


def _conducted(model: Model, patch: FacetPatch, state: fd.Function) -> np.ndarray:
    """∫ κ ∇y · n over each facet, from its own cell."""
    spaces = model.spaces
    cells = patch.cells
    gradients = barycentric_gradients(spaces.corner_points[:, cells].swapaxes(0, 1))
    gradient = np.einsum("cid,ic->cd", gradients, spaces.at_corners(state)[:, cells])
    matrices = model.coefficients.conduction
    if matrices is None:
        flux = model.coefficients.conductivity[cells, None] * gradient
    else:
        flux = np.einsum("cde,ce->cd", matrices[cells], gradient)
    # The opposite corner's basis function falls towards the facet, by 1 over the cell's height.
    opposite = gradients[np.arange(len(cells)), patch.opposite]
    normals = -spaces.dim * spaces.volumes[cells, None] * opposite
    return (flux * normals).sum(axis=1)


def _inside(model: Model, state: fd.Function) -> Iterator[Flow]:
    problem = model.problem
    spaces = model.spaces
    inside = model.state.inside
    test = fd.TestFunction(spaces.linear)
    lowest, highest = range_of(spaces.comm, state.dat.data_ro)
    geometry_size = true_size_of(spaces.mesh, spaces.volumes)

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

    def lost_by(form: fd.Form) -> float:
        return total(spaces.comm, assemble_vector(form))

    given_source = 0 if problem.source is None else problem.source
    of_source = problem.units.of_density(spaces.dim, is_distributed=True)
    source = quantity_in_words(given_source, problem.scope, of_source)
    if problem.exact:
        source = "what exact needs"
    yield entry("source", f"gains {source}", source_total(model))
    for term in inside.terms:
        if not is_zero(term(Jet.of(state)).sink):
            alone = EquationPart(inside.measure, (term,), ufl.zero())
            datum = getattr(problem, term.name)
            is_drift = bool(term.coefficient.ufl_shape)
            if is_drift:
                condition = f"carries by {datum_in_words(datum, problem.scope)}"
            else:
                condition = loss_in_words(datum, problem.scope, problem.units, is_distributed=True)
            yield entry(term.name, condition, -lost_by(alone.form(state, test)))
    if inside.nonlinearity is not None:
        form = inside.nonlinear_integral(inside.nonlinearity(state) * test)
        given = quantity_in_words(problem.nonlinearity, problem.scope, of_source)
        yield entry(NONLINEARITY, f"loses {given}", -lost_by(form))


def _of_load(model: Model, boundaries: Boundaries, state: fd.Function, load: KnownLoad) -> Flow:
    tags = load.given.region if load.place.is_distributed else load.given.boundary
    condition = f"is spread {_place_in_words(load.patch, tags) or 'over the whole domain'}"
    return _flow_in(load.patch, model, boundaries, state, load.name, "load", condition, load.inflow)


def _of_control(
    model: Model, boundaries: Boundaries, state: fd.Function, control: np.ndarray
) -> Flow:
    patch = model.patch
    condition = f"acts {_place_in_words(patch, model.control_tags) or 'anywhere'}"
    if model.shapes is not None:
        condition = f"acts through {len(model.shapes)} given actuator(s)"
    inflow = dot(model.spaces.comm, patch.sizes, control.mean(axis=0))
    return _flow_in(patch, model, boundaries, state, "control", "control", condition, inflow)


def _place_in_words(patch: Patch, tags: Tags) -> str | None:
    if tags is None:
        return None
    preposition = "in" if patch.place.is_distributed else "on"
    return f"{preposition} {', '.join(map(str, as_tags(tags)))}"


def _flow_in(
    patch: Patch,
    model: Model,
    boundaries: Boundaries,
    state: fd.Function,
    name: str,
    kind: str,
    condition: str,
    inflow: float,
) -> Flow:
    """The entry of something that acts in a patch."""
    comm = model.spaces.comm
    lowest, highest = range_of(comm, patch.at_corners(state)[:, patch.acting])
    if patch.place.is_distributed:
        geometry_size = true_size_of(model.spaces.mesh, patch.acting_sizes)
    else:
        geometry_size = boundaries.true_size_of(patch)
    return Flow(
        name=name,
        kind=kind,
        condition=condition,
        size=total(comm, patch.acting_sizes),
        geometry_size=geometry_size,
        inflow=inflow,
        lowest=lowest,
        highest=highest,
    )
