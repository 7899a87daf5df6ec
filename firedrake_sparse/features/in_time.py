"""The first time steps. They end where the data jump, and are short where the data change fast.

A formula is followed by its least and its largest value in the domain's box. Interval arithmetic
shows where those may do more than their samples do, however briefly.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from ..common.errors import InputError
from ..discretisation.steps import Steps
from ..inputs.expressions import STATE, Formula, Name, names_in, parts_without
from ..inputs.problem import Problem
from ..inputs.time_tables import TIME, TimeTable
from ..inputs.transient import MOST_STEPS, clocks_of, formulas_in_time, span_of, time_tables_of
from .enclosures import enclose
from .program import Program

# A run begins with at least so many steps.
_LEAST_STEPS = 8
# On a step, a datum leaves its chord by at most this share of its range.
_OFF_CHORD = 0.03
# The following are shares of the run. Data are taken so long before a step's end, and so before
# any jump there.
BEFORE_END = 1e-10
# A change within this time is a jump.
_INSTANT = 1e-12
SHORTEST_STEP = 1e-8
_FIRST_SAMPLES = 256
_MOST_SAMPLES = 50_000
# A datum that varies by less than this share of its size is constant.
_ROUNDING = 1e-9

# Takes the starts and the ends of some intervals, and gives two rows: the least and the largest.
_Bounds = Callable[[np.ndarray, np.ndarray], np.ndarray]


class _InTime(Program):
    """t is a fourth coordinate."""

    def _node(self, node: Formula, operands: list[int]) -> int:
        if node == Name(TIME):
            return self._step("coordinate", number=3)
        return super()._node(node, operands)


@dataclass(frozen=True)
class _Signal:
    """A datum's samples, in rows, with the times of its `jumps`."""

    key: str
    times: np.ndarray
    values: np.ndarray
    jumps: np.ndarray

    def is_rough_on(self, times: np.ndarray) -> np.ndarray:
        """Whether it leaves its chord on each step between these times that can be halved."""
        margin = BEFORE_END * times[-1]
        step = np.searchsorted(times, self.times).clip(1, len(times) - 1) - 1
        is_inside = (self.times > times[step] + margin) & (self.times < times[step + 1] - margin)
        ends = np.column_stack([times[:-1] + margin, times[1:] - margin]).ravel()
        is_rough = np.zeros(len(times) - 1, bool)
        for row in self.values:
            chord = np.interp(self.times, ends, np.interp(ends, self.times, row))
            is_rough[step[is_inside & (np.abs(row - chord) > _tolerance(row))]] = True
        return is_rough & (np.diff(times) > 2 * SHORTEST_STEP * times[-1])


class DataInTime:
    """How a problem's data change. `box` has the domain's lowest and its highest corner."""

    def __init__(self, problem: Problem, box: np.ndarray) -> None:
        self._span = span_of(problem)
        end = self._span.end
        self._signals = [_of_table(table, end) for table in time_tables_of(problem)]
        for key, formula in dict.fromkeys(_parts_to_follow(problem)):
            bounds = _bounds_of(_InTime(formula, problem.scope.parameters), box)
            self._signals.append(_sampled(key, bounds, end))

    def first_steps(self) -> Steps:
        span = self._span
        if span.steps is not None:
            return Steps.between(np.linspace(0, span.end, span.steps + 1))
        breaks = self._breaks()
        pieces = [
            np.linspace(start, end, math.ceil(_LEAST_STEPS * (end - start) / span.end - 1e-6) + 1)
            for start, end in pairwise(breaks)
        ]
        steps = Steps.between(np.unique(np.concatenate([*pieces, breaks])))
        for signal in self._signals:
            while True:
                is_rough = signal.is_rough_on(steps.times)
                if len(steps) > MOST_STEPS:
                    raise InputError(f"{signal.key}: would need over {MOST_STEPS} time steps.")
                if not is_rough.any():
                    break
                steps = steps.halved(is_rough)
        return steps

    def missed_by(self, steps: Steps) -> str | None:
        """A datum that these steps do not follow, in words."""
        for signal in self._signals:
            is_rough = signal.is_rough_on(steps.times)
            if is_rough.any():
                return f"{signal.key} after t = {steps.times[is_rough.argmax()]:.6g}"
        return None

    def _breaks(self) -> np.ndarray:
        """The times at which a step must end."""
        end = self._span.end
        found = [0.0, end]
        keyed = [("time.observe", self._span.observed or ())]
        for key, times in [*keyed, *((each.key, each.jumps) for each in self._signals)]:
            for time in times:
                distance = np.abs(np.subtract(found, time)).min() / end
                if BEFORE_END / 2 < distance < SHORTEST_STEP or len(found) > MOST_STEPS:
                    raise InputError(f"{key}: jumps too often for time steps, near t = {time:.6g}.")
                if distance >= SHORTEST_STEP:
                    found.append(time)
        return np.sort(found)


