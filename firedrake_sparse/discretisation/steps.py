"""Time steps of SDIRK2, a method of second order that damps stiff modes at once.

A step of length τ from the state y has two stages, at the shares g and 1 of it. Each solves a
steady equation, in which capacity · (Y − known) / (g τ) stands for capacity · ∂y/∂t:

    for Y₁, known = y,        for Y₂, known = y + (1 − g) (Y₁ − y) / g.

Y₂ is the next y. An integral over the step weighs the stages by (1 − g) τ and g τ. The control is
constant on a period, which is a run of whole steps.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

G = 1 - math.sqrt(0.5)
# In a callback, this index stands for the initial state.
INITIAL = -1
# Steps whose lengths agree to so many digits share their factors.
_DIGITS = 11

ByStage = Callable[[int], np.ndarray]


@dataclass(frozen=True, eq=False)
class Steps:
    """`times` has the ends of the steps, from 0 on. `switches` has those of the periods."""

    times: np.ndarray
    switches: np.ndarray

    @classmethod
    def between(
        cls, times: Sequence[float] | np.ndarray, switches: Sequence[float] | None = None
    ) -> "Steps":
        """Without `switches`, each step is a period."""
        return cls(np.array(times, float), np.array(times if switches is None else switches, float))

    def __len__(self) -> int:
        return len(self.times) - 1

    @property
    def end(self) -> float:
        return float(self.times[-1])

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.diff(self.times)

    @cached_property
    def period_lengths(self) -> np.ndarray:
        return np.diff(self.switches)

    # Each of the following has an entry for each stage.

    @cached_property
    def stage_times(self) -> np.ndarray:
        return np.column_stack([self.times[:-1] + G * self.lengths, self.times[1:]]).ravel()

    @cached_property
    def weights(self) -> np.ndarray:
        return np.outer(self.lengths, [1 - G, G]).ravel()

    @cached_property
    def rates(self) -> np.ndarray:
        """1 / (g τ)."""
        return np.repeat([float(f"{1 / (G * each):.{_DIGITS}e}") for each in self.lengths], 2)

    @cached_property
    def periods(self) -> np.ndarray:
        return np.searchsorted(self.switches, self.times[1:]).repeat(2) - 1

    def weights_within(self, interval: tuple[float, float] | None) -> np.ndarray:
        """Those of an integral over an interval. With None, they take the value at the end."""
        if interval is None:
            return np.append(np.zeros(2 * len(self) - 1), 1.0)
        return self.weights * np.repeat(np.diff(self.times.clip(*interval)) / self.lengths, 2)

    def before(self, stage: int, state_of: ByStage) -> np.ndarray:
        """known / (g τ), from the states of earlier stages."""
        rate = self.rates[stage]
        if stage % 2 == 0:
            return rate * state_of(stage - 1)
        onward = (1 - G) / G
        return rate * ((1 - onward) * state_of(stage - 2) + onward * state_of(stage - 1))

    def after(self, stage: int, adjoint_of: ByStage) -> np.ndarray | float:
        """The transpose of `before`, from the adjoints of later stages."""
        onward = (1 - G) / G
        if stage % 2 == 0:
            return self.rates[stage] * onward * adjoint_of(stage + 1)
        if stage + 1 == len(self.rates):
            return 0.0
        later = adjoint_of(stage + 1) + (1 - onward) * adjoint_of(stage + 2)
        return self.rates[stage + 1] * later

    def summed(self, by_stage: np.ndarray, axis: int = 0) -> np.ndarray:
        """Each period's sum of values that have an entry for each stage along an axis."""
        along = np.moveaxis(by_stage, axis, 0)
        sums = along[::2] + along[1::2]
        # `reduceat` is slow, and needless where each step is a period.
        if len(self.period_lengths) < len(self):
            firsts = np.searchsorted(self.periods[::2], np.arange(len(self.period_lengths)))
            sums = np.add.reduceat(sums, firsts)
        return np.moveaxis(sums, 0, axis)

    def mean_in(self, period: int, value_of: ByStage) -> np.ndarray:
        """The mean over a period of values that are given for its stages."""
        stages = np.flatnonzero(self.periods == period).tolist()
        shares = self.weights[stages] / self.weights[stages].sum()
        first = value_of(stages[0])
        if all(np.array_equal(value_of(stage), first) for stage in stages):
            return first
        terms = (share * value_of(stage) for share, stage in zip(shares, stages, strict=True))
        return sum(terms, np.zeros(1))

    def halved(self, how_often: np.ndarray | int) -> "Steps":
        """The same periods, with each step halved so many times."""
        counts = 2 ** np.broadcast_to(how_often, len(self)).astype(int)
        pieces = map(np.linspace, self.times, self.times[1:], counts + 1)
        return Steps(np.concatenate([[0.0], *(each[1:] for each in pieces)]), self.switches)

    def with_halved_periods(self, are_marked: np.ndarray) -> "Steps":
        """The marked periods are cut at their middles, where a step may end already."""
        middles = (self.switches[:-1] + self.period_lengths / 2)[are_marked]
        nearest = self.times[np.abs(self.times - middles[:, None]).argmin(axis=1)]
        is_there = np.abs(nearest - middles) <= 10.0**-_DIGITS * self.end
        middles = np.where(is_there, nearest, middles)
        return Steps(np.union1d(self.times, middles), np.union1d(self.switches, middles))
