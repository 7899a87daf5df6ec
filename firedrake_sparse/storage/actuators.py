"""actuators.csv: a row for each connected piece of the control's support with one sign."""

from collections.abc import Collection, Mapping
from typing import Any, NotRequired, TypedDict, cast


class Actuator(TypedDict):
    """A row of actuators.csv, in the order of the columns. What is along z is None in 2D.

    `x`, `y` and `z` are the centre, which for a ring is not on it, as the point is. The rows of a
    run that 0.2.0 stored end with the `region`.
    """

    number: int
    x: float
    y: float
    z: float | None
    size: float
    total: float
    peak: float
    saturated: float
    region: str
    name: NotRequired[str]
    point_x: NotRequired[float]
    point_y: NotRequired[float]
    point_z: NotRequired[float | None]
    extent_x: NotRequired[float]
    extent_y: NotRequired[float]
    extent_z: NotRequired[float | None]
    energy: NotRequired[float]


_TOTAL_IN = "total_"
DECIDING = "deciding_case"
# Only a run in time has this column.
ENERGY = "energy"
COLUMNS = tuple(name for name in Actuator.__annotations__ if name != ENERGY)
# Totals that agree to so many digits are tied, and the first of their cases decides.
_DIGITS = 6


def columns_for(cases: Collection[str], has_time: bool) -> tuple[str, ...]:
    """Return the columns. With cases or in time, `total` is the rating."""
    if has_time:
        return (*COLUMNS, ENERGY)
    return (*COLUMNS, *(_TOTAL_IN + name for name in cases), DECIDING) if cases else COLUMNS


def with_cases(row: Actuator, totals: Mapping[str, float]) -> Actuator:
    """Return the row with its total in each case, and the case in which that is largest."""
    if not totals:
        return row
    largest = max(map(abs, totals.values()))
    deciding = max(totals, key=lambda name: round(abs(totals[name]) / (largest or 1), _DIGITS))
    added = {_TOTAL_IN + name: float(total) for name, total in totals.items()}
    return cast(Actuator, {**row, **added, DECIDING: deciding if largest else ""})


def totals_by_case(row: Mapping[str, Any]) -> dict[str, float]:
    """Return an actuator's total in each case. It is empty if the problem has none."""
    return {key.removeprefix(_TOTAL_IN): row[key] for key in row if key.startswith(_TOTAL_IN)}
