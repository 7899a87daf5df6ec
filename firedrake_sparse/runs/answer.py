"""A finished run's answer on the terminal."""

from collections.abc import Iterator, Sequence

from ..geometry.arrays import format_point
from ..inputs.units import NO_UNITS, Units, with_unit
from ..model.model import Model
from ..results.limits import margin_in_words
from ..storage.actuators import Actuator, totals_by_case
from ..storage.design import Design
from ..storage.directory import LAYOUT
from ..storage.summary import CaseSummary, Extreme, Flow, Margin, Misfit, passing
from .conclusion import Conclusion
from .in_time import time_lines

# So many actuators and flows are shown. The files have them all.
_MOST_ACTUATORS = 5
_MOST_FLOWS = 8
# A flow below this share of the largest is shown as 0.
_ROUNDING = 1e-9


def answer_lines(
    actuators: Sequence[Actuator] | None, conclusion: Conclusion, model: Model
) -> Iterator[str]:
    """Yield the balance, the state's range, the misfits and the actuators, line by line.

    A simulation has None for its actuators.
    """
    for case in conclusion.cases:
        yield f"Case {case.name}:"
        yield from (f"  {line}" for line in _state_lines(case, model))
    if conclusion.cases:
        yield from (_limit_line(margin, model) for margin in conclusion.limits)
    else:
        yield from _state_lines(conclusion, model)
    if actuators is not None:
        yield from _actuator_lines(actuators, model)
    if conclusion.time is not None:
        yield from time_lines(conclusion.time, model)


def _state_lines(conclusion: Conclusion | CaseSummary, model: Model) -> Iterator[str]:
    units = model.problem.units
    # The size of the domain sets how many digits a place gets.
    extent = model.spaces.extent
    yield from _balance_lines(conclusion.balance, units, model.spaces.dim)
    lowest = _value_and_place(conclusion.state["lowest"], extent, units)
    highest = _value_and_place(conclusion.state["highest"], extent, units)
    yield f"{units.state_name.capitalize()}: lowest {lowest}, highest {highest}"
    for name, value in conclusion.probes.items():
        when = "" if model.timeline is None else ", at the end"
        yield with_unit(f"Probe {name}{when}: {value:.6g}", units.of_state)
    for misfit in conclusion.misfits:
        yield _misfit_line(misfit, extent, units)
    for margin in conclusion.limits:
        yield _limit_line(margin, model)


def layout_lines(design: Design, units: Units, dim: int) -> Iterator[str]:
    """Compare a layout with those of other counts, and with the free control."""

    def figure(value: float) -> str:
        return with_unit(f"{value:.4g}", units.of_state)

    has_misfit = design.attempts[0].rms is not None
    yield f"On the search's mesh, the {'misfit' if has_misfit else 'power'} was:"
    for each in design.attempts:
        if each.rms is None or each.worst is None:
            words = with_unit(f"{each.total:.4g}", units.of_total(dim))
        else:
            words = f"root mean square {figure(each.rms)}, worst {figure(each.worst)}"
        if each.excess:
            words += f", but a limit was passed by {figure(each.excess)}"
        yield f"  with {each.count}: {words}"
    if design.bound is not None:
        yield f"Not even a free control gets below a root mean square of {figure(design.bound)}."
    yield f"The places are a local optimum. {LAYOUT} states them for simulate."


def budget_line(beta: float) -> str:
    """Say whether the budget binds, given the β that was found for it."""
    if beta:
        return f"The budget binds, at beta = {beta:.6g}."
    return "The budget does not bind, so beta is 0."


def _balance_lines(balance: Sequence[Flow], units: Units, dim: int) -> Iterator[str]:
    if "energy" not in balance[0]:
        yield "Balance, as what flows in:"
        yield from _flow_lines(balance, units.of_total(dim))
        return
    yield "Balance, as what has flowed in over the run, with the conditions at its end:"
    yield from _flow_lines(
        [flow | {"inflow": flow["energy"]} for flow in balance], units.of_energy(dim)
    )


