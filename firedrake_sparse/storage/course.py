"""What a run in time has beside its fields: the steps, the schedule, and the curves."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NotRequired, TypedDict

from ..inputs.time_tables import STEP_COLUMNS
from .writing import write_csv


class Course(TypedDict):
    """`times` has the ends of the steps, from 0 on. The control may change at the `switches`.

    `schedule` has each actuator's total on each step. With all steps halved, the state would
    change by about `state_error`. `control_error` estimates what the periods miss of the control,
    in L². The next level takes the `next_times` and the `next_switches`.
    """

    times: list[float]
    switches: list[float]
    schedule: dict[str, list[float]]
    state_error: float
    control_error: float
    next_times: list[float]
    next_switches: list[float]


class Curves(TypedDict):
    """A value at each of the `times`. `rms` and `worst` have those of each misfit."""

    times: list[float]
    lowest: list[float]
    highest: list[float]
    probes: dict[str, list[float]]
    rms: dict[str, list[float]]
    worst: dict[str, list[float]]


class OneSchedule(TypedDict):
    """A free control's best result if each actuator keeps its shape, and has one schedule."""

    schedule: dict[str, list[float]]
    misfits: list[dict]
    limits: list[dict]
    highest: float
    left_out: int


class TimeSummary(TypedDict):
    """The entry `time` of summary.json."""

    end: float
    steps: int
    state_error: float
    schedule: dict[str, list[float]]
    curves: Curves
    one_schedule: NotRequired[OneSchedule]


def as_time_table(course: Course, name: str) -> dict[str, list[float]]:
    """Return an actuator's schedule as a problem file states it. A jump's time stands twice."""
    times: list[float] = []
    values: list[float] = []
    for (start, end), total in zip(
        pairwise(course["times"]), course["schedule"][name], strict=True
    ):
        if values and values[-1] == total:
            times[-1] = end
        else:
            times += [start, end]
            values += [total, total]
    return {"t": times, "value": values}


def write_schedule(
    path: Path, times: Sequence[float], schedule: Mapping[str, Sequence[float]]
) -> None:
    """Write a row for each step."""
    columns = dict(zip(STEP_COLUMNS, (times[:-1], times[1:]), strict=True))
    _write_columns(path, {**columns, **schedule})


def write_curves(path: Path, curves: Curves) -> None:
    """Write a row for each time."""
    columns = {"time": curves["times"], "lowest": curves["lowest"], "highest": curves["highest"]}
    groups = {"probes": curves["probes"], "rms": curves["rms"], "worst": curves["worst"]}
    for group, members in groups.items():
        columns |= {f"{group}.{name}": values for name, values in members.items()}
    _write_columns(path, columns)


def _write_columns(path: Path, columns: Mapping[str, Sequence[float]]) -> None:
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    write_csv(path, list(columns), rows)
