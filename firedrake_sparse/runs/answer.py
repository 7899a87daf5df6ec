"""A finished run's answer on the terminal."""

from collections.abc import Iterator, Sequence

from ..geometry.arrays import format_point
from ..storage.actuators import Actuator
from ..storage.summary import Extreme, Flow, Misfit
from .conclusion import Conclusion

# So many actuators and flows are shown. The files have them all.
_MOST_ACTUATORS = 5
_MOST_FLOWS = 8
# A flow below this share of the largest is shown as 0.
_ROUNDING = 1e-9


def answer_lines(
    actuators: Sequence[Actuator] | None, conclusion: Conclusion, extent: float
) -> Iterator[str]:
    """Yield the balance, the state's range, the misfits and the actuators, line by line.

    `extent` is the size of the domain, which sets how many digits a place gets. A simulation has
    None for its actuators.
    """
    yield from _balance_lines(conclusion.balance)
    lowest = _value_and_place(conclusion.state["lowest"], extent)
    highest = _value_and_place(conclusion.state["highest"], extent)
    yield f"State: lowest {lowest}, highest {highest}"
    for name, value in conclusion.probes.items():
        yield f"Probe {name}: {value:.6g}"
    for misfit in conclusion.misfits:
        yield _misfit_line(misfit, extent)
    if actuators is not None:
        yield from _actuator_lines(actuators)


def budget_line(beta: float) -> str:
    """Say whether the budget binds, given the β that was found for it."""
    if beta:
        return f"The budget binds, at beta = {beta:.6g}."
    return "The budget does not bind, so beta is 0."


def _balance_lines(balance: Sequence[Flow]) -> Iterator[str]:
    by_size = sorted(balance, key=lambda flow: -abs(flow["inflow"]))
    rounding = _ROUNDING * abs(by_size[0]["inflow"])
    shown = [flow for flow in by_size[:_MOST_FLOWS] if flow["inflow"] or flow["kind"] != "load"]
    shown = shown or by_size[:1]
    rows = [(flow["name"], flow["inflow"], flow["condition"]) for flow in shown]
    others = by_size[_MOST_FLOWS:]
    if others:
        other_inflow = sum(flow["inflow"] for flow in others)
        rows.append((f"{len(others)} more", other_inflow, "see summary.json"))
    width = max(len(name) for name, _, _ in rows)
    yield "Balance, as what flows in:"
    for name, inflow, condition in rows:
        figure = f"{inflow:+.5g}" if abs(inflow) > rounding else "0"
        yield f"  {name:{width}}  {figure:>11}  {condition}"


def _misfit_line(misfit: Misfit, extent: float) -> str:
    rms = f"root mean square {misfit.rms:.4g}"
    if misfit.uncontrolled_rms is not None:
        rms += f" ({misfit.uncontrolled_rms:.4g} with no control)"
    line = f"Misfit, {misfit.where}: {rms}, worst {misfit.worst:.4g}"
    extremes = [each for each in (misfit.lowest, misfit.highest) if each is not None]
    if not extremes:
        return line
    worst = max(extremes, key=lambda extreme: abs(extreme["value"]))
    direction = "too high" if worst["value"] > 0 else "too low"
    place = format_point(worst["at"], extent)
    return f"{line}, {direction} at {place}"


def _value_and_place(extreme: Extreme, extent: float) -> str:
    return f"{extreme['value']:.6g} at {format_point(extreme['at'], extent)}"


def _actuator_lines(actuators: Sequence[Actuator]) -> Iterator[str]:
    if not actuators:
        yield "No actuator: the control is zero everywhere."
    elif len(actuators) > _MOST_ACTUATORS:
        yield f"{len(actuators)} actuator(s), of which the strongest are:"
    else:
        yield f"{len(actuators)} actuator(s):"
    for row in actuators[:_MOST_ACTUATORS]:
        coordinates = (row["x"], row["y"], row["z"])
        centre = ", ".join(f"{value:.6g}" for value in coordinates if value is not None)
        figures = f"total {row['total']:.4g}  size {row['size']:.4g}"
        yield f"  {row['number']}  at ({centre})  {figures}  {row['region']}".rstrip()
