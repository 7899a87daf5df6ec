"""actuators.csv: a row for each connected piece of the control's support with one sign."""

from typing import TypedDict


class Actuator(TypedDict):
    """A row of actuators.csv, in the order of the columns. `z` is None in 2D."""

    number: int
    x: float
    y: float
    z: float | None
    size: float
    total: float
    peak: float
    saturated: float
    region: str


COLUMNS = tuple(Actuator.__annotations__)
