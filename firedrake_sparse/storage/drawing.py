"""actuators.dxf: the actuators' outlines on their plane, in true size."""

import io
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..inputs.units import Units
from .writing import write_text

# The corners of a polygon, in the plane's two coordinates.
Ring = list[list[float]]

_PART = "part"
# The codes that DXF has for units of length. It takes 0 for none.
_UNIT_CODES = {"m": 6, "mm": 4, "cm": 5, "in": 1, "ft": 2, "dm": 14, "um": 13, "km": 7, "yd": 10}
# The actuators' layers take DXF's first six colours in turn.
_COLOURS = 6


@dataclass(frozen=True)
class DrawnShape:
    """A circle of a `diameter`, or else what lies in an odd number of its `rings`.

    A catalogue shape has a `centre`. A rectangle has `sides`, and a bore a `depth`.
    """

    name: str = ""
    area: float = 0.0
    rings: list[Ring] = field(default_factory=list)
    centre: list[float] | None = None
    diameter: float | None = None
    sides: list[float] | None = None
    depth: float | None = None


@dataclass(frozen=True)
class Drawing:
    """`axes` names the plane's two coordinates, and `plane` says in words where it lies."""

    axes: list[str]
    plane: str
    part: list[Ring]
    shapes: list[DrawnShape]

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Drawing":
        shapes = [DrawnShape(**each) for each in record["shapes"]]
        return cls(record["axes"], record["plane"], record["part"], shapes)


def write_dxf(path: Path, drawing: Drawing, units: Units) -> None:
    """Write the part's outline, and each shape on a layer of its own name."""
    import ezdxf  # It is slow to load, and most runs draw nothing.
    from ezdxf import zoom

    document = ezdxf.new("R2010", units=_unit_code(units))
    space = document.modelspace()
    document.layers.add(_PART)
    for ring in drawing.part:
        space.add_lwpolyline(ring, close=True, dxfattribs={"layer": _PART})
    for index, shape in enumerate(drawing.shapes):
        document.layers.add(shape.name, color=1 + index % _COLOURS)
        on_layer = {"layer": shape.name}
        if shape.centre and shape.diameter:
            space.add_circle(shape.centre, shape.diameter / 2, dxfattribs=on_layer)
        for ring in shape.rings:
            space.add_lwpolyline(ring, close=True, dxfattribs=on_layer)
    zoom.extents(space, factor=1.1)
    text = io.StringIO()
    document.write(text)
    write_text(path, text.getvalue())


def _unit_code(units: Units) -> int:
    codes = (code for name, code in _UNIT_CODES.items() if units.length_factor(name) == 1)
    return next(codes, 0)
