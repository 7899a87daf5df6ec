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
    actuators: Sequence[Actuator], conclusion: Conclusion, extent: float
) -> Iterator[str]:
    """`extent` is the domain's, which sets the digits of a place."""
    yield from _balance_lines(conclusion.balance)
    lowest = _at(conclusion.state["lowest"], extent)
    highest = _at(conclusion.state["highest"], extent)
    yield f"State: lowest {lowest}, highest {highest}"
    for misfit in conclusion.misfits:
        yield _misfit_line(misfit, extent)
    yield from _actuator_lines(actuators)


def _balance_lines(balance: Sequence[Flow]) -> Iterator[str]:
    by_size = sorted(balance, key=lambda flow: -abs(flow["inflow"]))
    rounding = _ROUNDING * abs(by_size[0]["inflow"])
    rows = [
        (flow["name"], flow["inflow"], flow["condition"])
        for flow in by_size[:_MOST_FLOWS]
        if flow["inflow"] or flow["kind"] != "load"
    ]
    if others := by_size[_MOST_FLOWS:]:
        rows.append(
            (f"{len(others)} more", sum(flow["inflow"] for flow in others), "see summary.json")
        )
    width = max(len(name) for name, _, _ in rows)
    yield "Balance, as what flows in:"
    for name, inflow, condition in rows:
        figure = f"{inflow:+.5g}" if abs(inflow) > rounding else "0"
        yield f"  {name:{width}}  {figure:>11}  {condition}"


def _misfit_line(misfit: Misfit, extent: float) -> str:
    before = (
        ""
        if misfit.uncontrolled_rms is None
        else f" ({misfit.uncontrolled_rms:.4g} with no control)"
    )
    worst = max(
        filter(None, (misfit.lowest, misfit.highest)), key=lambda extreme: abs(extreme["value"])
    )
    where = (
        f"{'too high' if worst['value'] > 0 else 'too low'} at {format_point(worst['at'], extent)}"
    )
    return f"Misfit, {misfit.where}: root mean square {misfit.rms:.4g}{before}, worst {misfit.worst:.4g}, {where}"


def _at(extreme: Extreme, extent: float) -> str:
    return f"{extreme['value']:.6g} at {format_point(extreme['at'], extent)}"


def _actuator_lines(actuators: Sequence[Actuator]) -> Iterator[str]:
    if not actuators:
        yield "No actuator: the control is zero everywhere."
        return
    yield f"{len(actuators)} actuator(s){', of which the strongest are' * (len(actuators) > _MOST_ACTUATORS)}:"
    for row in actuators[:_MOST_ACTUATORS]:
        centre = ", ".join(
            f"{value:.6g}" for value in (row["x"], row["y"], row["z"]) if value is not None
        )
        figures = f"total {row['total']:.4g}  size {row['size']:.4g}"
        yield f"  {row['number']}  at ({centre})  {figures}  {row['region']}".rstrip()
