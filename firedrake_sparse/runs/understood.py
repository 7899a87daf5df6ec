"""What `check` says of how a problem was understood: conditions, loads, sensors and data."""

from collections.abc import Iterator, Sequence

import numpy as np
from ufl.core.expr import Expr

from ..common.parallel import total
from ..forms.terms import is_zero
from ..geometry.arrays import format_point
from ..inputs.layout import order_of, zone_count
from ..inputs.load_cases import sharing_of
from ..inputs.problem import Problem
from ..inputs.scope import Derived
from ..inputs.time_tables import TIME
from ..inputs.transient import formulas_in_time, time_tables_of
from ..inputs.units import heading, with_unit
from ..inputs.values import as_tags
from ..model.data import Use
from ..model.data_lines import data_lines
from ..model.limits import SIGNS
from ..model.model import Model
from ..model.timeline import Timeline
from ..results.balance import source_total
from ..results.boundaries import Boundaries
from ..results.contacts import contact_lines
from ..results.extremes import range_of

# Longer lists are cut short.
_MOST_SIDES = 40
_MOST_FACES = 12
_MOST_SENSORS = 50


def model_lines(model: Model) -> Iterator[str]:
    """The sections that describe a model. It is collective."""
    slices = {f"in the case {name}": own for name, own in model.cases.items()} or {"": model}
    timeline = model.timeline
    if timeline is not None:
        slices = {"at the start": timeline.model_at(0.0), "at the end": timeline.stages[-1]}
    by_slice = list(map(_sections, slices.values()))
    for title, first in by_slice[0].items():
        if all(each[title] == first for each in by_slice):
            yield from (f"\n{title}:", *first) if first else ()
            continue
        for case, each in zip(slices, by_slice, strict=True):
            yield from (f"\n{title}, {case}:", *(each[title] or ["  none"]))
    if model.cases:
        yield from ("\nCases:", *_cases(model.problem))
    if timeline is not None:
        yield from ("\nTime:", *_time(timeline))
    hidden = model.hidden_feature
    if hidden:
        yield (
            f"\nThe first mesh is far coarser than a feature of {hidden}. "
            "Refinement will resolve it."
        )


def _sections(model: Model) -> dict[str, list[str]]:
    boundaries = Boundaries(model)
    sections = {
        "Conditions": _conditions(model, boundaries),
        "Loads, as the totals that they bring in": _loads(model, boundaries),
        "Actuators": _given_actuators(model),
        "Limits": _limits(model),
        "Probes": _probes(model),
        "Sensors": _sensors(model),
        "Parameters": _parameters(model),
        "Data": data_lines(model),
        "Contacts": contact_lines(model),
    }
    return {title: list(section) for title, section in sections.items()}


def _cases(problem: Problem) -> Iterator[str]:
    sharing = sharing_of(problem)
    weights = zip(problem.cases, sharing.weights, strict=True)
    yield from _aligned([["name", "weight"], *([name, f"{each:.6g}"] for name, each in weights)])
    if not problem.is_simulation:
        yield f"  The sparsity is {sharing.name}."


def _time(timeline: Timeline) -> Iterator[str]:
    problem = timeline.problem
    units = problem.units
    span = timeline.span

    def time(value: float) -> str:
        return with_unit(f"{value:g}", units.of_time)

    steps = f"{span.steps} equal steps" if span.steps else f"{len(timeline.steps)} steps at first"
    yield f"  From 0 to {time(span.end)}, in {steps}."
    start = "is the steady one with no control"
    if timeline.given_initial is not None:
        low, high = range_of(timeline.spaces.comm, timeline.given_initial)
        start = with_unit(f"goes from {low:.6g} to {high:.6g}", units.of_state)
    yield f"  At time 0, the {units.state_name} {start}."
    capacity = f"{total(timeline.spaces.comm, timeline.masses):.6g}"
    energy = with_unit(capacity, units.of_energy(timeline.spaces.dim))
    yield f"  The body stores {energy} for each unit of the {units.state_name}."
    changing = [key for key, _ in formulas_in_time(problem)]
    changing += [table.key for table in time_tables_of(problem)]
    if changing:
        yield f"  These change with time: {', '.join(dict.fromkeys(changing))}."
    if problem.has_misfit:
        when = "at the end"
        if span.observed:
            when = f"from {span.observed[0]:g} to {time(span.observed[1])}"
        yield f"  The misfit is taken {when}."
    if not problem.is_simulation:
        yield f"  The sparsity is {timeline.sharing.name}."


def layout_in_words(problem: Problem) -> str:
    """What `solve` will look for."""
    assert problem.layout is not None
    if problem.layout.zones is not None:
        return f"solve finds at most {zone_count(problem.layout, problem.scope)} zone(s)."
    order = order_of(problem.layout, problem.scope)
    footprint = order.footprint

    def lengths(*values: float) -> str:
        return with_unit(" × ".join(f"{value:g}" for value in values), problem.units.of_length)

    shape = f"rectangle(s) of {lengths(*footprint.sides)}"
    if footprint.length:
        shape = f"cylinder(s) of {lengths(footprint.diameter, footprint.length)}"
    elif footprint.diameter:
        shape = f"disc(s) of {lengths(footprint.diameter)} across"
    phrases = [f"solve places at most {order.count} {shape}"]
    phrases.append(f"each with a total from {order.lower:g} to {order.upper:g}")
    phrases += [f"{lengths(each)} clear of {tag}" for tag, each in order.clearance.items()]
    if order.spacing:
        phrases.append(f"{lengths(order.spacing)} apart")
    return f"{', '.join(phrases)}."


