"""The figures of a run's stages as one: the worst of each with its time, and their integrals."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..storage.summary import Extreme, Extremes, Flow, Margin, Misfit
from .over_cases import extremes_over, misfits_over, worst_margins


def extremes_in_time(by_stage: Sequence[Extremes], times: Sequence[float]) -> Extremes:
    timed = [
        Extremes(lowest=_at(each["lowest"], time), highest=_at(each["highest"], time))
        for each, time in zip(by_stage, times, strict=True)
    ]
    return extremes_over(timed)


def margins_in_time(by_stage: Sequence[Sequence[Margin]], times: Sequence[float]) -> list[Margin]:
    """For each limit, the stage that fails it most, or else has the least room."""
    found = []
    for stage, margin in worst_margins(by_stage):
        margin["time"] = float(times[stage])
        found.append(margin)
    return found


def misfits_in_time(
    by_stage: Sequence[Sequence[Misfit]], times: Sequence[float], weights: np.ndarray
) -> list[Misfit]:
    """A misfit for each observation, from those of the stages that are observed."""

    def timed(misfit: Misfit, time: float) -> Misfit:
        assert misfit.lowest and misfit.highest
        return replace(misfit, lowest=_at(misfit.lowest, time), highest=_at(misfit.highest, time))

    given = zip(by_stage, times, strict=True)
    return misfits_over([[timed(each, time) for each in own] for own, time in given], weights)


def balance_in_time(by_stage: Sequence[Sequence[Flow]], weights: np.ndarray) -> list[Flow]:
    """The last stage's entries, each with its energy. A term that is 0 has none at that stage."""
    entries: dict[tuple[str, str], Flow] = {}
    for flows, weight in zip(by_stage, weights, strict=True):
        for entry in entries.values():
            entry["inflow"] = 0.0
        for flow in flows:
            key = (flow["kind"], flow["name"])
            before = entries[key]["energy"] if key in entries else 0.0
            entries[key] = flow.copy()
            entries[key]["energy"] = before + float(weight) * flow["inflow"]
    return list(entries.values())


def _at(extreme: Extreme, time: float) -> Extreme:
    return Extreme(value=extreme["value"], at=extreme["at"], time=float(time))
