"""What a finished run says of its last level: the misfits, balance, warnings and verdict."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import firedrake as fd

from ..common.warning import SparseWarning
from ..geometry.sizes import misfit_of
from ..inputs.load_cases import case_weights
from ..inputs.options import LIMITS
from ..loop.level import Level
from ..loop.stopping import Ending
from ..model.model import Model
from ..results.doubts import doubts_about_answer, doubts_about_tables, over_cases
from ..results.limits import unmet_in_words
from ..results.over_cases import extremes_over, misfits_over
from ..solvers.closeness import compared_misfits
from ..solvers.in_time.solution import SolutionInTime, fields_of
from ..solvers.solution import Solution, model_of, slices_of
from ..storage.course import TimeSummary
from ..storage.history import Row
from ..storage.readings import Reading, readings_against_coarser
from ..storage.settling import Comparison, Negligible, against_coarser
from ..storage.summary import CaseSummary, Extremes, Flow, Margin, Misfit, Verdict
from .in_time import error_in_words, fault_of_steps, time_summary

# A change in the misfit is negligible up to this share of the misfit with no control. The misfit
# of a target that can be met falls for ever.
_OF_UNCONTROLLED = 2e-4
# This share of the state, or of the largest flow, is what the solver and rounding leave.
_ROUNDING = 1e-8


@dataclass(frozen=True)
class Conclusion:
    """With `cases`, the figures are those over all of them, and it has no balance or probes."""

    misfits: list[Misfit]
    balance: list[Flow]
    state: Extremes
    probes: dict[str, float]
    limits: list[Margin]
    cases: list[CaseSummary]
    warnings: list[SparseWarning]
    verdict: Verdict
    time: TimeSummary | None = None


def conclude(
    level: Level,
    history: Sequence[Row],
    readings: Sequence[Reading],
    ending: Ending,
    uncontrolled: Sequence[fd.Function] | None,
) -> Conclusion:
    """Judge the last level. It is collective.

    A run without a free control is judged by its `readings`.
    `uncontrolled` has each slice's state for u = 0, if those are known.
    """
    solution = level.solution
    model = model_of(solution)
    slices = slices_of(solution)
    weights = case_weights(solution.problem)
    before = uncontrolled or [None] * len(slices)
    summarise = partial(_summary, ending.options.solver)
    own = list(map(summarise, solution.cases or [""], weights, slices, before))

    warnings = over_cases(model, list(map(_doubts, slices, own)))
    margins = solution.limits
    unmet = unmet_in_words(model, margins)
    if unmet:
        warnings.append(SparseWarning(f"{unmet}.", "limit"))
    misshapen = misfit_of(ending.bodies)
    if misshapen:
        warnings.append(
            SparseWarning(f"{misshapen}. Raise max_dofs, or give a smaller maxh.", "shape")
        )

    misfits = misfits_over([each.misfits for each in own], weights)
    state = extremes_over([each.state for each in own])
    if not solution.problem.has_free_control:
        comparison = readings_against_coarser(readings, solution.problem.units)
    else:
        flows = [flow for each in own for flow in each.balance]
        comparison = against_coarser(history, _negligible(model, misfits, flows, state))
    is_misshapen = any(each.code == "shape" for each in warnings)
    verdict = verdict_on(history, ending, comparison, is_misshapen)
    if solution.cases:
        return Conclusion(misfits, [], state, {}, margins, own, warnings, verdict)
    (only,) = own
    steady = Conclusion(
        only.misfits, only.balance, only.state, only.probes, margins, [], warnings, verdict
    )
    return _in_time(steady, solution, ending) if isinstance(solution, SolutionInTime) else steady


def _in_time(conclusion: Conclusion, solution: SolutionInTime, ending: Ending) -> Conclusion:
    """Add the curves, and let the verdict cover the time steps."""
    summary = time_summary(solution, ending.options.solver)
    verdict = conclusion.verdict
    fault = fault_of_steps(solution)
    if fault is not None:
        cause, advice = fault
        message = f"The answer has not settled: {cause}. {advice}"
        if not verdict.settled:
            message = f"{verdict.message} Also, {cause}. {advice}"
        verdict = replace(verdict, settled=False, message=message)
    elif verdict.settled:
        error = error_in_words(summary["state_error"], solution.problem.units)
        verdict = replace(verdict, message=f"{verdict.message} The time steps leave {error}.")
    return replace(conclusion, verdict=verdict, time=summary)


def _summary(
    solver: str, name: str, weight: float, solution: Solution, uncontrolled: fd.Function | None
) -> CaseSummary:
    return CaseSummary(
        name=name,
        weight=float(weight),
        control_l1=solution.control_l1,
        misfits=compared_misfits(solution, solver, uncontrolled),
        state=solution.extremes,
        balance=solution.balance,
        probes=solution.probes,
        limits=solution.limits,
    )


def _doubts(solution: Solution, summary: CaseSummary) -> list[SparseWarning]:
    model = model_of(solution)
    warnings = doubts_about_answer(model, solution.actuators, summary.misfits, summary.balance)
    states = (
        fields_of(solution).states if isinstance(solution, SolutionInTime) else [solution.state]
    )
    return [*warnings, *doubts_about_tables(model, states)]


def _negligible(
    model: Model, misfits: Sequence[Misfit], balance: Sequence[Flow], state: Extremes
) -> Negligible:
    """The changes in the misfit and in the power that do not count."""
    rounding = _ROUNDING * max(abs(state["lowest"]["value"]), abs(state["highest"]["value"]))
    cost = 0.0
    for observation, misfit in zip(model.observations, misfits, strict=True):
        change = rounding + _OF_UNCONTROLLED * (misfit.uncontrolled_rms or 0)
        cost += observation.size * change**2 / 2
    if model.timeline is not None:
        cost *= model.timeline.observed.sum()
    return Negligible(math.sqrt(cost), _ROUNDING * max(abs(flow["inflow"]) for flow in balance))


def verdict_on(
    history: Sequence[Row], ending: Ending, comparison: Comparison | None, is_misshapen: bool
) -> Verdict:
    """The gravest reason why the answer may still change, or the best evidence that it will not."""
    changes = comparison.text if comparison else None
    remedy = f"Raise {ending.reason}." if ending.reason in LIMITS else "Give a smaller tolerance."

    def unsettled(cause: str, advice: str = remedy) -> Verdict:
        return Verdict(False, f"The answer has not settled: {cause}. {advice}", changes)

    if ending.reason == "cell_size":
        cause = f"refinement cannot remove its error at the singular point near {ending.floor}"
        return unsettled(cause, "Round that corner, or move the origin to it.")
    if ending.hidden_feature:
        cause = f"the mesh does not yet resolve a small feature of {ending.hidden_feature}"
        return unsettled(cause)
    if ending.tolerance_reached is False:
        return unsettled("the tolerance was not reached")
    if is_misshapen:
        return unsettled("the mesh still differs from the geometry")
    if ending.reason == "zero_estimator":
        return Verdict(True, "The answer has settled: the estimator is zero.", changes)
    if ending.reason in ("control_tol", "control_rtol"):
        evidence = f"the control's error is about {_control_error_in_words(history[-1])}"
        return Verdict(True, f"The answer has settled to the tolerance: {evidence}.", changes)
    if comparison is None:
        return unsettled("no mesh with half as many unknowns was solved to compare it with")
    if comparison.moving:
        return unsettled(f"{', and '.join(comparison.moving)} when the unknowns were last doubled")
    message = f"The answer has settled: {comparison.evidence} when the unknowns were last doubled."
    return Verdict(True, message, changes)


def _control_error_in_words(row: Row) -> str:
    error = row["control_error_estimate"] or 0.0
    return f"{error / row['control_l2']:.1%} of its norm" if row["control_l2"] else f"{error:.3g}"