def _parts_to_follow(problem: Problem) -> Iterator[tuple[str, Formula]]:
    """The formulas that interval arithmetic can bound. Tables are followed by themselves."""
    scope = problem.scope
    opaque = {*scope.fields, STATE, *(scope.timed - {TIME})}
    for key, formula in formulas_in_time(problem):
        for part in parts_without(formula, opaque):
            if TIME in names_in(part):
                yield from ((key, each) for each in (part, *clocks_of(part, scope)))


def _of_table(table: TimeTable, end: float) -> _Signal:
    is_jump = (np.diff(table.times) == 0) & (np.diff(table.values) != 0)
    jumps = table.times[1:][is_jump]
    times = np.union1d(table.times, jumps + _INSTANT * end).clip(0, end)
    return _Signal(table.key, times, table.at(times)[None], jumps[(jumps > 0) & (jumps < end)])


def _bounds_of(program: Program, box: np.ndarray) -> _Bounds:
    corners = np.array(list(product(*np.pad(box, [(0, 0), (0, 3 - box.shape[1])]).T))).T

    def bounds(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        in_space = np.tile(corners, 2)[..., None].repeat(len(starts), axis=2)
        in_time = np.repeat([starts, ends], corners.shape[1], axis=0)
        found = enclose(program, np.concatenate([in_space, [in_time]]))[program.result].range
        return np.array([found.low, found.high])

    return bounds


def _sampled(key: str, bounds: _Bounds, end: float) -> _Signal:
    """Halve each interval on which the datum changes much, or may hide something."""

    def at(times: np.ndarray) -> np.ndarray:
        return np.nan_to_num(bounds(times, times), nan=0, posinf=0, neginf=0)

    times = np.linspace(0, end, _FIRST_SAMPLES + 1)
    values = at(times)
    most = bounds(times[:-1], times[1:])
    while True:
        tolerance = np.array([[_tolerance(row)] for row in values])
        changes = (np.abs(np.diff(values)) > tolerance).any(axis=0)
        beyond = [
            np.minimum(values[0, :-1], values[0, 1:]) - most[0],
            most[1] - np.maximum(values[1, :-1], values[1, 1:]),
        ]
        hides = (np.nan_to_num(beyond, nan=0, posinf=0) > tolerance).any(axis=0)
        cut = np.flatnonzero((changes | hides) & (np.diff(times) > _INSTANT * end))
        if not len(cut) or len(times) > _MOST_SAMPLES:
            break
        middles = (times[cut] + times[cut + 1]) / 2
        most[:, cut] = bounds(times[cut], middles)
        most = np.insert(most, cut + 1, bounds(middles, times[cut + 1]), axis=1)
        values = np.insert(values, cut + 1, at(middles), axis=1)
        times = np.insert(times, cut + 1, middles)
    digits = -math.floor(math.log10(_INSTANT * end)) - 1
    jumps = times[1:][changes & (np.diff(times) <= _INSTANT * end)].round(digits)
    return _Signal(key, times, values, jumps)


def _tolerance(values: np.ndarray) -> float:
    return _OFF_CHORD * np.ptp(values) + _ROUNDING * np.abs(values).max()
