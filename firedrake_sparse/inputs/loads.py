"""Known totals that enter the body."""

from dataclasses import dataclass
from typing import Annotated

from .keys import Key, Number, Tags


@dataclass(frozen=True, kw_only=True)
class Load:
    """A `total`, spread evenly over a `region` or a `boundary`, or else over the whole domain."""

    region: Annotated[Tags, Key("the regions that it fills")] = None
    boundary: Annotated[Tags, Key("the sides through which it enters")] = None
    total: Annotated[Number, Key("what it brings in")]