def _flow_lines(balance: Sequence[Flow], label: str) -> Iterator[str]:
    by_size = sorted(balance, key=lambda flow: -passing(flow))
    rounding = _ROUNDING * passing(by_size[0])
    shown = [flow for flow in by_size[:_MOST_FLOWS] if flow["inflow"] or flow["kind"] != "load"]
    shown = shown or by_size[:1]
    rows = [(_row_name(flow, balance), flow["inflow"], flow["condition"]) for flow in shown]
    others = by_size[_MOST_FLOWS:]
    if others:
        other_inflow = sum(flow["inflow"] for flow in others)
        rows.append((f"{len(others)} more", other_inflow, "see summary.json"))
    width = max(len(name) for name, _, _ in rows)
    for name, inflow, condition in rows:
        figure = f"{inflow:+.5g}" if abs(inflow) > rounding else "0"
        yield f"  {name:{width}}  {with_unit(figure.rjust(11), label)}  {condition}"


def _row_name(flow: Flow, balance: Sequence[Flow]) -> str:
    """The flow's name, with its kind if another has that name, as a load and its side often do."""
    is_shared = any(other["name"] == flow["name"] for other in balance if other is not flow)
    return f"{flow['name']} ({flow['kind']})" if is_shared else flow["name"]


def _limit_line(margin: Margin, model: Model) -> str:
    verdict = "met" if margin["met"] else "NOT MET"
    if margin["met"] and margin["margin"] < 0:
        verdict = "met within its tolerance"
    span = f"from {margin['lowest']:.6g} to {margin['highest']:.6g}"
    span = with_unit(span, model.problem.units.of_state)
    return f"Limit {margin['name']}: {verdict}, {span}, {margin_in_words(model, margin)}"


def _misfit_line(misfit: Misfit, extent: float, units: Units = NO_UNITS) -> str:
    def figure(value: float) -> str:
        return with_unit(f"{value:.4g}", units.of_state)

    rms = f"root mean square {figure(misfit.rms)}"
    if misfit.uncontrolled_rms is not None:
        rms += f" ({figure(misfit.uncontrolled_rms)} with no control)"
    line = f"Misfit, {misfit.where}: {rms}, worst {figure(misfit.worst)}"
    extremes = [each for each in (misfit.lowest, misfit.highest) if each is not None]
    if not extremes:
        return line
    worst = max(extremes, key=lambda extreme: abs(extreme["value"]))
    direction = "too high" if worst["value"] > 0 else "too low"
    place = with_unit(format_point(worst["at"], extent), units.of_length)
    return f"{line}, {direction} at {place}{_time_of(worst, units)}"


def _value_and_place(extreme: Extreme, extent: float, units: Units) -> str:
    value = with_unit(f"{extreme['value']:.6g}", units.of_state)
    place = with_unit(format_point(extreme["at"], extent), units.of_length)
    return f"{value} at {place}{_time_of(extreme, units)}"


def _time_of(extreme: Extreme, units: Units) -> str:
    return with_unit(f" and t = {extreme['time']:.4g}", units.of_time) if "time" in extreme else ""


def _actuator_lines(actuators: Sequence[Actuator], model: Model) -> Iterator[str]:
    units = model.problem.units
    # A given actuator has its row even if it is off.
    actuators = [row for row in actuators if row["total"]]
    if not actuators:
        yield "No actuator: the control is zero everywhere."
    elif len(actuators) > _MOST_ACTUATORS:
        yield f"{len(actuators)} actuator(s), of which the strongest are:"
    else:
        yield f"{len(actuators)} actuator(s):"
    for row in actuators[:_MOST_ACTUATORS]:
        centre = [value for value in (row["x"], row["y"], row["z"]) if value is not None]
        place = with_unit(format_point(centre, model.spaces.extent), units.of_length)
        total = with_unit(f"{row['total']:.4g}", units.of_total(model.spaces.dim))
        size = with_unit(f"{row['size']:.4g}", units.of_size(model.patch.dim))
        name = row["name"] if model.problem.actuators else row["region"]
        by_case = ", ".join(f"{case} {own:.4g}" for case, own in totals_by_case(row).items())
        power = f"rating {total} ({by_case})" if by_case else f"total {total}"
        if "energy" in row:
            energy = with_unit(f"{row['energy']:.4g}", units.of_energy(model.spaces.dim))
            power = f"rating {total}  energy {energy}"
        yield f"  {row['number']}  at {place}  {power}  size {size}  {name}".rstrip()
