"""The figures of several cases as one: the worst of each, and the weighted root mean square."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..storage.summary import Extreme, Extremes, Margin, Misfit


def extremes_over(by_case: Sequence[Extremes]) -> Extremes:
    return Extremes(
        lowest=min((each["lowest"] for each in by_case), key=_value),
        highest=max((each["highest"] for each in by_case), key=_value),
    )


def margins_over(by_case: Mapping[str, Sequence[Margin]]) -> list[Margin]:
    """For each limit, the case that fails it most, or else has the least room."""
    found = []
    for index, margin in worst_margins(list(by_case.values())):
        margin["case"] = list(by_case)[index]
        found.append(margin)
    return found


def worst_margins(by_slice: Sequence[Sequence[Margin]]) -> Iterator[tuple[int, Margin]]:
    """For each limit, the index of the slice that decides it, and its margin over all slices."""
    for margins in zip(*by_slice, strict=True):
        ranks = [(each["met"], each["margin"]) for each in margins]
        index = ranks.index(min(ranks))
        worst = margins[index].copy()
        worst["lowest"] = min(each["lowest"] for each in margins)
        worst["highest"] = max(each["highest"] for each in margins)
        yield index, worst


def misfits_over(by_case: Sequence[Sequence[Misfit]], weights: np.ndarray) -> list[Misfit]:
    """A misfit for each observation."""
    return [_misfit_over(each, weights) for each in zip(*by_case, strict=True)]


def rms_over(by_case: ArrayLike, weights: np.ndarray) -> float:
    """The root of the weighted mean of the cases' squares."""
    return math.hypot(*(np.sqrt(weights / weights.sum()) * np.asarray(by_case)))


def _misfit_over(misfits: Sequence[Misfit], weights: np.ndarray) -> Misfit:
    before = [(each.uncontrolled_rms, each.uncontrolled_worst) for each in misfits]
    rms_before, worst_before = np.array(before, float).T
    is_known = not np.isnan(rms_before).any()
    return Misfit(
        where=misfits[0].where,
        rms=rms_over([each.rms for each in misfits], weights),
        worst=max(each.worst for each in misfits),
        uncontrolled_rms=rms_over(rms_before, weights) if is_known else None,
        uncontrolled_worst=float(worst_before.max()) if is_known else None,
        lowest=min((each.lowest for each in misfits if each.lowest), key=_value),
        highest=max((each.highest for each in misfits if each.highest), key=_value),
    )


def _value(extreme: Extreme) -> float:
    return extreme["value"]
