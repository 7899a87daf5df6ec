"""Find the simplices on which a formula jumps, has a kink, or is too steep for quadrature."""

from dataclasses import dataclass, fields
from itertools import product

import numpy as np

from . import elementary
from .elementary import Interval
from .enclosures import Enclosure, crosses_branch_cut, enclose, level_set
from .program import Program, ProgramStep

JUMPS = ("positive", "sign", "atan2")
KINKS = ("abs", "max")
# A switch is a step that jumps or has a kink, at the zeros of a level set function.
_SWITCHES = JUMPS + KINKS
# A steep step no longer counts where it varies by less than this share of what it does over the
# whole domain.
_NEGLIGIBLE = 1e-6
# Enclosures are held for this many steps times simplices at a time, at about 70 bytes each.
_BATCH = 2_000_000


@dataclass(frozen=True)
class Survey:
    """What a formula does on some simplices. Arrays have an entry for each on their last axis."""

    # The formula's values lie between these two.
    low: np.ndarray
    high: np.ndarray
    # At the corners, an affine function at whose zeros the formula jumps or has a kink. It is zero
    # if there is none.
    plane: np.ndarray
    # For each of the surveyor's `switches`, whether its curved level set may cut the simplex.
    curves: np.ndarray
    # Whether such a level set is not flat on the simplex, or the formula is steep on it.
    is_coarse: np.ndarray
    is_steep: np.ndarray
    jumps: np.ndarray

    @property
    def has_plane(self) -> np.ndarray:
        """Whether the formula jumps or has a kink along a plane."""
        return np.asarray(self.plane.any(axis=0))

    @property
    def is_rough(self) -> np.ndarray:
        """Whether a quadrature rule cannot be trusted."""
        return self.has_plane | self.curves.any(axis=0) | self.is_coarse | self.jumps


def can_be_rough(program: Program) -> bool:
    """Return whether a formula can be rough anywhere. A polynomial of low degree cannot."""
    return any(step.name in _SWITCHES or elementary.can_be_steep(step) for step in program.steps)


