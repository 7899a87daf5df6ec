"""A sweep's cases against each other."""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from ..common.errors import require_choice
from ..inputs.cases import label
from ..inputs.values import Value
from ..storage.history import Row
from .curves import finish_convergence
from .records import StoredCase, Sweep
from .style import MARKERS, PLAIN, legend_beside, log_ticks, say_empty, shortened

TRADEOFFS: dict[str, tuple[str, Callable[[Row], float]]] = {
    "misfit": ("misfit ‖y − target‖", lambda row: math.sqrt(2 * max(row["cost_misfit"], 0))),
    "control_l1": ("‖u‖₁", lambda row: row["control_l1"]),
    "support": ("support (share of the domain)", lambda row: row["support"]),
}
# With more curves than this, a legend helps nobody.
MOST_NAMED = 12

Item = TypeVar("Item")


def swept_key(sweep: Sweep) -> str:
    """β or the budget if it varies, or else α, or else the first numeric key, or else the first key."""
    keys = [key for key in sweep.keys if len(_distinct(sweep, key)) > 1] or sweep.keys
    return min(
        keys,
        key=lambda key: (
            key not in ("problem.beta", "problem.budget"),
            key != "problem.alpha",
            not _is_numeric(sweep, key),
        ),
    )


def spread(items: list[Item], count: int) -> list[Item]:
    """At most `count` of the items, evenly spaced from the first to the last."""
    return (
        items
        if len(items) <= count
        else [items[round(i * (len(items) - 1) / (count - 1))] for i in range(count)]
    )


def draw_overlay(sweep: Sweep, quantity: str, axes: Axes) -> None:
    cases = [case for case in sweep.cases if case.series.points(quantity)[0]]
    if len(cases) <= MOST_NAMED:
        for number, case in enumerate(cases):
            axes.plot(*case.series.points(quantity), **_look(number), label=shortened(case.label))
    else:
        key = swept_key(sweep)
        values = _distinct(sweep, key)
        colours = ScalarMappable(
            Normalize(-0.5, len(values) - 0.5), colormaps["viridis"].resampled(len(values))
        )
        for case in cases:
            colour = colours.cmap(values.index(case.values[key]))
            axes.plot(
                *case.series.points(quantity), color=colour, linewidth=0.8, marker=".", markersize=2
            )
        bar = axes.figure.colorbar(colours, ax=axes, location="top", aspect=50)
        ticks = spread(list(range(len(values))), 5)
        bar.set_ticks(ticks, labels=[_name(values[tick], 14) for tick in ticks], **PLAIN)
        bar.set_label(shortened(key), **PLAIN)
    finish_convergence([case.series for case in cases], quantity, axes)


def draw_tradeoff(sweep: Sweep, quantity: str, key: str, axes: Axes, legend: bool = True) -> None:
    """The last level of each finished case, with a curve for each combination of the other keys."""
    require_choice("quantity", quantity, TRADEOFFS)
    require_choice("against", key, sweep.keys)
    (title, measure), values, numeric = (
        TRADEOFFS[quantity],
        _distinct(sweep, key),
        _is_numeric(sweep, key),
    )
    groups = curve_groups(sweep, key)
    for number, (name, cases) in enumerate(groups.items()):
        places = [case.values[key] if numeric else values.index(case.values[key]) for case in cases]
        points = sorted(zip(places, (measure(case.series.rows[-1]) for case in cases), strict=True))
        look = (
            _look(number)
            if len(groups) <= MOST_NAMED
            else {"color": "C0", "alpha": 0.4, "marker": "."}
        )
        axes.plot(
            *zip(*points, strict=True),
            **look,
            linestyle="-" if numeric else "",
            label=shortened(name),
        )
    if not numeric:
        ticks = spread(list(range(len(values))), 8)
        names = [_name(values[tick], 20) for tick in ticks]
        axes.set_xticks(ticks, names, rotation=30, ha="right", **PLAIN)
    elif (
        values[0] >= 0
        and (positive := [value for value in values if value])
        and positive[-1] >= 30 * positive[0]
    ):
        if values[0]:
            axes.set_xscale("log")
        else:
            axes.set_xscale(
                "symlog", linthresh=10 ** math.floor(math.log10(positive[0])), linscale=0.5
            )
        log_ticks(axes.xaxis)
    axes.set_xlabel(shortened(key), **PLAIN)
    axes.set_ylabel(title)
    axes.grid(color="0.9")
    if not groups:
        say_empty(axes, "no case has finished")
    elif legend and 1 < len(groups) <= MOST_NAMED:
        legend_beside(axes)


def draw_against_power(sweep: Sweep, key: str, axes: Axes) -> None:
    """A budget that does not bind is not spent, so the power is ‖u‖₁. The misfit is a mean if it can be."""
    groups, is_mean = (
        curve_groups(sweep, key),
        all(len(case.misfits) == 1 for case in sweep.finished),
    )
    title, norm = TRADEOFFS["misfit"]
    for number, (name, cases) in enumerate(groups.items()):
        powers = [case.series.rows[-1]["control_l1"] for case in cases]
        misfits = [case.misfits[0].rms if is_mean else norm(case.series.rows[-1]) for case in cases]
        points = sorted(zip(powers, misfits, strict=True))
        axes.plot(*zip(*points, strict=True), **_look(number % MOST_NAMED), label=shortened(name))
    axes.set(xlabel="power ‖u‖₁", ylabel="root mean square of state − target" if is_mean else title)
    axes.set_ylim(bottom=0)
    axes.grid(color="0.9")
    if 1 < len(groups) <= MOST_NAMED:
        legend_beside(axes)


def curve_groups(sweep: Sweep, key: str) -> dict[str, list[StoredCase]]:
    groups: dict[str, list[StoredCase]] = {}
    for case in sweep.finished:
        groups.setdefault(
            label({k: value for k, value in case.values.items() if k != key}), []
        ).append(case)
    return groups


def _look(number: int) -> dict[str, Any]:
    return {
        "color": f"C{number % 10}",
        "marker": MARKERS[number],
        "markersize": 4,
        "linewidth": 1.2,
    }


def _name(value: Value, length: int) -> str:
    return shortened(f"{value:.4g}" if isinstance(value, float) else str(value), length)


def _is_numeric(sweep: Sweep, key: str) -> bool:
    values = [case.values[key] for case in sweep.cases]
    return all(
        isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
        for value in values
    )


def _distinct(sweep: Sweep, key: str) -> list[Any]:
    if _is_numeric(sweep, key):
        return sorted({cast(float, case.values[key]) for case in sweep.cases})
    return list({repr(case.values[key]): case.values[key] for case in sweep.cases}.values())
