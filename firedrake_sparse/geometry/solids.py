"""Which parts of a CAD assembly's mesh belong to which of its solids."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import Group, components


@dataclass(frozen=True)
class Solids:
    """What a CAD assembly knows of its mesh, whose gaps it has checked or closed as shapes.

    `bodies` has a number for each part of the cells. Solids that overlap are one body.
    """

    regions: tuple[Group, ...]
    bodies: tuple[int, ...]
    nearly_touch: bool

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Solids":
        regions = tuple(map(Group.from_record, record["regions"]))
        return cls(regions, tuple(record["bodies"]), record["nearly_touch"])


def bodies_of_parts(solids: tuple[Group, ...], part_count: int) -> np.ndarray:
    """A number for each cell part, counted from 1.

    Parts that lie in one of these solids have the same.
    """
    links = np.array([(solid.parts[0], part) for solid in solids for part in solid.parts])
    return components(part_count + 1, *links.T)[1:]
