"""actuators.csv: a row for each connected piece of the control's support with one sign."""

from typing import NotRequired, TypedDict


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


COLUMNS = tuple(Actuator.__annotations__)
