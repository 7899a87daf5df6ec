"""Actuators of given shapes, each of which is driven by one number."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated

from .keys import Datum, Key, Number, Sign, Tags
from .scope import Scope
from .values import as_number, faults_of_place

MISFITS = ("squares", "worst")


@dataclass(frozen=True, kw_only=True)
class GivenActuator:
    """It fills a `region` or a `boundary`, or else the domain. Its total is what is sought."""

    region: Annotated[Tags, Key("the regions that it fills")] = None
    boundary: Annotated[Tags, Key("the sides on which it lies")] = None
    lower: Annotated[Number | None, Key("its least total")] = None
    upper: Annotated[Number | None, Key("its largest total")] = None
    profile: Annotated[Datum, Key("how its total is spread", sign=Sign.NOT_NEGATIVE)] = None


def bounds_of(name: str, actuator: GivenActuator, scope: Scope) -> tuple[float, float]:
    """Return the least and the largest total, which may be infinite."""

    def bound(key: str, otherwise: float) -> float:
        given = getattr(actuator, key)
        return otherwise if given is None else as_number(given, f"actuators.{name}.{key}", scope)

    return bound("lower", -math.inf), bound("upper", math.inf)


def faults_of_actuators(
    actuators: Mapping[str, GivenActuator], budget: float | None, scope: Scope
) -> Iterator[str]:
    """Yield a message for each fault that can be seen without a mesh."""
    least_spending = 0.0
    for name, actuator in actuators.items():
        key = f"actuators.{name}"
        yield from faults_of_place(key, actuator.region, actuator.boundary)
        lower, upper = bounds_of(name, actuator, scope)
        if lower > upper:
            yield f"{key}.lower: {lower:g} is greater than upper, {upper:g}."
        least_spending += max(lower, -upper, 0)
    if len({actuator.boundary is None for actuator in actuators.values()}) > 1:
        yield "actuators: must all lie in regions, or all on boundaries."
    if budget is not None and least_spending > budget:
        yield f"budget: is {budget:g}, but the actuators' bounds need at least {least_spending:g}."