def corners_of_boxes(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the corners of boxes in shape (dim, corners, boxes), from ends in (dim, boxes)."""
    takes_high = np.array(list(product([False, True], repeat=len(low)))).T
    return np.where(takes_high[..., None], high[:, None], low[:, None])


class Surveyor:
    """Surveys one formula on simplices or boxes.

    `box` has the lowest and the highest corner of the domain. `switches` has the indices of the
    steps that jump or have a kink.
    """

    def __init__(self, program: Program, box: np.ndarray) -> None:
        self.program = program
        steps = program.steps
        self.switches = [index for index, step in enumerate(steps) if step.name in _SWITCHES]
        self._whole = corners_of_boxes(box[0][:, None], box[1][:, None])
        with np.errstate(all="ignore"):
            ranges = [each.range for each in enclose(program, self._whole)]
            self._spans = [_span(step, ends) for step, ends in zip(steps, ranges, strict=True)]

    @property
    def finds_nothing(self) -> bool:
        """Whether the formula is smooth enough for one simplex as large as the domain."""
        return not self(self._whole).is_rough.any()

    def __call__(self, corners: np.ndarray) -> Survey:
        """Survey the simplices whose `corners` have the shape (dim, corners, simplices)."""
        batch_count = corners.shape[2] * len(self.program.steps) // _BATCH + 1
        with np.errstate(all="ignore"):
            parts = [self._survey(batch) for batch in np.array_split(corners, batch_count, axis=2)]
        joined = {}
        for field in fields(Survey):
            arrays = [getattr(part, field.name) for part in parts]
            joined[field.name] = np.concatenate(arrays, axis=-1)
        return Survey(**joined)

    def _survey(self, corners: np.ndarray) -> Survey:
        """Survey one batch, going from the result down to the coordinates.

        On each simplex, only the steps that the result depends on there are looked at.
        """
        steps = self.program.steps
        enclosures = enclose(self.program, corners)
        count = corners.shape[2]
        result = enclosures[self.program.result].range
        survey = Survey(
            low=result.low,
            high=result.high,
            plane=np.zeros(corners.shape[1:]),
            curves=np.zeros((len(self.switches), count), bool),
            is_coarse=np.zeros(count, bool),
            is_steep=np.zeros(count, bool),
            jumps=np.zeros(count, bool),
        )
        centrality = np.zeros(count)
        matters = np.zeros((len(steps), count), bool)
        matters[self.program.result] = True
        for index in reversed(range(len(steps))):
            step = steps[index]
            own = enclosures[index].range
            is_negligible = own.width <= _NEGLIGIBLE * self._spans[index]
            live = matters[index] & ~is_negligible
            if not live.any():
                continue
            operands = [enclosures[each] for each in step.operands]
            for operand, is_used in zip(step.operands, _used(step, operands), strict=True):
                matters[operand] |= live & is_used
            if step.name in _SWITCHES:
                self._note_switch(survey, centrality, index, operands, live)
            elif elementary.can_be_steep(step):
                survey.is_steep[:] |= live & _is_steep(step, operands[0], own, self._spans[index])
        survey.is_coarse[:] |= survey.is_steep
        return survey

    def _note_switch(
        self,
        survey: Survey,
        centrality: np.ndarray,
        index: int,
        operands: list[Enclosure],
        live: np.ndarray,
    ) -> None:
        """Enter into the survey where one switch cuts the simplices on which it is `live`.

        `centrality` says how near to its middle each simplex is cut by the best plane so far.
        """
        step = self.program.steps[index]
        level = level_set(step, operands)
        crosses = crosses_branch_cut(*operands) if step.name == "atan2" else level.changes_sign
        cuts = live & crosses
        if step.name in JUMPS:
            survey.jumps[:] |= cuts
        # A level set that jumps itself never becomes flat. The jump inside it is followed instead.
        cuts &= ~level.is_broken
        is_plane = level.slack == 0
        survey.curves[self.switches.index(index)] = cuts & ~is_plane
        survey.is_coarse[:] |= cuts & ~level.is_flat
        # Cutting along the most central plane first keeps the number of rounds low.
        own = np.minimum(level.range.high, -level.range.low) / level.range.width
        is_best = cuts & is_plane & (own > centrality)
        centrality[is_best] = own[is_best]
        values = np.where(np.abs(level.affine) > level.margin, level.affine, 0)
        np.copyto(survey.plane, values, where=is_best)


def _span(step: ProgramStep, whole: Interval) -> float:
    """Return how much a step that can be steep varies over the whole domain.

    It is 0 for any other step, and where it is not known.
    """
    if not elementary.can_be_steep(step) or step.name in ("sinh", "cosh"):
        return 0.0
    span = float(whole.width[0])
    if step.name == "exp":
        # The enclosure of a peak such as exp(−x · x) may be far too high.
        return float(np.fmin(span, 1.0))
    return span if np.isfinite(span) else 0.0


def _used(step: ProgramStep, operands: list[Enclosure]) -> list[np.ndarray | bool]:
    """Return, for each operand, on which simplices the step's result depends on it."""
    if step.name == "where":
        condition = operands[0].range
        return [True, condition.high > 0, condition.low == 0]
    if step.name == "max":
        excess = level_set(step, operands)
        both = excess.changes_sign
        return [both | (excess.main_sign > 0), both | (excess.main_sign <= 0)]
    return [True] * len(operands)


def _is_steep(step: ProgramStep, operand: Enclosure, values: Interval, span: float) -> np.ndarray:
    """Flag the simplices on which a step with these `values` is too steep for quadrature."""
    smallness = np.fmax(np.log(span / values.furthest), 0)
    is_steep = elementary.is_steep(step, operand.range, smallness)
    if step.name == "exp":
        # Around a peak the argument bends, and a smaller change of it is needed.
        is_steep |= operand.slack > (elementary.RESOLVED_GROWTH + smallness) / 3
    if step.name == "reciprocal":
        # No subdivision resolves a pole. The estimators see to it.
        is_steep &= ~operand.has_true_zero
    return is_steep & ~operand.is_broken
