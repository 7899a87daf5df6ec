"""Joints between regions, across which the state jumps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from .keys import Datum, Key, Sign, in_file
from .values import Tag

_Pair = Annotated[Sequence[Tag], in_file(list[object])]


@dataclass(frozen=True, kw_only=True)
class Contact:
    """The flux across the face `between` two regions is `conductance` times the state's jump."""

    between: Annotated[_Pair, Key("the two regions")]
    conductance: Annotated[Datum, Key("the flux for each unit of the jump", sign=Sign.POSITIVE)]


def is_pair_of_regions(between: object) -> bool:
    """Return whether this lists two different names or numbers."""
    if not isinstance(between, list | tuple) or len(between) != 2:
        return False
    # The exact type is tested, since a bool is an int too.
    return all(type(tag) in (str, int) for tag in between) and between[0] != between[1]
