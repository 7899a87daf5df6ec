"""A CAD file's names and colours, as they pass from the reader's process to the mesher's.

The two read the file with different releases of OpenCASCADE, which need not order its shapes alike.
So a label finds its solid, face or edge by place and form.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Label:
    """The names and the colour of the solid, face or edge of this dimension and `signature`.

    `name` is the shape's own, and `part_names` are those of its part and its instance. `colour` is
    "#rrggbb". A later label's colour covers an earlier one's.
    """

    dim: int
    signature: tuple[float, ...]
    name: str | None = None
    part_names: tuple[str, ...] = ()
    colour: str | None = None

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Label":
        return cls(
            record["dim"],
            tuple(record["signature"]),
            record["name"],
            tuple(record["part_names"]),
            record["colour"],
        )


def signature(
    dim: int, mass: float, centre: Iterable[float], inertia: Iterable[float]
) -> tuple[float, ...]:
    """Lengths that tell shapes apart: a size, the centre, and the matrix of inertia.

    The matrix tells two equal bores apart that cross in their middles. All are 0 for a shape
    without size.
    """
    size = abs(mass) ** (1 / dim)
    moments = list(inertia)
    # The trace is twice the mass times the square of the radius of gyration.
    scale = abs(mass * sum(moments[::4])) ** 0.5
    if not scale:
        return (0.0,) * 13
    return (size, *centre, *(moment / scale * (1 if mass > 0 else -1) for moment in moments))
