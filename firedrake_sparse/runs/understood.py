"""What `check` says of how a problem was understood: its conditions, loads, sensors, parameters and data."""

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
    """It is collective."""
    boundaries = Boundaries(model)
    sections = {
        "Conditions": _conditions(boundaries),
        "Loads, as the totals that they bring in": _loads(model, boundaries),
        "Sensors": _sensors(model),
        "Parameters": _parameters(model),
        "Data": data_lines(model),
    }
    for title, section in sections.items():
        if lines := list(section):
            yield from (f"\n{title}:", *lines)
    if hidden := model.data.features.hidden_feature:
        yield f"\nThe first mesh is far coarser than a feature of {hidden}. Refinement will resolve it."


def _conditions(boundaries: Boundaries) -> Iterator[str]:
    rows = [["boundary", "faces", "meshed size", "true size", "condition"]]
    for side in boundaries.sides[:_MOST_SIDES]:
        faces = ", ".join(map(str, side.faces[:_MOST_FACES])) + ", ..." * (
            len(side.faces) > _MOST_FACES
        )
        rows.append(
            [side.name, faces, f"{side.size:.6g}", f"{side.geometry_size:.6g}", side.condition]
        )
    yield from _aligned(rows)
    if others := boundaries.sides[_MOST_SIDES:]:
        yield f"  and {len(others):,} more: {'; '.join(dict.fromkeys(side.condition for side in others))}"


def _loads(model: Model, boundaries: Boundaries) -> Iterator[str]:
    rows = []
    if model.problem.source is not None or model.exact is not None:
        rows.append(["source", f"{source_total(model):.6g}"])
    loads = [
        side.measure.restrict(side.load) for side in model.state.sides if not is_zero(side.load)
    ]
    if loads:
        by_facet = boundaries.patch.integrals([sum(loads)], 0)[0]
        for side in boundaries.sides[:_MOST_SIDES]:
            if inflow := total(model.spaces.comm, by_facet[side.facets]):
                rows.append([f"neumann on {side.name}", f"{inflow:.6g}"])
    yield from _aligned(rows)


def _sensors(model: Model) -> Iterator[str]:
    sensors = model.sensors
    if not sensors:
        return
    rows = [["number", "place", "target", "weight"]]
    for index, point in enumerate(sensors.points[:_MOST_SENSORS]):
        place = format_point(point, model.spaces.extent)
        rows.append(
            [
                str(index + 1),
                place,
                f"{sensors.targets[index]:.6g}",
                f"{sensors.weights[index]:.6g}",
            ]
        )
    yield from _aligned(rows)
    if len(others := sensors.targets[_MOST_SENSORS:]):
        yield f"  and {len(others):,} more, with targets from {np.min(others):.6g} to {np.max(others):.6g}."
    yield from (f"  {note}" for note in model.library.sensor_notes)


def _parameters(model: Model) -> Iterator[str]:
    for name, value in model.problem.scope.parameters.items():
        yield f"  {name} = {value:.10g}" + (
            f" = {value.text}" if isinstance(value, Derived) else ""
        )


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  " + "  ".join(map(str.ljust, row, widths)).rstrip()
