"""What `check` says of how a problem was understood: conditions, loads, sensors and data."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..common.parallel import total
from ..forms.terms import is_zero
from ..geometry.arrays import format_point
from ..inputs.scope import Derived
from ..model.data_lines import data_lines
from ..model.model import Model
from ..results.balance import source_total
from ..results.boundaries import Boundaries

# Longer lists are cut short.
_MOST_SIDES = 40
_MOST_FACES = 12
_MOST_SENSORS = 50


def model_lines(model: Model) -> Iterator[str]:
    """The sections that describe a model. It is collective."""
    boundaries = Boundaries(model)
    sections = {
        "Conditions": _conditions(boundaries),
        "Loads, as the totals that they bring in": _loads(model, boundaries),
        "Sensors": _sensors(model),
        "Parameters": _parameters(model),
        "Data": data_lines(model),
    }
    for title, section in sections.items():
        lines = list(section)
        if lines:
            yield from (f"\n{title}:", *lines)
    hidden = model.data.features.hidden_feature
    if hidden:
        yield (
            f"\nThe first mesh is far coarser than a feature of {hidden}. "
            "Refinement will resolve it."
        )


def _conditions(boundaries: Boundaries) -> Iterator[str]:
    rows = [["boundary", "faces", "meshed size", "true size", "condition"]]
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
    rows = []
    if model.problem.source is not None or model.exact is not None:
        rows.append(["source", f"{source_total(model):.6g}"])
    rows += [[load.name, f"{load.inflow:.6g}"] for load in model.loads]
    loads = [
        side.measure.restrict(side.load) for side in model.unloaded.sides if not is_zero(side.load)
    ]
    if loads:
        by_facet = boundaries.patch.integrals([sum(loads)], 0)[0]
        for side in boundaries.sides[:_MOST_SIDES]:
            inflow = total(model.spaces.comm, by_facet[side.facets])
            if inflow:
                rows.append([f"neumann on {side.name}", f"{inflow:.6g}"])
    yield from _aligned(rows)


def _sensors(model: Model) -> Iterator[str]:
    table = model.observations.point_table
    if not len(table):
        return
    rows = [["number", "place", "target", "weight"]]
    for number, (*point, target, weight) in enumerate(table[:_MOST_SENSORS], start=1):
        place = format_point(np.array(point), model.spaces.extent)
        rows.append([str(number), place, f"{target:.6g}", f"{weight:.6g}"])
    yield from _aligned(rows)
    others = table[_MOST_SENSORS:, -2]
    if len(others):
        span = f"from {others.min():.6g} to {others.max():.6g}"
        yield f"  and {len(others):,} more, with targets {span}."
    yield from (f"  {note}" for note in model.library.sensor_notes)


def _parameters(model: Model) -> Iterator[str]:
    for name, value in model.problem.scope.parameters.items():
        line = f"  {name} = {value:.10g}"
        yield f"{line} = {value.text}" if isinstance(value, Derived) else line


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  " + "  ".join(map(str.ljust, row, widths)).rstrip()
