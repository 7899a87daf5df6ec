"""What a finished run says about its last level: the misfits, the balance, the warnings and the verdict."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd

from ..common.warning import SparseWarning
from ..geometry.sizes import misfit_of
from ..loop.level import Level
from ..loop.stopping import Ending
from ..results.doubts import doubts_about_answer
from ..results.misfits import observed_sizes
from ..solvers.closeness import compared_misfits
from ..solvers.solution import model_of
from ..storage.history import Row
from ..storage.settling import UNSETTLED, Negligible, against_coarser
from ..storage.summary import Extremes, Flow, Misfit, Verdict

# A misfit may change by this share of the misfit with no control. That of a target that can be met falls for ever.
_OF_UNCONTROLLED = 2e-4
# This share of the state, or of the largest flow, is what the solver and rounding leave.
_ROUNDING = 1e-8


@dataclass(frozen=True)
class Conclusion:
    misfits: list[Misfit]
    balance: list[Flow]
    state: Extremes
    warnings: list[SparseWarning]
    verdict: Verdict


def conclude(
    level: Level, history: Sequence[Row], ending: Ending, uncontrolled: fd.Function | None
) -> Conclusion:
    """It is collective. `uncontrolled` is the state with no control, if that is known."""
    solution = level.solution
    model = model_of(solution)
    misfits = compared_misfits(solution, ending.options.solver, uncontrolled)
    balance = solution.balance
    state = solution.extremes
    warnings = doubts_about_answer(model, solution.actuators, misfits, balance)
    if misshapen := misfit_of(ending.bodies):
        warnings.append(
            SparseWarning(f"{misshapen}. Raise max_dofs, or give a smaller maxh.", "shape")
        )

    rounding = _ROUNDING * max(abs(state["lowest"]["value"]), abs(state["highest"]["value"]))
    sizes = observed_sizes(model)
    squares = [
        sizes[each.where] * (rounding + _OF_UNCONTROLLED * (each.uncontrolled_rms or 0)) ** 2
        for each in misfits
    ]
    negligible = Negligible(
        math.sqrt(sum(squares) / 2), _ROUNDING * max(abs(flow["inflow"]) for flow in balance)
    )
    verdict = verdict_on(
        history, ending, negligible, any(each.code == "shape" for each in warnings)
    )
    return Conclusion(misfits, balance, state, warnings, verdict)


def verdict_on(
    history: Sequence[Row], ending: Ending, negligible: Negligible, is_misshapen: bool
) -> Verdict:
    """The gravest reason why the answer may still change, or else the best evidence that it will not."""
    comparison = against_coarser(history, negligible)
    changes = comparison.text if comparison else None
    remedy = (
        f"Raise {ending.reason}."
        if ending.reason.startswith("max_")
        else "Give a smaller tolerance."
    )

    def unsettled(cause: str, advice: str = remedy) -> Verdict:
        return Verdict(False, f"The answer has not settled: {cause}. {advice}", changes)

    if ending.reason == "cell_size":
        cause = f"refinement cannot remove its error at the singular point near {ending.floor}"
        return unsettled(cause, "Round that corner, or move the origin to it.")
    if ending.hidden_feature:
        return unsettled(
            f"the mesh does not yet resolve a small feature of {ending.hidden_feature}"
        )
    if ending.tolerance_reached is False:
        return unsettled("the tolerance was not reached")
    if is_misshapen:
        return unsettled("the mesh still differs from the geometry")
    last = history[-1]
    if ending.reason == "zero_estimator":
        return Verdict(True, "The answer has settled: the estimator is zero.", changes)
    if ending.reason in ("control_tol", "control_rtol"):
        error = last["control_error_estimate"] or 0.0
        size = (
            f"{error / last['control_l2']:.1%} of its norm"
            if last["control_l2"]
            else f"{error:.3g}"
        )
        return Verdict(
            True,
            f"The answer has settled to the tolerance: the control's error is about {size}.",
            changes,
        )
    if comparison is None:
        return unsettled("no mesh of half the size was solved to compare it with")
    if comparison.moving:
        return unsettled(f"since the mesh of half the size, {', and '.join(comparison.moving)}")
    evidence = f"the misfit, the power and the actuators changed by less than {UNSETTLED:.0%}"
    return Verdict(
        True, f"The answer has settled: since the mesh of half the size, {evidence}.", changes
    )
