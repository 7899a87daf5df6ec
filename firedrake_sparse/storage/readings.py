"""The figures on each level of a run without a free control, and whether they have settled."""

from collections.abc import Sequence
from typing import NotRequired, TypedDict

from ..inputs.units import Units, with_unit
from .settling import UNSETTLED, Comparison

# A figure has settled if it changes by at most this share of the state's range.
_OF_RANGE = 0.005
# This share of the state is what the solver and rounding leave.
_ROUNDING = 1e-8


class Reading(TypedDict):
    """One level's figures, all but the actuators' `totals` in the state's unit.

    `misfits` has each one's root mean square and worst value.
    """

    ndof: int
    lowest: float
    highest: float
    probes: dict[str, float]
    misfits: list[float]
    totals: dict[str, float]
    margins: NotRequired[list[float]]


def tolerated_change(lowest: float, highest: float) -> float:
    """Return by how much a settled figure may still change, for a state of this range."""
    return _OF_RANGE * (highest - lowest) + _ROUNDING * max(abs(lowest), abs(highest))


def readings_against_coarser(readings: Sequence[Reading], units: Units) -> Comparison | None:
    """Compare the last level with one of at most half its size. Return None if there is none."""
    last = readings[-1]
    coarser = [each for each in readings if 2 * each["ndof"] <= last["ndof"]]
    if not coarser:
        return None
    other = coarser[-1]
    allowed = tolerated_change(last["lowest"], last["highest"])

    before = _groups(other, units)
    changes = {
        name: max(abs(a - b) for a, b in zip(figures, before[name], strict=True))
        for name, figures in _groups(last, units).items()
        if figures
    }

    def in_words(name: str) -> str:
        return f"{name} changed by {with_unit(f'{changes[name]:.2g}', units.of_state)}"

    phrases = list(map(in_words, changes))
    moving = [in_words(name) for name, change in changes.items() if change > allowed]
    if last["totals"]:
        share = _change_in_totals(last["totals"], other["totals"])
        phrases.append(f"the actuators' totals changed by {share:.1%} of the largest")
        if share > UNSETTLED:
            moving.append(phrases[-1])
    *others, final = phrases
    listed = f"{', '.join(others)} and {final}" if others else final
    return Comparison(
        text=f"From {other['ndof']:,} to {last['ndof']:,} unknowns, {listed}.",
        moving=moving,
        evidence=listed,
    )


def _change_in_totals(now: dict[str, float], before: dict[str, float]) -> float:
    largest = max(abs(total) for total in (*now.values(), *before.values()))
    return max(abs(now[name] - before[name]) for name in now) / (largest or 1)


def _groups(reading: Reading, units: Units) -> dict[str, list[float]]:
    return {
        "the probes": list(reading["probes"].values()),
        "the misfit": reading["misfits"],
        "the limits' margins": reading.get("margins", []),
        f"the {units.state_name}'s extremes": [reading["lowest"], reading["highest"]],
    }