def _conditions(model: Model, boundaries: Boundaries) -> Iterator[str]:
    label = model.problem.units.of_size(model.spaces.dim - 1)
    headings = [heading("meshed size", label), heading("true size", label)]
    rows = [["boundary", "faces", *headings, "condition"]]
    for side in boundaries.sides[:_MOST_SIDES]:
        faces = ", ".join(map(str, side.faces[:_MOST_FACES]))
        if len(side.faces) > _MOST_FACES:
            faces += ", ..."
        sizes = [f"{side.size:.6g}", f"{side.geometry_size:.6g}"]
        rows.append([side.name, faces, *sizes, side.condition])
    yield from _aligned(rows)
    others = boundaries.sides[_MOST_SIDES:]
    if others:
        conditions = dict.fromkeys(side.condition for side in others)
        yield f"  and {len(others):,} more: {'; '.join(conditions)}"


def _loads(model: Model, boundaries: Boundaries) -> Iterator[str]:
    inflows = []
    if model.problem.source is not None or model.exact is not None:
        inflows.append(("source", source_total(model)))
    inflows += [(load.name, load.inflow) for load in model.loads]
    fluxes = list(_neumann_fluxes(model))
    if fluxes:
        by_facet = boundaries.patch.integrals([sum(fluxes)], 0)[0]
        for side in boundaries.sides[:_MOST_SIDES]:
            inflow = total(model.spaces.comm, by_facet[side.facets])
            if inflow:
                inflows.append((f"neumann on {side.name}", inflow))
    label = model.problem.units.of_total(model.spaces.dim)
    yield from _aligned([[name, with_unit(f"{inflow:.6g}", label)] for name, inflow in inflows])


def _neumann_fluxes(model: Model) -> Iterator[Expr]:
    """Each side's given flux, without what its convection adds to the load."""
    conditions = {f"boundary.{tag}": given for tag, given in model.problem.boundary.items()}
    for part in model.unloaded.sides:
        side = part.measure
        given = conditions.get(side.key)
        if given is None or given.convection is None:
            if not is_zero(part.load):
                yield side.restrict(part.load)
        elif given.neumann is not None:
            yield side.restrict(model.data(given.neumann, f"{side.key}.neumann", Use.LOAD, side))


def _probes(model: Model) -> Iterator[str]:
    probes = list(model.problem.probes.items())
    length = model.problem.units.of_length
    rows = [
        [name, with_unit(format_point(point, model.spaces.extent), length)]
        for name, point in probes[:_MOST_SENSORS]
    ]
    yield from _aligned(rows)
    if len(probes) > _MOST_SENSORS:
        yield f"  and {len(probes) - _MOST_SENSORS:,} more."


def _given_actuators(model: Model) -> Iterator[str]:
    shapes = model.shapes
    if shapes is None:
        return
    units = model.problem.units
    of_total = units.of_total(model.spaces.dim)
    of_size = units.of_size(model.patch.dim)
    sizes = shapes.integrals(np.ones(len(shapes.owners)))
    rows = [["name", heading("meshed size", of_size)]]
    rows[0] += [heading("least total", of_total), heading("largest total", of_total)]
    for name, *figures in zip(shapes.names, sizes, shapes.lower, shapes.upper, strict=True):
        rows.append([name, *(f"{figure:.6g}" for figure in figures)])
    yield from _aligned(rows)


def _limits(model: Model) -> Iterator[str]:
    bounds = model.limits.bounds
    label = model.problem.units.of_state
    rows = [["name", "where", heading("lower", label), heading("upper", label)]]
    for index, (name, limit) in enumerate(model.problem.limits.items()):
        place = "everywhere"
        for word, tags in (("in", limit.region), ("on", limit.boundary)):
            if tags is not None:
                place = f"{word} {', '.join(map(str, as_tags(tags)))}"
        rows.append([name, place])
        for sign in SIGNS.values():
            own = bounds.values[(bounds.owners == index) & (bounds.signs == sign)]
            low, high = range_of(model.spaces.comm, own)
            span = f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"
            rows[-1].append(span if low <= high else "none")
    if model.limits:
        yield from _aligned(rows)


def _sensors(model: Model) -> Iterator[str]:
    table = model.observations.point_table
    if not len(table):
        return
    units = model.problem.units
    headings = [heading("place", units.of_length), heading("target", units.of_state)]
    rows = [["number", *headings, "weight"]]
    for number, (*point, target, weight) in enumerate(table[:_MOST_SENSORS], start=1):
        place = format_point(np.array(point), model.spaces.extent)
        rows.append([str(number), place, f"{target:.6g}", f"{weight:.6g}"])
    yield from _aligned(rows)
    others = table[_MOST_SENSORS:, -2]
    if len(others):
        span = with_unit(f"from {others.min():.6g} to {others.max():.6g}", units.of_state)
        yield f"  and {len(others):,} more, with targets {span}."
    yield from (f"  {note}" for note in model.library.sensor_notes)


def _parameters(model: Model) -> Iterator[str]:
    for name, value in model.problem.scope.parameters.items():
        if name == TIME and model.is_instant:
            continue
        line = f"  {name} = {value:.10g}"
        yield f"{line} = {value.text}" if isinstance(value, Derived) else line


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  " + "  ".join(map(str.ljust, row, widths)).rstrip()
