"""What `check` says of a problem's fields."""

from collections.abc import Iterator

from ..data.sources import Source
from ..data.tables.stated_units import temperature_in
from ..geometry.arrays import bounding_box
from ..inputs.units import Units, with_unit
from .model import Model

# A share that is printed as 100.0%.
_ALL = 0.9995


def data_lines(model: Model) -> list[str]:
    """The lines under the heading "Data:", or none if there is no field. It is collective."""
    mesh = model.spaces.mesh
    named = {
        name: model.library.source(given, f"data.{name}", mesh)
        for name, given in model.problem.data.items()
    }
    # A field may also be given as a datum itself, and then goes by that datum's key.
    others = [
        each
        for each in model.library.sources
        if not any(each is source for source in named.values())
    ]
    sources = [*named.items(), *((source.key, source) for source in others)]
    units = model.problem.units
    return [line for name, source in sources for line in _lines_of(name, source, units)]


def _lines_of(name: str, source: Source, units: Units) -> Iterator[str]:
    found = source.interpolant
    low, high = found.span
    values = f"{found.count:,} values from {low:.6g} to {high:.6g}"
    if units.is_temperature:
        values = with_unit(values, temperature_in(found.value_unit) or "")
    box = with_unit(bounding_box(found.box), units.of_length)
    yield f"  {name}: {values}, at points {box}."
    for note in source.notes:
        yield f"    {note}"
    rest = "the nearest value" if source.takes_nearest else f"{source.outside:g}"
    for use, covered in source.uses.items():
        ending = "." if covered.share > _ALL else f", and where there are none it takes {rest}."
        yield f"    They cover {covered.share:.1%} of the place where {use} is used{ending}"
        for note in covered.notes:
            yield f"      {note}"
    if not source.uses:
        yield "    No key uses them."
